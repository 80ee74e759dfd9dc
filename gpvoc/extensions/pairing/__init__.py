"""For a noisy `rollout=` or a base policy in a tree: common random numbers.

The k-th rollouts of all leaves form a round, and share a seed. Luck that is the same for all of
them then drops out of their differences, and the GP is told as much.
"""
