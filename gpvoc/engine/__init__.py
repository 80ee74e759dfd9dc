"""The one algorithm: choose a leaf by its value of computation, learn, stop, and decide."""
