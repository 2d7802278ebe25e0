import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxpp.numerics.matern import matern_path

POINTS = np.array([0.05, 0.1, 0.3, 0.31, 0.7, 0.95])
GAPS = np.append(np.diff(POINTS, prepend=POINTS[-1] - 1), [0, 0])


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("lengthscale", [0.003, 0.2, 50.0])
def test_the_covariance_is_the_materns_in_float32(lengthscale, closed, form):
    paths = jax.vmap(lambda white: matern_path(white, jnp.asarray(GAPS), lengthscale, closed=closed))
    root = np.asarray(paths(jnp.eye(16).reshape(16, 2, 8)), float)[:, :6]
    turns = np.arange(-2000, 2001) if closed else np.zeros(1)
    distance = 3**0.5 * np.abs((POINTS[:, None] - POINTS)[..., None] + turns) / lengthscale
    expected = np.sum((1 + distance) * np.exp(-distance), axis=2)
    np.testing.assert_allclose(root.T @ root, expected / expected[0, 0], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("closed", [False, True])
def test_the_gradient_is_right(closed, form):
    with jax.enable_x64(True):
        white = jnp.asarray(np.random.default_rng(0).normal(size=(2, 8)))
        path = jax.jit(lambda white, lengthscale: matern_path(white, jnp.asarray(GAPS), lengthscale, closed=closed))
        check_grads(path, (white, 0.3), order=1, modes=["rev"])
