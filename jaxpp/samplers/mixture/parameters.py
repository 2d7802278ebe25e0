"""Moves of the mass, the scale, the kernel's width and the coefficients, given the clusters and not the weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.metropolis import accept_or_reject, summed_change, tune
from jaxpp.numerics.special import log_rising
from jaxpp.samplers import coefficients
from jaxpp.samplers.mixture.latents import Latents
from jaxpp.samplers.mixture.target import Setting, Target, count_term, node_exposure, relative_scale, setting_of, weigh

# Each slot's term in the log probability of the clusters, given the mass, the sizes and the atoms' decay.
Partition = Callable[[Array, Array, Array], Array]

_ROUNDS = 2


class Walks(NamedTuple):
    """One number for each of the three random walks."""

    mass: Array
    scale: Array
    width: Array


class Tuning(NamedTuple):
    walks: Walks  # their step sizes
    coefficients: coefficients.Tuning  # of the Hamiltonian move


class Acceptance(NamedTuple):
    """The probabilities with which the moves were accepted. Those of what is fixed are 0."""

    walks: Walks
    coefficients: Array


class _Exposures(NamedTuple):
    at_atoms: Array
    at_nodes: Array


class _Walker(NamedTuple):
    free: Array
    log_terms: object  # a pytree of terms that sum to the log density
    exposures: _Exposures | None  # if the walk changes them


def first_tuning(target: Target, latents: Latents) -> Tuning:
    """The events pin the width down far more than the mass or the scale."""
    half = jnp.full((), 0.5, latents.sizes.dtype)
    return Tuning(Walks(half, half, half * (1 + target.events) ** -0.5), coefficients.first_tuning(latents.whitened))


def move_parameters(
    key: random.Key, target: Target, latents: Latents, tuning: Tuning, partition: Partition
) -> tuple[Latents, Acceptance]:
    """Move the hyperparameters, and then the coefficients."""
    latents, walked = _move_hyperparameters(key, target, latents, tuning.walks, partition)
    accepted = jnp.zeros_like(walked.mass)
    if target.learned_coefficients:
        latents, accepted = _move_coefficients(random.fold_in(key, -1), target, latents, tuning, partition)
    return latents, Acceptance(walked, accepted)


def adapt(tuning: Tuning, latents: Latents, acceptance: Acceptance, iteration: Array) -> Tuning:
    """Tune the moves during warm-up."""
    walks = Walks(*tune(jnp.stack(tuning.walks), jnp.stack(acceptance.walks), 0.35, iteration))
    return Tuning(walks, coefficients.adapt(tuning.coefficients, latents.whitened, acceptance.coefficients, iteration))


def _move_hyperparameters(
    key: random.Key, target: Target, latents: Latents, step_sizes: Walks, partition: Partition
) -> tuple[Latents, Walks]:
    """The mass and the scale take turns. The width walks afterwards, since only it changes the exposures."""
    learned, dtype = target.prior.learned, latents.sizes.dtype
    acceptance = dict.fromkeys(Walks._fields, jnp.zeros((), dtype))
    if not any(learned):
        return latents, Walks(**acceptance)
    # Raising the mass lowers the scale, which keeps the expected count.
    directions = jnp.eye(3, dtype=dtype).at[0, 1].set(-1 - target.prior.scale_power)[:, np.array(learned)]
    uniforms = random.uniform(key, 6 * _ROUNDS, dtype).reshape(3, _ROUNDS, 2)
    # Steps that avoid 0 waste fewer evaluations than normal ones.
    jumps = 2 * uniforms[..., 0] - 1
    jumps = (jumps + jnp.sign(jumps)) * jnp.stack(step_sizes)[:, None]

    def walk(names: list[str], start: _Walker, evaluate: Callable[[Array], _Walker]) -> _Walker:
        def attempt(current: _Walker, move: tuple[Array, Array]) -> tuple[_Walker, Array]:
            jump, uniform = move
            proposed = evaluate(current.free + jump)
            return accept_or_reject(uniform, summed_change(proposed.log_terms, current.log_terms), proposed, current)

        kinds = np.tile([Walks._fields.index(name) for name in names], _ROUNDS)
        rounds = np.repeat(np.arange(_ROUNDS), len(names))
        moves = jumps[kinds, rounds][:, None] * directions[kinds], uniforms[..., 1][kinds, rounds]
        end, probabilities = lax.scan(attempt, start, moves)
        acceptance.update(zip(names, probabilities.reshape(_ROUNDS, -1).mean(axis=0), strict=True))
        return end

    def at_this_width(free: Array) -> _Walker:
        return _Walker(free, _log_terms(target, setting_of(target, free), latents, partition, _cached(latents)), None)

    walker = at_this_width(latents.free)
    if names := [name for name in ("mass", "scale") if getattr(learned, name)]:
        walker = walk(names, walker, at_this_width)
    if not learned.width:
        return latents._replace(free=walker.free), Walks(**acceptance)
    own = latents.members.own(latents.sites.atoms)

    def at_any_width(free: Array) -> _Walker:
        setting = setting_of(target, free)
        exposures = _exposures(target, setting, latents)
        terms = _log_terms(target, setting, latents, partition, exposures)
        return _Walker(free, (terms, latents.members.terms(target.rows, setting.kernel, own)), exposures)

    at_events = latents.members.terms(target.rows, setting_of(target, walker.free).kernel, own)
    walker = walk(["width"], _Walker(walker.free, (walker.log_terms, at_events), _cached(latents)), at_any_width)
    assert walker.exposures is not None
    return _with_exposures(latents, walker.exposures)._replace(free=walker.free), Walks(**acceptance)


def _move_coefficients(
    key: random.Key, target: Target, latents: Latents, tuning: Tuning, partition: Partition
) -> tuple[Latents, Array]:
    prior, proportional, setting = target.coefficients, target.proportional, setting_of(target, latents.free)
    assert prior is not None
    own = latents.members.own(latents.sites.atoms)
    if proportional is not None:
        # The exposures are linear in the risks, so what they need of the kernel is worked out once for the whole path.
        _, exposures_at = jax.linearize(
            lambda risks: _exposures(target._replace(exposure=proportional.at_risk.at(risks)), setting, latents),
            proportional.risks.at(prior.theta(latents.whitened)),
        )

    def evaluate(whitened: Array) -> tuple[object, _Exposures]:
        theta = prior.theta(whitened)
        if proportional is not None:
            exposures = jax.tree.map(lambda values: jnp.maximum(values, 0), exposures_at(proportional.risks.at(theta)))
            at_events = theta * proportional.risks.at_events
        else:
            moved = setting_of(target.given(whitened), latents.free)
            exposures = _exposures(target, moved, latents)
            at_events = latents.members.terms(target.rows, moved.kernel, own)
        return (
            _log_terms(target, setting, latents, partition, exposures),
            at_events,
            prior.log_prior(theta),
        ), exposures

    whitened, exposures, acceptance = coefficients.move(
        key, latents.whitened, _cached(latents), tuning.coefficients, evaluate
    )
    return _with_exposures(latents, exposures)._replace(whitened=whitened), acceptance


def _log_terms(
    target: Target, setting: Setting, latents: Latents, partition: Partition, exposures: _Exposures
) -> tuple[Array, Array]:
    """Return the log posterior but for the events' kernels, as one term for the whole and one a slot."""
    tilt, decay = weigh(target, setting, exposures.at_atoms, latents.sites.relative_scale)
    whole, sizes = setting.log_prior, latents.sizes
    if target.prior.total_count is not None:  # Normalising the gamma process gives the second term.
        whole += count_term(target, setting) - log_rising(setting.mass, target.events)
    if (quadrature := target.quadrature) is not None:
        _, node_decay = weigh(target, setting, exposures.at_nodes, relative_scale(target, quadrature.nodes))
        whole -= setting.mass * sum_first_axis(node_decay * quadrature.weights)
    return whole, jnp.where(sizes > 0, sizes * tilt, 0) + partition(setting.mass, sizes, decay)


def _exposures(target: Target, setting: Setting, latents: Latents) -> _Exposures:
    return _Exposures(target.exposure.integral(setting.kernel, latents.sites.atoms), node_exposure(target, setting))


def _cached(latents: Latents) -> _Exposures:
    return _Exposures(latents.sites.exposure, latents.node_exposure)


def _with_exposures(latents: Latents, exposures: _Exposures) -> Latents:
    return latents._replace(sites=latents.sites._replace(exposure=exposures.at_atoms), node_exposure=exposures.at_nodes)
