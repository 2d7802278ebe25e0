"""Drawing mixtures from the prior that a problem's sampler targets, and naming their hyperparameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.hyperparameters import draw_from, unconstrain
from jaxpp.models.coefficients import draw_coefficients
from jaxpp.models.prior_draws import log_gamma
from jaxpp.models.protocols import Sample
from jaxpp.numerics import random
from jaxpp.numerics.arrays import as_leaf, cast
from jaxpp.papers.mixture.build import Problem
from jaxpp.papers.mixture.family import KernelSum
from jaxpp.papers.mixture.samplers.measure import Draw
from jaxpp.papers.mixture.samplers.target import Target, fresh_atoms, relative_scale, setting_of


def learned_parameters(target: Target, free: Array, theta: Array) -> dict[str, Array]:
    """Return the learned hyperparameters and coefficients under the names that users know. Pure."""
    setting = setting_of(target, free)
    names, values = ("mass", "scale", target.kernel.width_name), (setting.mass, setting.scale, setting.kernel.width)
    found = {name: value for name, value, learned in zip(names, values, target.prior.learned, strict=True) if learned}
    return found | ({"coefficients": theta} if target.learned_coefficients else {})


def prior_sample(problem: Problem, rng: np.random.Generator, size: int) -> Sample:
    """Any total count is folded into the weights."""
    from scipy.special import logsumexp

    target, prior = problem.target, problem.target.prior
    values = np.array([draw_from(each, rng, size) for each in prior.hyperparameters])
    mass, scale = values[0, :, None], values[1, :, None] * values[0, :, None] ** prior.scale_power
    if np.isinf(scale).any():
        raise ValueError("Calibration needs a proper prior, and an infinite scale is not one. Give a finite scale.")
    log_weights = problem.setup.prior_log_gammas(problem.sampling, mass, rng)
    if prior.total_count is not None:
        log_count = log_gamma(rng, prior.total_count.of_mass * mass + prior.total_count.offset)
        log_weights += log_count - logsumexp(log_weights, axis=1, keepdims=True)
    free = unconstrain(prior.hyperparameters, values)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(int(rng.integers(1 << 31))), size)
        theta = draw_coefficients(target.coefficients, rng, size)
        drawn = _complete(
            keys, as_leaf(free), as_leaf(log_weights + np.log(scale)), as_leaf(theta), cast(target, np.float64)
        )
    return Sample(KernelSum(target.kernel, problem.frame), *jax.device_get(drawn))


@jax.jit
def _complete(
    keys: Array, free: Array, log_weights: Array, theta: Array, target: Target
) -> tuple[Draw, dict[str, Array]]:
    """Place the atoms, and adjust each weight for its place."""

    def one(key: Array, free: Array, log_weights: Array, theta: Array) -> tuple[Draw, dict[str, Array]]:
        axes, kernel = len(target.kernel.stretch), setting_of(target, free).kernel
        atoms = fresh_atoms(key, target, random.uniform(key, axes * len(log_weights), float).reshape(axes, -1))
        if target.prior.total_count is None:
            log_weights += jnp.log(relative_scale(target, atoms))
        else:
            log_weights -= jnp.log(target.exposure.integral(kernel, atoms))
        return Draw(atoms, log_weights, log_weights, kernel.width, theta, None), learned_parameters(target, free, theta)

    return jax.vmap(one)(keys, free, log_weights, theta)
