"""Checked data in the user's units, and its map to the unit interval. No JAX."""
