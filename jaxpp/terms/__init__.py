"""Terms of a linear predictor, with one approximation and one sampler for any sum of them under any likelihood."""
