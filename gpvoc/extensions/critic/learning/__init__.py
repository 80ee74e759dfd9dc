"""How the critic is fitted: fitted Q-iteration, with a sparse GP as its regression.

Read `fitted_q.py` first, which puts the parts together, and then `induction.py`, which has the
model of one Bellman back-up. They rest on three groups of modules:

- The data. `replay.py` stores the steps of all rollouts, `notes.py` writes them to a journal, and
  `pairs.py` groups them by state and action.
- The GP. `state_space.py` scales the states' features, `basis.py` turns them into basis functions,
  `actions.py` gives features to the actions, and `regression.py` solves the GP.
- The factored model. `factored.py` makes a prior mean and a control variate out of a forecast for
  each feature. `forecasts.py` makes those forecasts with the regression trees of `trees.py`.
"""
