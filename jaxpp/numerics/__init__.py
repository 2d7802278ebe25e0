"""Random variates and small numerical routines in pure JAX. Nothing here knows a model."""
