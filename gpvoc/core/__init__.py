"""The paper: Sezener and Dayan, Static and Dynamic Values of Computation in MCTS (UAI 2020).

Read it in this order:

1. `engine.py` is Algorithm 1: choose a leaf, roll out, update the belief, and decide.
2. `frontier.py` says what the engine asks of a set of leaves.
3. `tree/frontier.py` is the paper's: a cut (`tree/cut.py`) through UCT trees (`tree/forest.py`).
4. `knowledge.py` is the knowledge state, from which `policies/greedy.py` chooses a leaf.
5. `voc/` has the mathematics: `phi.py`, `psi.py` and `ross.py`, on the arrays of `tree/backup.py`.
6. `stopping.py` and `recommendation.py` end a search.

The Gaussian process is in `gpvoc/gp/`. Nothing here imports an extension.
"""
