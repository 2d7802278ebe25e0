"""The blocked Gibbs sampler of section 4.1, for the prior with N atoms that each have the shape mass / N."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.kernels.indicator import Indicator
from jaxpp.numerics import random
from jaxpp.numerics.special import log_gamma_normaliser
from jaxpp.papers.mixture.likelihood.binned import BinnedLikelihood
from jaxpp.papers.mixture.likelihood.event_rows import Places
from jaxpp.papers.mixture.samplers import marginal_hmc, parameters
from jaxpp.papers.mixture.samplers.allocate import Layout, allocate
from jaxpp.papers.mixture.samplers.atoms import move_atoms
from jaxpp.papers.mixture.samplers.latents import Latents, Summary, even_log_gammas, start, summarise
from jaxpp.papers.mixture.samplers.measure import Measure, draw_gammas
from jaxpp.papers.mixture.samplers.sliding import slide
from jaxpp.papers.mixture.samplers.target import Quadrature, Target, setting_of

_OVERSHOOT = -0.9  # the correlation of a cluster's weight with its reflection
_REDRAWN = 0.05  # the share of clusters that get a fresh weight instead, so that none stays far out in a tail


class Problem(NamedTuple):
    target: Target  # the posterior, whose slots are the N atoms
    layout: Layout  # of its rows
    binned: BinnedLikelihood | None  # gives the forces of marginal HMC, which is left out if this is None
    condensed: Places | None = None  # a few weighted rows that stand for many on a line, for the sampler without labels
    quadrature: Quadrature | None = None  # over the base. Only the urn needs it, should that have to take over.


class State(NamedTuple):
    latents: Latents  # the clusters, their atoms and the parameters
    log_gammas: Array  # (slots,) the atoms' weights, before their tilt
    sweep: Array  # () how many steps have been taken
    tuning: parameters.Tuning  # of the moves of the parameters
    hmc: marginal_hmc.Tuning  # of that move


class Info(NamedTuple):
    acceptance: parameters.Acceptance  # of the moves of the parameters
    residuals: Array  # (2,) of the mass and of the width from the centres that they are reflected about
    summary: Summary  # of the new state
    hmc_tried: Array  # () whether marginal HMC was worth a try
    hmc_acceptance: Array  # () the probability with which it was accepted, or 0
    hmc_force: Array  # (learned,) on the hyperparameters at the start of its path, or 0


def init(key: random.Key, problem: Problem) -> State:
    """Begin at one of the target's starts."""
    target = problem.target
    latents = start(key, target, bundled=problem.layout.bundled)
    tunings = parameters.first_tuning(target, latents), marginal_hmc.first_tuning(target, latents.free)
    return State(latents, even_log_gammas(target, latents), jnp.zeros((), jnp.int32), *tunings)


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Try marginal HMC, if that helps; then draw the labels, the atoms, the parameters and the weights."""
    hmc_key, label_key, atom_key, parameter_key, weight_key = random.split(key, 5)
    target = problem.target.given(state.latents.whitened)
    hmc_tried, (latents, log_gammas, *of_hmc) = _try_marginal_hmc(hmc_key, target, problem.binned, state)
    setting, atoms = setting_of(target, latents.free), target.slots.sum()

    def partition(mass: Array, sizes: Array, decay: Array) -> Array:
        """The empty atoms' weights are integrated out, and the others' are held as they are before their tilt."""
        shape = mass / atoms
        log_normaliser = log_gamma_normaliser(shape)
        return jnp.where(sizes > 0, shape * log_gammas + log_normaliser, 0) - target.slots * decay * shape

    latents = allocate(label_key, target, problem.layout, latents, log_gammas, state.sweep, stale=hmc_tried)
    latents = move_atoms(atom_key, target, setting, latents, setting.mass / atoms)
    latents, acceptance, residuals = parameters.move_parameters(parameter_key, target, latents, state.tuning, partition)
    state = state._replace(
        latents=latents, log_gammas=_move_weights(weight_key, target, latents, log_gammas), sweep=state.sweep + 1
    )
    return state, Info(acceptance, residuals, summarise(target, latents), hmc_tried, *of_hmc)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune every proposal during warm-up. Marginal HMC follows the hyperparameters even while it is not tried."""
    hmc = marginal_hmc.adapt(state.hmc, state.latents.free, info.hmc_acceptance, info.hmc_force, iteration)
    idle = hmc._replace(step_size=state.hmc.step_size, curvature=state.hmc.curvature)
    return state._replace(
        tuning=parameters.adapt(state.tuning, state.latents, info.acceptance, info.residuals, iteration),
        hmc=jax.tree.map(functools.partial(jnp.where, info.hmc_tried), hmc, idle),
    )


def measure(key: random.Key | None, state: State, problem: Problem) -> Measure:
    """The state holds an exact draw already, so the key is not needed."""
    return Measure(state.latents.sites, state.log_gammas, jnp.log(shapes_of(problem.target, state.latents)))


def shapes_of(target: Target, latents: Latents) -> Array:
    """Return the shape of each weight's gamma distribution, given the clusters."""
    return target.slots * (latents.sizes + setting_of(target, latents.free).mass / target.slots.sum())


def _try_marginal_hmc(
    key: random.Key, target: Target, binned: BinnedLikelihood | None, state: State
) -> tuple[Array, marginal_hmc.Moved]:
    """Return whether the move was tried, and where it ended."""
    unmoved = marginal_hmc.Moved(state.latents, state.log_gammas, jnp.zeros_like(target.events), 0 * state.latents.free)
    if binned is None:
        return jnp.zeros((), bool), unmoved

    def attempt(carry: tuple[Array, marginal_hmc.Moved]) -> tuple[Array, marginal_hmc.Moved]:
        waiting, (latents, log_gammas, *_) = carry
        own_key = random.fold_in(key, waiting)  # It depends on the flag, so that it cannot be lifted out of the loop.
        log_shares = marginal_hmc.log_shares_of(target, latents, log_gammas)
        if isinstance(target.kernel, Indicator):
            latents = slide(random.fold_in(own_key, -1), target, latents, log_shares)
        return ~waiting, marginal_hmc.move(own_key, target, binned, latents, log_shares, state.hmc)

    # Unlike a branch, a loop of at most one pass is skipped under vmap when no chain needs it.
    worthwhile = marginal_hmc.is_worthwhile(target, binned, state.hmc)
    return worthwhile, lax.while_loop(lambda carry: carry[0], attempt, (worthwhile, unmoved))[1]


def _move_weights(key: random.Key, target: Target, latents: Latents, log_gammas: Array) -> Array:
    """Send most clusters' weights to the far side of their mode, which carries the labels further. Redraw the rest."""
    shapes = shapes_of(target, latents)
    uniforms = random.uniform(key, 3 * len(shapes), shapes.dtype).reshape(3, -1)
    reflects = (latents.sizes > 0) & (uniforms[2] > _REDRAWN)
    reflected = random.reflect_gamma(uniforms[:2], log_gammas, jnp.maximum(shapes, 1), _OVERSHOOT)
    return jnp.where(reflects, reflected, draw_gammas(key, jnp.where(reflects, 0, shapes)))
