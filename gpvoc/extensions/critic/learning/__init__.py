"""The critic: a sparse GP on the Bellman targets of every step, and what it says of the root."""
