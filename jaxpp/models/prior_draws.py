"""What the models share in drawing from their priors on the host."""

import numpy as np


def log_gamma(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Draw logs of gamma variates, which for small shapes would themselves underflow."""
    return np.log(rng.gamma(shape + 1)) - rng.exponential(size=np.shape(shape)) / shape
