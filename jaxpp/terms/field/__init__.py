"""A Matérn field on a map, with linear effects of the covariates.

Its tens of thousands of weights are too many for the dense Laplace approximation, so it has a spectral one of its own.
The samplers are those of any other sum.
"""
