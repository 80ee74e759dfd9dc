"""The model of payoffs, which a search of designs and `fit_prior` share."""
