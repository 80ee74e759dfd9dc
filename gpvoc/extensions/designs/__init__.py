"""For problems whose costly `payoff` ends a trajectory: Bayesian optimisation over those designs.

The leaves are finished designs, and one GP (`model/`) learns from all their results. There are
usually too many to list, so `frontier.py` offers the policy a new pool of `candidates/` at each
step, and `improvement.py` is the default's rule among them. A `ChoiceTree` declares a `space/` of
designs, which may have `constraints/` and several `outcomes/`. Where chance or an opponent comes
before the payoff, `chance/` backs the same GP up through a tree.
"""
