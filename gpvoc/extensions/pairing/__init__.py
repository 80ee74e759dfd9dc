"""Common random numbers in a tree, for a noisy `rollout=` or a base policy.

The k-th rollouts of all leaves form a *round*, and share a seed. What that seed does to all of them
alike then drops out of their differences. `returns.py` hands out the seeds, and `gp/luck.py` has
the model that estimates each round's effect and takes it out of the returns.
"""
