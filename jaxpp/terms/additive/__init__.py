"""`Additive`: from a user's terms and a table of counts to a sum that the shared approximation and sampler can fit."""
