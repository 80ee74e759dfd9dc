"""Continuous actions: leaves that are values of an `Interval` at the root."""
