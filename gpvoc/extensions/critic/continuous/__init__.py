"""Leaves that are values of an `Interval` of root actions."""
