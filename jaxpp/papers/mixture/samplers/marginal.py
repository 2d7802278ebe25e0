"""The blocked sampler's posterior, sampled with no labels at all. It suits smooth data, where labels only hold it back.

A step moves any coefficients and then makes one move of marginal HMC.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.regions import Region
from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot, sum_first_axis
from jaxpp.papers.mixture.likelihood.at_risk import cumulative_intensities
from jaxpp.papers.mixture.samplers import blocked, coefficients, marginal_hmc
from jaxpp.papers.mixture.samplers.allocate import allocate
from jaxpp.papers.mixture.samplers.blocked import Problem
from jaxpp.papers.mixture.samplers.latents import Latents, Summary, even_log_gammas, start, summarise
from jaxpp.papers.mixture.samplers.measure import Measure
from jaxpp.papers.mixture.samplers.parameters import Acceptance, Walks
from jaxpp.papers.mixture.samplers.target import Target, setting_of


class State(NamedTuple):
    latents: Latents  # the atoms and the parameters. The sizes are expected ones, and no move reads the labels.
    log_gammas: Array  # (slots,) the atoms' weights, before their tilt
    hmc: marginal_hmc.Tuning  # of that move
    coefficients: coefficients.Tuning  # of their move


class Info(NamedTuple):
    acceptance: Acceptance  # of the parameters. All but the coefficients move in marginal HMC.
    summary: Summary  # of the new state
    hmc_tried: Array  # () always true
    hmc_acceptance: Array  # () the probability with which it was accepted
    hmc_force: Array  # (learned,) on the hyperparameters at the start of its path
    stalled: Array  # () whether warm-up found no step size at which it is accepted


def init(key: random.Key, problem: Problem) -> State:
    """Begin at one of the target's starts."""
    target = problem.target
    latents = start(key, target, bundled=False)
    tunings = marginal_hmc.first_tuning(target, latents.free), coefficients.first_tuning(latents.whitened)
    return State(latents, even_log_gammas(target, latents), *tunings)


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """The weights' total is integrated out of both moves, so that it never holds the coefficients back."""
    target, latents, of_coefficients = problem.target, state.latents, jnp.zeros_like(problem.target.events)
    assert problem.binned is not None
    if problem.condensed is not None:
        target = target._replace(rows=problem.condensed)
    log_shares = marginal_hmc.log_shares_of(target, latents, state.log_gammas)
    if target.learned_coefficients:
        own_key, key = random.split(key, 2)
        whitened, of_coefficients = _move_coefficients(own_key, target, latents, log_shares, state.coefficients)
        latents = latents._replace(whitened=whitened)
    moved = marginal_hmc.move(key, target.given(latents.whitened), problem.binned, latents, log_shares, state.hmc)
    # An atom that expects e events holds at least one with a probability of about 1 - exp(-e).
    summary = summarise(target, moved.latents)._replace(clusters=sum_first_axis(1 - jnp.exp(-moved.latents.sizes)))
    acceptance = Acceptance(Walks(*[moved.acceptance] * 3), of_coefficients)
    stalled = state.hmc.step_size < 1.5 * marginal_hmc.SMALLEST_STEP
    info = Info(acceptance, summary, jnp.ones((), bool), moved.acceptance, moved.force, stalled)
    return state._replace(latents=moved.latents, log_gammas=moved.log_gammas), info


def with_labels(key: random.Key, state: State, problem: Problem) -> State:
    """Draw the labels given the rest, so that the clusters can be counted. No move reads them."""
    target, sweep = problem.target.given(state.latents.whitened), jnp.zeros((), jnp.int32)
    return state._replace(
        latents=allocate(key, target, problem.layout, state.latents, state.log_gammas, sweep, stale=True)
    )


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune both moves during warm-up."""
    latents = state.latents
    return state._replace(
        hmc=marginal_hmc.adapt(state.hmc, latents.free, info.hmc_acceptance, info.hmc_force, iteration),
        coefficients=coefficients.adapt(state.coefficients, latents.whitened, info.acceptance.coefficients, iteration),
    )


def measure(key: random.Key | None, state: State, problem: Problem) -> Measure:
    """The weights' means are linear in the sizes, so the expected sizes serve for them."""
    return Measure(state.latents.sites, state.log_gammas, jnp.log(blocked.shapes_of(problem.target, state.latents)))


def _move_coefficients(
    key: random.Key, target: Target, latents: Latents, log_shares: Array, tuning: coefficients.Tuning
) -> tuple[Array, Array]:
    """Given the shares, each unit's cumulative intensity is fixed, and a gradient costs one pass over the units."""
    prior, proportional, setting = target.coefficients, target.proportional, setting_of(target, latents.free)
    assert prior is not None and proportional is not None
    risks, weights = proportional.risks, jnp.exp(log_shares) * latents.sites.relative_scale

    def mean_exposure(region: Region) -> Array:
        return dot(weights, region.integral(setting.kernel, latents.sites.atoms))

    # The mean exposure is linear in the region's weights, and those are linear in the risks.
    at_start = risks.at(prior.theta(latents.whitened))
    by_region = jax.grad(mean_exposure, allow_int=True)(target.exposure)
    cumulative = cumulative_intensities(proportional.at_risk, by_region, at_start)
    reference = 1 / setting.scale + dot(cumulative, at_start)

    def evaluate(whitened: Array) -> tuple[object, None]:
        theta = prior.theta(whitened)
        growth = dot(cumulative, risks.at(theta) - at_start) / reference
        return (
            -(setting.mass + target.events) * jnp.log1p(growth),
            theta * risks.at_events,
            prior.log_prior(theta),
        ), None

    whitened, _, acceptance = coefficients.move(key, latents.whitened, None, tuning, evaluate)
    return whitened, acceptance
