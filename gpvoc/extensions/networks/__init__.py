"""For value and policy networks: a search that evaluates no node twice.

A network gives the same answer each time, so nothing is learnt by repeats. Read in this order:

- `layout.py` has the arrays of nodes and edges.
- `backup.py` has the model, and passes normal beliefs from the evaluations up to the root.
- `root.py` picks the root action to look below, and decides in the end.
- `calibration.py` learns the model's parameters, which say how far to trust the networks.

They serve both `batch/`, for many roots of a batched `step`, and `single/`, for an `MDP`.
"""
