"""Designs with several outcomes: a GP for each, and the gain in hypervolume."""
