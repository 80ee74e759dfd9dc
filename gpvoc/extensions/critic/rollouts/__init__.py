"""The playouts that gpvoc runs under a critic.

Read `playout.py` first, which says what one trial does. `sampler.py` takes its steps, by the values
and the earlier samples in `empirical_model.py`. If the problem is deterministic, `plans.py`
searches for the best sequence of actions, and `incumbent.py` keeps that from trial to trial.
"""
