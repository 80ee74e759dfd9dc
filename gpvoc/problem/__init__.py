"""What a problem is, the checked calls to it, and the cache of its states."""
