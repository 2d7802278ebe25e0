import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxpp.numerics import random
from tests.checks import SMALLEST_P


def test_the_bits_are_threefry():
    key = jax.random.key(2024)
    counters = jnp.concatenate([jnp.zeros(50, jnp.uint32), jnp.arange(50, dtype=jnp.uint32)])
    expected = threefry_2x32(jax.random.key_data(key), counters).reshape(2, 50).T
    np.testing.assert_array_equal(jax.random.key_data(random.split(key, 50)), expected)
    np.testing.assert_array_equal(jax.random.key_data(random.fold_in(key, 7)), expected[7])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_uniforms_and_normals(dtype):
    with jax.enable_x64(dtype == "float64"):
        uniforms = random.uniform(jax.random.key(0), 10**6, dtype)
        assert uniforms.dtype == dtype
        assert stats.kstest(np.asarray(uniforms), "uniform").pvalue > SMALLEST_P
        assert stats.kstest(np.asarray(random.to_normal(uniforms)), "norm").pvalue > SMALLEST_P


def test_the_normal_quantile_is_right_at_every_float32_uniform():
    uniforms = (np.arange(2**23) + 0.5) / 2**23
    np.testing.assert_allclose(random.to_normal(jnp.asarray(uniforms, jnp.float32)), special.ndtri(uniforms), rtol=2e-6)


@pytest.mark.parametrize("shape", [0.001, 0.3, 1.0, 2.5, 40.0, 1e7])
def test_gamma_attempts_are_gamma_in_float32(shape):
    uniforms = random.uniform(jax.random.key(1), 800_000, jnp.float32).reshape(2, -1)
    values, succeeded = map(np.asarray, jax.jit(random.log_gamma_attempt)(uniforms, jnp.float32(shape)))
    assert succeeded.mean() > 0.95
    assert stats.kstest(values[succeeded].astype(float) + np.log(shape), stats.loggamma(shape).cdf).pvalue > SMALLEST_P
