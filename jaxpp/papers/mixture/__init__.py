"""Kernel mixtures of a weighted gamma process: from data and a prior to the samplers' problem, and back."""
