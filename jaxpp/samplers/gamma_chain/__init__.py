"""Samplers for the gamma Markov chain prior of Gugushvili, van der Meulen, Schauer and Spreij."""
