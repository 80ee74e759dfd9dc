"""The Gaussian process over the leaves, and how its hyperparameters are learnt.

Read it in this order:

1. `model.py` defines the prior, as a GPyTorch `ExactGP`. Its kernel is the user's, or the one in
   `default_kernel.py`. `data.py` defines its inputs and its training data.
2. `process.py` conditions the model on those data. `belief.py` keeps the posterior up to date
   between refits, by rank-one updates. `surrogate.py` puts these together for a frontier.
3. `results.py` pools single results into training rows. It learns each leaf's noise with
   `scatter.py`, and the noise that leaves share with `luck.py`. `warp.py` compresses outliers.
4. `learner.py` keeps the hyperparameters in step with the data, and `spec.py` chooses how. The
   built-in ones are sampled, in `sampling.py`. A user's kernel is fitted, in `optimise.py`:
   `descent.py` minimises the loss of `objective.py`, from the values of `starts.py` and within the
   bounds of `supports.py`.
5. `past.py` adds what related tasks know. `fidelity_kernel.py`, `fidelity_data.py` and `trust.py`
   add what results at cheap fidelities say.
6. `prior.py` is the `Prior` that users see, which `fit.py` fits to past returns and `storage.py`
   saves. `export.py` gives them a search's GP as a BoTorch model.
"""
