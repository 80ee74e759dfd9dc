"""For a root whose actions are an `Interval`."""
