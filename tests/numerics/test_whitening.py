import jax
import numpy as np
from jax.test_util import check_grads

from jaxpp.numerics.whitening import whitening

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 37, 90))


def test_it_whitens_under_nested_vmap_and_has_the_right_gradient(form):
    covariances = ROOTS @ ROOTS.mT
    found = np.asarray(jax.jit(jax.vmap(jax.vmap(whitening)))(covariances))
    np.testing.assert_allclose(found, np.linalg.inv(np.linalg.cholesky(covariances)), atol=1e-5)
    with jax.enable_x64(True):
        check_grads(jax.jit(lambda root: whitening(root @ root.T)), (ROOTS[0, 0],), order=1)


def test_a_cpu_calls_no_lapack():
    """Its batches can deadlock."""
    assert "lapack" not in jax.jit(jax.vmap(whitening)).lower(ROOTS[0] @ ROOTS[0].mT).as_text()
