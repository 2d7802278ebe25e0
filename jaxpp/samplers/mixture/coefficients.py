"""The move of the regression coefficients theta, given the clusters and with the weights integrated out.

That conditional is close to Cox's partial likelihood. The host whitens theta by the latter's curvature, so a short
Hamiltonian path gives a nearly independent draw however the covariates are scaled or correlated. Warm-up tunes the
step size, and each whitened coordinate's scale.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import total
from jaxpp.numerics.metropolis import accept_or_reject
from jaxpp.samplers.mixture.hyper import Partition, change, log_terms, move_hyperparameters
from jaxpp.samplers.mixture.target import Problem, State, given, node_exposure, setting_of

_LEAPS = 3


def move_parameters(key: random.Key, problem: Problem, state: State, partition: Partition) -> tuple[State, Array]:
    """Move the hyperparameters and then the coefficients. Returns the acceptance probabilities too."""
    state, acceptance = move_hyperparameters(key, problem, state, partition)
    if not problem.coefficients:
        return state, acceptance
    state, accepted = _move_coefficients(random.fold_in(key, -1), problem, state, partition)
    return state, acceptance.at[4].set(accepted)


def _move_coefficients(key: random.Key, problem: Problem, state: State, partition: Partition) -> tuple[State, Array]:
    regression, atoms = problem.regression, state.sites.atoms
    assert regression is not None
    setting, own = setting_of(problem, state.free), state.members.own(atoms)

    def exposures_of(other: Problem) -> tuple[Array, Array]:
        now = setting_of(other, state.free)
        return other.exposure.integral(now.kernel, atoms), node_exposure(other, now)

    # The exposures are linear in the risks, so what they need of the kernel is worked out once for the whole path.
    if regression.proportional:
        risk = regression.risk(regression.theta(state.whitened))
        of_risk = jax.linearize(lambda risk: exposures_of(problem.exposed_to(risk)), risk)[1]

    def evaluate(whitened: Array) -> tuple[Any, tuple[Array, Array]]:
        theta = regression.theta(whitened)
        if regression.proportional:
            exposures = jax.tree.map(lambda values: jnp.maximum(values, 0), of_risk(regression.risk(theta)))
            events = theta * regression.observed
        else:
            other = given(problem, whitened)
            exposures, events = (
                exposures_of(other),
                state.members.terms(problem.rows, setting_of(other, state.free).kernel, own),
            )
        return (
            log_terms(problem, setting, state, partition, *exposures),
            events,
            regression.log_prior(theta),
        ), exposures

    force = jax.grad(lambda whitened: sum(total(jnp.ravel(term)) for term in jax.tree.leaves(evaluate(whitened)[0])))
    uniforms = random.uniform(key, len(state.whitened) + 2, state.whitened.dtype)
    stride, start = (
        state.step_sizes[4] * (0.5 + uniforms[0]) * jnp.sqrt(state.moments[1]),
        random.to_normal(uniforms[2:]),
    )

    def leap(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = carry[0] + stride * carry[1] / 2
        momentum = carry[1] + stride * jnp.nan_to_num(force(middle))
        return middle + stride * momentum / 2, momentum

    end, momentum = lax.fori_loop(0, _LEAPS, leap, (state.whitened, start))
    terms, exposures = lax.map(evaluate, jnp.stack([state.whitened, end]))
    ratio = (
        change(*(jax.tree.map(lambda leaf, side=side: leaf[side], terms) for side in (1, 0)))
        + total(start**2 - momentum**2) / 2
    )
    proposed, current = (
        (end, exposures[0][1], exposures[1][1]),
        (state.whitened, state.sites.exposure, state.node_exposure),
    )
    (whitened, exposure, at_nodes), acceptance = accept_or_reject(uniforms[1], ratio, proposed, current)
    return state._replace(
        whitened=whitened, sites=state.sites._replace(exposure=exposure), node_exposure=at_nodes
    ), acceptance
