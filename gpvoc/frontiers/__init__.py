"""Which leaves there are now, and how their values back up."""
