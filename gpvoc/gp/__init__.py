"""The Gaussian process over leaves, and how its hyperparameters are learnt.

Read it in this order:

1. `model.py`: the GPyTorch `ExactGP`. It is trained on `data.py`, under `default_kernel.py` or the
   user's kernel.
2. `process.py`: the fast solver of that model, and `belief.py`, which it keeps current by rank-one
   updates. `surrogate.py` puts them together for a frontier.
3. `learner.py`: hyperparameters. Ours are sampled (`sampling.py`). A user's kernel is fitted
   (`optimise.py`): `descent.py` minimises `objective.py`, from `starts.py` and within
   `supports.py`. `spec.py` picks between the two, and `isolation.py` makes calls to such a kernel.
4. `past.py`: what related tasks add to the model. Cheap fidelities add `fidelity_kernel.py`, rows
   from `fidelity_data.py`, and hyperparameters that `trust.py` learns.
5. What users get: a `Prior` (`prior.py`, `storage.py`), fitted by `fit.py` to what `groups.py`
   samples, and a BoTorch model (`export.py`).
"""
