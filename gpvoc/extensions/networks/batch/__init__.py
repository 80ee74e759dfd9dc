"""Many roots of a batched `step` at once: `planner.py` has the loop, `rounds.py` its kernels."""
