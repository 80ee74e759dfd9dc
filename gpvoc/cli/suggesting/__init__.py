"""`gpvoc suggest`: from a sheet and some flags to a search, and from that to a report."""
