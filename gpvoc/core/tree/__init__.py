"""The frontier, the UCT forest below it, and how values are backed up. No Gaussians."""
