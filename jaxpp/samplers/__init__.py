"""Markov chain algorithms as pure functions over padded arrays."""
