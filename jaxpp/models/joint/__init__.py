"""What `GammaChain` and `LogGaussian` share around the joint sampler: regression, and the Laplace approximation."""
