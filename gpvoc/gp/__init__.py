"""One Gaussian process for every kind of problem: its modules, its learner and its posterior."""
