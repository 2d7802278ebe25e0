"""Reversible jump samplers for the Voronoi step functions of Arjas and Heikkinen (1997), on padded state."""
