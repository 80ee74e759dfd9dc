"""For simulators with rewards along the way: a critic that learns from every step.

A rollout's return is one noisy number, but its steps say much more. Fitted Q-iteration
(`learning/`) turns them into a prior for the root's actions, which are the leaves of `frontier.py`.
The critic may be wrong, so a steady share of rollouts are fresh and whole, and their returns are
the observations (`audit.py`). The others explore, replay what is well known, and improve a plan
where there is no chance (`rollouts/`). `continuous/` does the like for an `Interval` of actions.
"""
