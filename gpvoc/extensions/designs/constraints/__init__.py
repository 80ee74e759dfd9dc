"""Constraints on the settings of a design: reading them, checking them, and meeting them."""
