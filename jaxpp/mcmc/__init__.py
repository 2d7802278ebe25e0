"""Markov chain moves, and their tuning. Nothing here knows a model."""
