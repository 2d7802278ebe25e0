"""Moves of the mass, the scale, the kernel's width and the coefficients, given the clusters and not the weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.mcmc.metropolis import accept_or_reject, summed_change
from jaxpp.mcmc.tuning import tune
from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.priors import is_learned
from jaxpp.numerics.special import log_rising
from jaxpp.papers.mixture.samplers import coefficients, reflection
from jaxpp.papers.mixture.samplers.atoms import offsets, pool, settle
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.target import (
    Setting,
    Sites,
    Target,
    count_term,
    node_exposure,
    relative_scale,
    setting_of,
    weigh,
)

# Each slot's term in the log probability of the clusters, given the mass, the sizes and the atoms' decay.
Partition = Callable[[Array, Array, Array], Array]

_MOST_FOR_BOTH = 256  # slots, beyond which the width takes either a walk or a reflection in each step
_WALKING_SHARE = 0.3


class Walks(NamedTuple):
    """One number for each of the three random walks."""

    mass: Array
    scale: Array
    width: Array


class Tuning(NamedTuple):
    walks: Walks  # their step sizes
    coefficients: coefficients.Tuning  # of the Hamiltonian move
    correction: reflection.Correction  # of the centres about which the mass and the width are reflected


class Acceptance(NamedTuple):
    """The probabilities with which the moves were accepted. Those of what is fixed are 0."""

    walks: Walks
    coefficients: Array


class Moved(NamedTuple):
    latents: Latents
    acceptance: Acceptance
    residuals: Array  # (2,) of the mass and of the width from their guesses, for tuning


class _Exposures(NamedTuple):
    at_atoms: Array
    at_nodes: Array


class _Walker(NamedTuple):
    free: Array
    log_terms: object  # a pytree of terms that sum to the log density


def first_tuning(target: Target, latents: Latents) -> Tuning:
    """The events pin the width down far more than the mass or the scale."""
    half = jnp.full((), 0.5, latents.sizes.dtype)
    walks = Walks(half, half, half * (1 + target.events) ** -0.5)
    return Tuning(walks, coefficients.first_tuning(latents.whitened), reflection.no_correction(half))


def move_parameters(key: random.Key, target: Target, latents: Latents, tuning: Tuning, partition: Partition) -> Moved:
    """Move the mass and the scale, then the width, and then the coefficients."""
    learned, zero = target.prior.learned, jnp.zeros((), latents.sizes.dtype)
    uniforms = random.uniform(key, 16, zero.dtype).reshape(8, 2)
    of_mass = of_scale = of_width = of_coefficients = mass_residual = width_residual = zero
    terms = None
    if learned.mass or learned.scale:
        moved = _move_mass_and_scale(uniforms[:6], target, latents, tuning, partition)
        (free, terms), (of_mass, of_scale), mass_residual = moved
        latents = latents._replace(free=free)
    if learned.width:
        if terms is None:
            terms = _log_terms(target, setting_of(target, latents.free), latents, partition, _cached(latents))
        latents, of_width, width_residual = _move_width(uniforms[6:], target, latents, terms, tuning, partition)
    if target.learned_coefficients:
        latents, of_coefficients = _move_coefficients(random.fold_in(key, -1), target, latents, tuning, partition)
    acceptance = Acceptance(Walks(of_mass, of_scale, of_width), of_coefficients)
    return Moved(latents, acceptance, jnp.stack([mass_residual, width_residual]))


def adapt(tuning: Tuning, latents: Latents, acceptance: Acceptance, residuals: Array, iteration: Array) -> Tuning:
    """Tune the moves during warm-up."""
    return Tuning(
        Walks(*tune(jnp.stack(tuning.walks), jnp.stack(acceptance.walks), 0.35, iteration)),
        coefficients.adapt(tuning.coefficients, latents.whitened, acceptance.coefficients, iteration),
        reflection.adapt(tuning.correction, residuals, iteration),
    )


def _jump(uniforms: Array) -> Array:
    """Steps that avoid 0 waste fewer evaluations than normal ones."""
    signed = 2 * uniforms - 1
    return signed + jnp.sign(signed)


def _move_mass_and_scale(
    uniforms: Array, target: Target, latents: Latents, tuning: Tuning, partition: Partition
) -> tuple[_Walker, tuple[Array, Array], Array]:
    """Return where the moves end, the acceptance of the two walks, and the mass's residual."""
    prior, learned, dtype = target.prior, target.prior.learned, uniforms.dtype
    # The first pass only evaluates the start, so that the density is compiled once.
    moves = np.array(["start", *["scale", "mass"] * 2, "reflect"])
    moves = moves[np.isin(moves, ["start", *["mass", "reflect"] * learned.mass, *["scale"] * learned.scale])]
    # Raising the mass lowers the scale, which keeps the expected count.
    with_mass, with_scale, _ = jnp.eye(3, dtype=dtype).at[0, 1].set(-1 - prior.scale_power)[:, np.array(learned)]
    jumps = _jump(uniforms[: len(moves), 0])[:, None] * (
        (moves == "mass")[:, None] * tuning.walks.mass * with_mass
        + (moves == "scale")[:, None] * tuning.walks.scale * with_scale
    )
    guess = reflection.guess_mass(target, latents.sizes)

    def evaluate(free: Array) -> _Walker:
        return _Walker(free, _log_terms(target, setting_of(target, free), latents, partition, _cached(latents)))

    def attempt(current: _Walker, move: tuple[Array, ...]) -> tuple[_Walker, Array]:
        jump, (noise, decision), starts, reflects = move
        log_ratio = jnp.zeros((), dtype)
        if is_learned(prior.mass):
            corrected = tuning.correction.of(guess, 0)
            mirrored, log_ratio = reflection.reflect(prior.mass, current.free[0], corrected, random.to_normal(noise))
            jump = jnp.where(reflects, (mirrored - current.free[0]) * with_mass, jump)
        proposed = evaluate(current.free + jump)
        log_ratio = summed_change(proposed.log_terms, current.log_terms) + jnp.where(reflects, log_ratio, 0)
        return accept_or_reject(decision, jnp.where(starts, 0, log_ratio), proposed, current)

    start = _Walker(latents.free, (jnp.zeros((), dtype), jnp.zeros_like(latents.sizes)))
    end, chances = lax.scan(attempt, start, (jumps, uniforms[: len(moves)], moves == "start", moves == "reflect"))
    of_mass, of_scale = (sum_first_axis(jnp.where(moves == name, chances, 0)) / 2 for name in ("mass", "scale"))
    residual = reflection.residual(prior.mass, end.free[0], guess) if is_learned(prior.mass) else 0
    return end, (of_mass, of_scale), jnp.asarray(residual, dtype)


def _move_width(
    uniforms: Array, target: Target, latents: Latents, terms: object, tuning: Tuning, partition: Partition
) -> tuple[Latents, Array, Array]:
    """Take a random walk and then a reflection, or two walks if the clusters cannot be pooled.

    In a reflection each atom keeps its distance from its cluster's centre in spreads, so that the atoms do not hold the
    width back. `terms` are the `_log_terms` at the start. Also returns the walk's acceptance and the width's residual.
    """
    prior, pooled, members, occupied = target.prior.width, pool(target, latents), latents.members, latents.sizes > 0
    assert is_learned(prior)
    guess = None if pooled is None else reflection.guess_width(target, latents, pooled)

    def at_events(setting: Setting, sites: Sites) -> Array:
        return members.terms(target.rows, setting.kernel, members.own(sites.atoms))

    def attempt(current: tuple, move: tuple[Array, Array]) -> tuple[tuple, Array]:
        (free, sites, _, old_terms), ((noise, decision), reflects) = current, move
        width, log_ratio, atoms = free[-1] + tuning.walks.width * _jump(noise), jnp.zeros_like(noise), sites.atoms
        if guess is not None:
            mirrored, back = reflection.reflect(
                prior, free[-1], tuning.correction.of(guess, 1), random.to_normal(noise)
            )
            width, log_ratio = jnp.where(reflects, mirrored, width), jnp.where(reflects, back, 0)
        proposed = jnp.append(free[:-1], width)
        setting = setting_of(target, proposed)
        if pooled is not None:
            growth = jnp.where(reflects, setting.kernel.spread(0) / setting_of(target, free).kernel.spread(0), 1)
            distances = offsets(target.kernel, atoms, pooled.centres)
            atoms = jnp.where(occupied, atoms + (growth - 1) * distances, atoms)
            too_far = target.kernel.closed & (jnp.abs(growth * distances[0]) > 0.5)
            jacobians = jnp.where(too_far, -jnp.inf, len(atoms) * jnp.log(growth))
        moved = settle(target, setting, atoms)
        if pooled is not None:
            log_ratio += sum_first_axis(jnp.where(occupied, jacobians + moved.log_base - sites.log_base, 0))
        exposures = _Exposures(moved.exposure, node_exposure(target, setting))
        new_terms = (
            _log_terms(target, setting, latents._replace(sites=moved), partition, exposures),
            at_events(setting, moved),
        )
        log_ratio += summed_change(new_terms, old_terms)
        return accept_or_reject(decision, log_ratio, (proposed, moved, exposures.at_nodes, new_terms), current)

    start = latents.free, latents.sites, latents.node_exposure
    start_terms = terms, at_events(setting_of(target, latents.free), latents.sites)
    # With many atoms an attempt is costly, and the reflection nearly always succeeds. Then only one is made.
    just_one = guess is not None and len(occupied) > _MOST_FOR_BOTH
    reflects = uniforms[1:, 0] > _WALKING_SHARE if just_one else jnp.array([False, True])
    (free, sites, at_nodes, _), chances = lax.scan(
        attempt, (*start, start_terms), (uniforms[: len(reflects)], reflects)
    )
    latents = latents._replace(free=free, sites=sites, node_exposure=at_nodes)
    if guess is None:
        return latents, chances.mean(), jnp.zeros_like(chances[0])
    of_walk = (
        jnp.where(reflects[0], 0, chances[0] / _WALKING_SHARE) if just_one else chances[0]
    )  # It is right on average.
    return latents, of_walk, reflection.residual(prior, free[-1], guess).astype(chances.dtype)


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
