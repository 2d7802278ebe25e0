"""The log-Gaussian Cox process on a lattice, which is what `LogGaussian` fits to `Points`."""
