"""The gamma Markov chain prior."""
