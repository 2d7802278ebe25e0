"""Posterior predictive checks: does the data look like what the fitted model would produce?"""
