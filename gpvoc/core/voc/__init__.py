"""The mathematics of values of computation, on arrays."""
