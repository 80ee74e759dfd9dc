"""For simulators with rewards along the way: a critic that learns from every step.

A rollout's return is one noisy number, but its steps say much more. Fitted Q-iteration
(`learning/`) turns them into values for the root's actions, which are the leaves of `frontier.py`.
Rollouts follow that critic, replay the steps that are well known, and improve a plan where there is
no chance (`rollouts/`). `continuous/` does the same for an `Interval` of actions.
"""
