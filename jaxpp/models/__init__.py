"""Priors: their defaults, how data becomes a problem, and how a state becomes an intensity."""
