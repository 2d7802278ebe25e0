"""A view answers a `Posterior`'s queries in the user's units, from the way that its fit is held."""
