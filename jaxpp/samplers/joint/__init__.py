"""One move for the levels, the coefficients and the hyperparameters of a step function, under any smoothing prior."""
