"""What the known transitions alone prove, and where to look for more."""
