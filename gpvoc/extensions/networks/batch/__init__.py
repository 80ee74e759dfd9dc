"""Many roots of a batched `step` at once: `planner.py` has the loop, and `rounds.py` its kernels."""
