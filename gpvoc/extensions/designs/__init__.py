"""Leaves that are finished lines, for problems whose `payoff` ends a line."""
