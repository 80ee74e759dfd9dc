"""The paper: Sezener and Dayan, Static and Dynamic Values of Computation in MCTS (UAI 2020).

Read it in this order:

1. `algorithm.py` is Algorithm 1: choose a leaf, roll out, update the belief, stop and decide.
2. `engine.py` has those of its steps that need a policy. `frontier.py` says what they ask of a set
   of leaves.
3. `knowledge.py` is the knowledge state, from which `policies/greedy.py` chooses a leaf.
4. `voc/` has the mathematics, in `phi.py`, `psi.py` and `ross.py`. They work on a tree that is
   stored as arrays, which `tree/backup.py` defines.
5. `tree/frontier.py` is the frontier for trees. Its leaves lie on a cut (`tree/cut.py`) through UCT
   trees (`tree/forest.py`). The paper's cut lies at a fixed depth (`tree/cutter.py`), and its GP
   learns from returns (`tree/leaf_returns.py`).
6. `stopping.py` and `recommendation.py` end a search.

The rest goes beyond the paper, and can wait for a second reading:

7. If the costly part of a problem is the payoff at its end, the cut lies at the terminal states
   (`tree/payoff_cuts.py`, `tree/sparse_sample.py`), and the GP learns from those payoffs
   (`tree/payoffs.py`). `tree/odds.py` allows for transitions that have only been sampled.
8. With computations of several costs, `voc/per_cost.py` weighs them for `tree/priced.py`, within
   what `purse.py` allows.

These words are used throughout:

- A *trial* is one request for an evaluation, and a *rollout* is carrying it out. The paper calls
  that a computation. A *result* is the number that comes back.
- A *return* is a discounted sum of rewards. A *payoff* is the reward of a terminal state, which may
  be costly and noisy.
- A *descent* is the part of a rollout that follows a tree, and a *playout* is gpvoc's own
  simulation from there to the end.
- A *leaf* is an action or a payoff whose value the GP models. There are `m` of them, and together
  they make up the *frontier*.
- A *choice* is the index of an action among those of its state.

The Gaussian process is in `gpvoc/gp/`. Nothing here imports an extension.
"""
