"""Strategies for problems whose `payoff` ends a line."""
