"""The Voronoi step functions of Arjas and Heikkinen (1997)."""
