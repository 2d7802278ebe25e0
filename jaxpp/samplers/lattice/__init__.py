"""Sampling a log-Gaussian Cox process on a lattice."""
