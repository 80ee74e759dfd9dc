"""A crash-safe record of a search's trials and results."""
