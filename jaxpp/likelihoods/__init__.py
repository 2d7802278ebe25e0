"""Likelihoods, and the tables of cells through which they meet a linear predictor. Nothing here knows a prior."""
