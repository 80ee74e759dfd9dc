"""The paper: Sezener and Dayan, Static and Dynamic Values of Computation in MCTS (UAI 2020).

Read it in this order:

1. `algorithm.py` is Algorithm 1: choose a leaf, roll out, update the belief, stop and decide.
2. `engine.py` has those of its steps that need a policy, and `frontier.py` says what they ask of a
   set of leaves.
3. `tree/frontier.py` is the frontier for trees: a cut (`tree/cut.py`) through UCT trees
   (`tree/forest.py`). The cut lies at a depth (`tree/cutter.py`) or at the payoffs
   (`tree/payoff_cuts.py`, `tree/sparse_sample.py`), and the GP learns from
   `tree/leaf_returns.py` or `tree/payoffs.py`.
4. `knowledge.py` is the knowledge state, from which `policies/greedy.py` chooses a leaf.
5. `voc/` has the mathematics: `phi.py`, `psi.py` and `ross.py`, on the arrays of `tree/backup.py`.
6. `stopping.py` and `recommendation.py` end a search.
7. With computations of several costs, `voc/per_cost.py` weighs them for `tree/priced.py`, within
   what `purse.py` allows.

The Gaussian process is in `gpvoc/gp/`. Nothing here imports an extension.
"""
