"""Drawing mixtures from the prior that a problem's sampler targets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.hyperparameters import draw_from, unconstrain
from jaxpp.models.prior_draws import log_gamma
from jaxpp.numerics import random
from jaxpp.numerics.arrays import cast
from jaxpp.numerics.priors import is_learned
from jaxpp.samplers.mixture.measure import Draw
from jaxpp.samplers.mixture.target import Problem, fresh_atoms, relative_scale, setting_of


def prior_draws(problem: Problem, rng: np.random.Generator, size: int) -> Draw:
    """The blocked sampler's prior has its own N atoms. For the others, sticks are broken until e^-16 is left."""
    from scipy.special import logsumexp

    prior = problem.prior
    values = np.array([draw_from(each, rng, size) for each in prior[:3]])
    mass, scale = values[0, :, None], values[1, :, None] * values[0, :, None] ** prior.scale_power
    if np.isinf(scale).any():
        raise ValueError("Calibration needs a proper prior, and an infinite scale is not one. Give a finite scale.")
    if problem.sampler == "blocked":
        log_weights = log_gamma(rng, np.repeat(mass / problem.slots.sum(), int(problem.slots.sum()), axis=1))
    else:
        waits = rng.exponential(size=(size, 1 << int(np.clip(16 * mass.max(), 63, 8191)).bit_length())) / mass
        log_weights = log_gamma(rng, mass) + np.log(-np.expm1(-waits)) + waits - np.cumsum(waits, axis=1)
    if prior.total is not None:
        total = log_gamma(rng, prior.total.of_mass * mass + prior.total.offset)
        log_weights += total - logsumexp(log_weights, axis=1, keepdims=True)
    free = unconstrain(prior[:3], values)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(int(rng.integers(1 << 31))), size)
        atoms, log_weights = jax.device_get(_place(keys, free, log_weights + np.log(scale), cast(problem, np.float64)))
    return Draw(atoms, log_weights, log_weights, np.zeros(size), free, _theta(problem, rng, size), np.zeros(size))  # type: ignore[arg-type]


def _theta(problem: Problem, rng: np.random.Generator, size: int) -> np.ndarray:
    if (regression := problem.regression) is None:
        return np.empty((size, 0))
    shape = (size, len(regression.centre))
    if regression.prior is None:
        return np.broadcast_to(regression.centre, shape)
    if not is_learned(regression.prior):
        return regression.prior * rng.normal(size=shape)
    return draw_from(regression.prior, rng, size * (1 if regression.prior.shape() else shape[1])).reshape(shape)


@jax.jit
def _place(keys: Array, free: Array, log_weights: Array, problem: Problem) -> tuple[Array, Array]:
    def one(key: Array, free: Array, log_weights: Array) -> tuple[Array, Array]:
        axes = len(problem.kernel.stretch)
        atoms = fresh_atoms(key, problem, random.uniform(key, axes * len(log_weights), float).reshape(axes, -1))
        if problem.prior.total is None:
            return atoms, log_weights + jnp.log(relative_scale(problem, atoms))
        return atoms, log_weights - jnp.log(problem.exposure.integral(setting_of(problem, free).kernel, atoms))

    return jax.vmap(one)(keys, free, log_weights)
