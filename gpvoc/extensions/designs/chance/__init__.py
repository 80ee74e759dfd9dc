"""Payoffs that lie behind chance or an opponent."""
