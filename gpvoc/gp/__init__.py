"""Gaussian-process priors over leaf values, the belief that follows, and fitting."""
