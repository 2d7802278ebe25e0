"""Marginal HMC: a Hamiltonian move of all weights, atoms and hyperparameters, with the labels summed out.

Labels hold a cluster of e events to within 1 / root(e) of where it is, although overlapping kernels could trade weight
freely. On smooth data Gibbs sweeps therefore need thousands of steps for one effective sample. L leapfrog steps go as
far as L^2 sweeps. Their forces come from a binned likelihood on a coarse grid, and the end point is accepted against
the exact one, so the binning affects only the speed.

A weight is scale x G x U^(N / mass), with G ~ Gamma(1 + mass / N) and U uniform. Holding U lets the mass move too.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxpp.kernels.form import Form
from jaxpp.kernels.regions import GriddedRegion
from jaxpp.likelihoods.binned import BinnedLikelihood
from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot, fusion_barrier, sum_first_axis
from jaxpp.numerics.leapfrog import leapfrog
from jaxpp.numerics.metropolis import accept_or_reject, summed_change
from jaxpp.samplers.mixture.allocate import intensities
from jaxpp.samplers.mixture.latents import Latents
from jaxpp.samplers.mixture.measure import draw_gammas
from jaxpp.samplers.mixture.target import Setting, Sites, Target, count_term, locate, setting_of, weigh

# The move is tied to a noisy copy of the hyperparameters. Its inertia may depend on the copy, which it does not change.
_TETHER = 0.5
_FEWEST_EACH = 3  # events a cluster, under which labels hold nothing back


class _Point(NamedTuple):
    log_gammas: Array
    atoms: Array
    free: Array


class _Density(NamedTuple):
    whole: Array  # the terms of the log density that belong to no atom
    each: Array  # (slots,) the atoms' terms, but for the events'
    weights: Array  # (slots,) of the atoms' kernels
    setting: Setting
    sites: Sites


def marginal_hmc(
    key: random.Key, target: Target, binned: BinnedLikelihood, latents: Latents, log_gammas: Array, step_size: Array
) -> tuple[Latents, Array, Array, Array]:
    """Return the latents, the weights, whether the move was tried, and its acceptance probability.

    If it was tried, the labels are stale.
    """
    tether_key, move_key = random.split(key, 2)
    noise = random.to_normal(random.uniform(tether_key, len(latents.free), latents.free.dtype))
    anchor = latents.free + _TETHER * noise
    rough = setting_of(target, anchor)
    worthwhile = target.events > _FEWEST_EACH * rough.mass * jnp.log1p(target.events / rough.mass)
    if rough.kernel.positive:
        for axis, nodes in enumerate(binned.nodes):
            worthwhile &= rough.kernel.spread(axis) * (nodes - 1) > 1.25

    def attempt(carry: tuple[Array, Latents, Array, Array]) -> tuple[Array, Latents, Array, Array]:
        waiting, latents, log_gammas, _ = carry
        key = random.fold_in(move_key, waiting)  # It depends on the flag, so that it cannot be lifted out of the loop.
        return ~waiting, *_attempt(key, target, binned, latents, log_gammas, step_size, anchor, rough)

    # Unlike a branch, a loop of at most one pass is skipped under vmap when no chain needs it.
    before = worthwhile, latents, log_gammas, jnp.zeros_like(rough.mass)
    _, latents, log_gammas, acceptance = lax.while_loop(lambda carry: carry[0], attempt, before)
    return latents, log_gammas, worthwhile, acceptance


def _attempt(
    key: random.Key,
    target: Target,
    binned: BinnedLikelihood,
    latents: Latents,
    old_log_gammas: Array,
    step_size: Array,
    anchor: Array,
    rough: Setting,
) -> tuple[Latents, Array, Array]:
    """`anchor` is the noisy copy of the hyperparameters, and `rough` their values there."""
    slots, sites, setting = target.slots, latents.sites, setting_of(target, latents.free)
    (axes, capacity), count, smooth = sites.atoms.shape, slots.sum(), setting.kernel.positive
    noise_key, total_key = random.split(key, 2)
    uniforms = random.uniform(noise_key, (axes + 2) * capacity + 5, slots.dtype)
    log_units = old_log_gammas - weigh(target, setting, sites.exposure, sites.relative_scale)[1]
    if target.prior.total_count is not None:
        log_units = jax.nn.log_softmax(log_units) + draw_gammas(total_key, setting.mass[None])
    log_gammas = jnp.logaddexp(log_units, jnp.log(-jnp.log(uniforms[:capacity])))
    depth = jnp.where(slots > 0, (log_gammas - log_units) * setting.mass, 1e10)  # -N log U

    def density(point: _Point, *, exposed: bool = True) -> _Density:
        """Unless `exposed`, the terms leave out the exposure's."""
        now = setting_of(target, point.free)
        here, shape = locate(target, now, point.atoms) if smooth else sites, 1 + now.mass / count
        weights = jnp.exp(point.log_gammas - depth / now.mass)
        whole = now.log_prior - count * gammaln(shape) - sum_first_axis((point.free - anchor) ** 2) / (2 * _TETHER**2)
        each = slots * (shape * point.log_gammas - jnp.exp(point.log_gammas) + here.log_base)
        if target.prior.total_count is not None:
            weights /= sum_first_axis(weights) * jnp.maximum(here.exposure, 1e-30)
            return _Density(whole + count_term(target, now), each, weights, now, here)
        weights *= now.scale * here.relative_scale
        return _Density(whole, each - weights * here.exposure if exposed else each, weights, now, here)

    on_grid, grid_exposure = _on_grid(binned, setting.kernel, sites.atoms), None
    if smooth and target.prior.total_count is None and isinstance(target.exposure, GriddedRegion):
        grid_exposure = target.exposure.on_grid(binned.nodes)

    def binned_log_density(point: _Point) -> Array:
        at_point = density(point, exposed=grid_exposure is None)
        intensity = on_grid(at_point.setting.kernel, point.atoms, at_point.weights)
        whole = at_point.whole - (0 if grid_exposure is None else dot(grid_exposure.ravel(), intensity.ravel()))
        return whole + sum_first_axis(at_point.each) + binned.log_likelihood(intensity)

    start, mobility = _Point(log_gammas, sites.atoms, latents.free), _mobility(target, rough, depth)
    normals = random.to_normal(uniforms[capacity:-2])
    momentum = _Point(normals[:capacity], normals[capacity:-3].reshape(axes, -1), normals[-3:][: len(anchor)])
    step_sizes = jax.tree.map(lambda scale: scale * step_size * (0.7 + 0.6 * uniforms[-2]), mobility)
    steps = jnp.clip(1.5 * jnp.sqrt(target.events), 8, 192).astype(jnp.int32)
    rebound = functools.partial(_rebound, target)
    end, end_momentum = leapfrog(jax.grad(binned_log_density), start, momentum, step_sizes, steps, rebound)

    def exact(point: _Point) -> tuple[tuple[Array, Array], Array, tuple[Sites, Array, Array]]:
        """The log density's terms, the intensity at the events, and the point as a state holds it."""
        whole, each, weights, now, here = density(point)
        log_gammas = point.log_gammas - depth / now.mass + weigh(target, now, here.exposure, here.relative_scale)[1]
        rates = intensities(target.rows, now.kernel, point.atoms, weights)
        return (whole, each), rates, (here, log_gammas + jnp.log(slots), point.free)

    at_both_ends = lax.map(exact, jax.tree.map(lambda *ends: jnp.stack(ends), start, end))
    (old_terms, old_rates, _), (new_terms, new_rates, proposed) = (
        jax.tree.map(operator.itemgetter(side), at_both_ends) for side in (0, 1)
    )
    counts = target.rows.counts
    log_ratio = sum_first_axis(jnp.where(counts > 0, counts * jnp.log(new_rates / old_rates), 0))
    log_ratio += summed_change(new_terms, old_terms)
    log_ratio += summed_change(*jax.tree.map(jnp.square, (momentum, end_momentum))) / 2
    current = sites, old_log_gammas, latents.free
    (sites, log_gammas, free), acceptance = accept_or_reject(uniforms[-1], log_ratio, proposed, current)
    return latents._replace(sites=sites, free=free), log_gammas, acceptance


def _mobility(target: Target, rough: Setting, depth: Array) -> _Point:
    """Roughly the scale on which the labels would hold each coordinate. Nothing is stiffer without them."""
    kernel, events, axes = rough.kernel, target.events, len(target.kernel.stretch)
    sizes = events * jax.nn.softmax(-depth / rough.mass)
    spread = jnp.stack([kernel.spread(axis) for axis in range(axes)])[:, None]
    atoms = target.slots * lax.rsqrt(2 * sizes / spread**2 + 300) * kernel.positive
    hyper = lax.rsqrt(10 + events * jnp.array([1 / 4, 1, axes / 2], events.dtype)) * np.array(
        [1, 1, kernel.positive], bool
    )
    return _Point(target.slots * lax.rsqrt(sizes / 2 + 4), atoms, hyper[np.array(target.prior.learned)])


def _on_grid(binned: BinnedLikelihood, kernel: Form, atoms: Array) -> Callable[[Form, Array, Array], Array]:
    """Return a function for the intensity on the grid. A kernel that is not smooth stays where it is."""
    lines = [jnp.linspace(0, 1, nodes, dtype=atoms.dtype) for nodes in binned.nodes]
    if not kernel.positive:
        values = fusion_barrier(kernel.value(lines[0][None, :, None], atoms[:, None]))
        return lambda _, __, weights: dot(values, weights)

    def on_grid(kernel: Form, atoms: Array, weights: Array) -> Array:
        factors = [_factors(axis, kernel, line, atoms[axis]) for axis, line in enumerate(lines)]
        return dot(factors[0], weights) if len(lines) == 1 else dot(factors[0] * weights, factors[1].T)

    return on_grid


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _factors(axis: int, kernel: Form, line: Array, places: Array) -> Array:
    """One axis's (nodes, atoms) factors. Their gradient is summed by products, which outrun reductions."""
    return kernel.factor(axis, line[:, None], places)


def _factors_back(axis: int, saved: tuple[Form, Array, Array], pull: Array) -> tuple[Form, Array, Array]:
    kernel, line, places = saved
    slope = jax.linearize(lambda width, v: kernel.at_width(width).factor(axis, line[:, None], v), kernel.width, places)[
        1
    ]
    one, zero = jnp.ones_like(kernel.width), jnp.zeros_like(places)
    ones = jnp.ones_like(line) + 0 * kernel.width  # Under vmap, a shared vector would have the factors transposed.
    by_width, by_place = (dot(ones, pull * slope(*change)) for change in ((one, zero), (0 * one, zero + 1)))
    return jax.tree.map(jnp.zeros_like, kernel).at_width(sum_first_axis(by_width)), jnp.zeros_like(line), by_place


_factors.defvjp(lambda axis, *arguments: (_factors(axis, *arguments), arguments), _factors_back)


def _rebound(target: Target, before: _Point, after: _Point, momentum: _Point) -> tuple[_Point, _Point]:
    """An atom that would leave the base turns back instead, which is still reversible and keeps volume."""
    atoms = after.atoms - jnp.floor(after.atoms) if target.kernel.closed else after.atoms
    inside = target.base.log_density(atoms) > -jnp.inf
    turned = jnp.where(inside, momentum.atoms, -momentum.atoms)
    return after._replace(atoms=jnp.where(inside, atoms, before.atoms)), momentum._replace(atoms=turned)
