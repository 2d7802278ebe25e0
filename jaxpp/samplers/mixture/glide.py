"""A Hamiltonian move of all weights, atoms and hyperparameters, with the labels summed out.

Labels hold a cluster of e events to within 1 / root(e) of where it is, although overlapping kernels could trade weight
freely. On smooth data Gibbs sweeps therefore need thousands of steps for one effective sample. L leapfrog steps go as
far as L^2 sweeps. Their forces come from a sketch of the data on a coarse grid, and the end point is accepted against
the exact likelihood, so the sketch affects only the speed.

A weight is scale x G x U^(N / mass), with G ~ Gamma(1 + mass / N) and U uniform. Holding U lets the mass move too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxpp.kernels.form import Form
from jaxpp.numerics import random
from jaxpp.numerics.arrays import once, total
from jaxpp.numerics.metropolis import accept_or_reject
from jaxpp.samplers.mixture.allocate import intensities
from jaxpp.samplers.mixture.hyper import change, count_term
from jaxpp.samplers.mixture.measure import draw_gammas
from jaxpp.samplers.mixture.target import Problem, Setting, Sites, State, locate, setting_of, weigh

# The move is tied to a noisy copy of the hyperparameters. Its inertia may depend on the copy, which it does not change.
_TETHER = 0.5
_FEWEST_EACH = 3  # events a cluster, under which labels hold nothing back


class _Point(NamedTuple):
    log_gammas: Array
    atoms: Array
    free: Array


def glide(key: random.Key, problem: Problem, state: State) -> tuple[State, Array, Array]:
    """Return the state, whether the move was tried, and its acceptance probability. If tried, the labels are stale."""
    assert problem.sketch is not None
    tether_key, move_key = random.split(key, 2)
    anchor = state.free + _TETHER * random.to_normal(random.uniform(tether_key, len(state.free), state.free.dtype))
    guide = setting_of(problem, anchor)
    worthwhile = problem.events > _FEWEST_EACH * guide.mass * jnp.log1p(problem.events / guide.mass)
    if guide.kernel.positive:
        for axis, nodes in enumerate(problem.sketch.nodes):
            worthwhile &= guide.kernel.spread(axis) * (nodes - 1) > 1.25

    def attempt(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        # The key depends on the flag so that the compiler cannot lift this out of the loop.
        return ~carry[0], *_attempt(random.fold_in(move_key, carry[0]), problem, carry[1], anchor, guide)

    # Unlike a branch, a loop of at most one pass is skipped under vmap when no chain needs it.
    _, state, acceptance = lax.while_loop(
        lambda carry: carry[0], attempt, (worthwhile, state, jnp.zeros_like(guide.mass))
    )
    return state, worthwhile, acceptance


def _attempt(key: random.Key, problem: Problem, state: State, anchor: Array, guide: Setting) -> tuple[State, Array]:
    slots, sites, setting = problem.slots, state.sites, setting_of(problem, state.free)
    (axes, capacity), count, smooth = sites.atoms.shape, slots.sum(), setting.kernel.positive
    noise_key, total_key = random.split(key, 2)
    uniforms = random.uniform(noise_key, (axes + 2) * capacity + 5, slots.dtype)
    log_units = state.log_gammas - weigh(problem, setting, sites.exposure, sites.relative_scale)[1]
    if problem.prior.total is not None:
        log_units = jax.nn.log_softmax(log_units) + draw_gammas(total_key, setting.mass[None])
    log_gammas = jnp.logaddexp(log_units, jnp.log(-jnp.log(uniforms[:capacity])))
    depth = jnp.where(slots > 0, (log_gammas - log_units) * setting.mass, 1e10)  # -N log U

    def density(point: _Point, *, exposed: bool = True) -> tuple[tuple[Array, Array], Array, Setting, Sites]:
        """The log density's terms but for the events' and, unless `exposed`, the exposure's; and the weights."""
        now = setting_of(problem, point.free)
        here, shape = locate(problem, now, point.atoms) if smooth else sites, 1 + now.mass / count
        weights = jnp.exp(point.log_gammas - depth / now.mass)
        whole = now.log_prior - count * gammaln(shape) - total((point.free - anchor) ** 2) / (2 * _TETHER**2)
        each = slots * (shape * point.log_gammas - jnp.exp(point.log_gammas) + here.log_base)
        if problem.prior.total is not None:
            weights /= total(weights) * jnp.maximum(here.exposure, 1e-30)
            return (whole + count_term(problem, now), each), weights, now, here
        weights *= now.scale * here.relative_scale
        return (whole, each - weights * here.exposure if exposed else each), weights, now, here

    on_grid = _on_grid(problem, setting.kernel, sites.atoms)
    coarse = smooth and problem.prior.total is None and hasattr(problem.exposure, "on_grid")
    grid_exposure = problem.exposure.on_grid(problem.sketch.nodes) if coarse else None

    def sketched(point: _Point) -> Array:
        (whole, each), weights, now, _ = density(point, exposed=not coarse)
        intensity = on_grid(now.kernel, point.atoms, weights)
        whole -= 0 if grid_exposure is None else jnp.vdot(grid_exposure, intensity)
        return whole + total(each) + problem.sketch.log_likelihood(intensity)

    start, mobility = _Point(log_gammas, sites.atoms, state.free), _mobility(problem, guide, depth)
    normals = random.to_normal(uniforms[capacity:-2])
    momentum = _Point(normals[:capacity], normals[capacity:-3].reshape(axes, -1), normals[-3:][: len(anchor)])
    stride = jax.tree.map(lambda leaf: leaf * state.step_sizes[3] * (0.7 + 0.6 * uniforms[-2]), mobility)
    end, end_momentum = _leapfrog(problem, jax.grad(sketched), start, momentum, stride)

    def exact(point: _Point) -> tuple[Any, Array, Any]:
        terms, weights, now, here = density(point)
        log_gammas = point.log_gammas - depth / now.mass + weigh(problem, now, here.exposure, here.relative_scale)[1]
        return (
            terms,
            intensities(problem.rows, now.kernel, point.atoms, weights),
            (here, log_gammas + jnp.log(slots), point.free),
        )

    terms, rates, parts = lax.map(exact, jax.tree.map(lambda *ends: jnp.stack(ends), start, end))
    ratio = total(jnp.where(problem.rows.count > 0, problem.rows.count * jnp.log(rates[1] / rates[0]), 0))
    ratio += change([term[1] for term in terms], [term[0] for term in terms])
    ratio += change(*jax.tree.map(jnp.square, (momentum, end_momentum))) / 2
    proposed = jax.tree.map(lambda leaf: leaf[1], parts)
    (sites, log_gammas, free), acceptance = accept_or_reject(
        uniforms[-1], ratio, proposed, (sites, state.log_gammas, state.free)
    )
    return state._replace(sites=sites, log_gammas=log_gammas, free=free), acceptance


def _mobility(problem: Problem, guide: Setting, depth: Array) -> _Point:
    """Roughly the scale on which the labels would hold each coordinate. Nothing is stiffer without them."""
    kernel, events, axes = guide.kernel, problem.events, len(problem.kernel.stretch)
    sizes = events * jax.nn.softmax(-depth / guide.mass)
    spread = jnp.stack([kernel.spread(axis) for axis in range(axes)])[:, None]
    atoms = problem.slots * lax.rsqrt(2 * sizes / spread**2 + 300) * kernel.positive
    hyper = lax.rsqrt(10 + events * jnp.array([1 / 4, 1, axes / 2], events.dtype)) * np.array(
        [1, 1, kernel.positive], bool
    )
    return _Point(problem.slots * lax.rsqrt(sizes / 2 + 4), atoms, hyper[np.array(problem.prior.learned)])


def _on_grid(problem: Problem, kernel: Form, atoms: Array) -> Callable[[Form, Array, Array], Array]:
    """Return a function for the intensity on the sketch's grid. A kernel that is not smooth stays where it is."""
    lines = [jnp.linspace(0, 1, nodes, dtype=atoms.dtype) for nodes in problem.sketch.nodes]
    if not kernel.positive:
        values = once(kernel.value(lines[0][None, :, None], atoms[:, None]))
        return lambda _, __, weights: values @ weights

    def on_grid(kernel: Form, atoms: Array, weights: Array) -> Array:
        factors = [_factors(axis, kernel, line, atoms[axis]) for axis, line in enumerate(lines)]
        return factors[0] @ weights if len(lines) == 1 else (factors[0] * weights) @ factors[1].T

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
    by_width, by_place = (ones @ (pull * slope(*change)) for change in ((one, zero), (0 * one, zero + 1)))
    return jax.tree.map(jnp.zeros_like, kernel).at_width(total(by_width)), jnp.zeros_like(line), by_place


_factors.defvjp(lambda axis, *arguments: (_factors(axis, *arguments), arguments), _factors_back)


def _leapfrog(
    problem: Problem, force: Callable[[_Point], _Point], point: _Point, momentum: _Point, stride: _Point
) -> tuple[_Point, _Point]:
    """An atom that would leave the base turns back instead, which is still reversible and keeps volume."""
    leaps = jnp.clip(1.5 * jnp.sqrt(problem.events), 8, 192).astype(jnp.int32)

    def drift(point: _Point, momentum: _Point) -> tuple[_Point, _Point]:
        moved = jax.tree.map(lambda place, push, step: place + push * step / 2, point, momentum, stride)
        atoms = moved.atoms - jnp.floor(moved.atoms) if problem.kernel.closed else moved.atoms
        inside = problem.base.log_density(atoms) > -jnp.inf
        turned = jnp.where(inside, momentum.atoms, -momentum.atoms)
        return moved._replace(atoms=jnp.where(inside, atoms, point.atoms)), momentum._replace(atoms=turned)

    def leap(_: Array, carry: tuple[_Point, _Point]) -> tuple[_Point, _Point]:
        point, momentum = drift(*carry)
        momentum = jax.tree.map(
            lambda push, pull, step: push + jnp.nan_to_num(pull) * step, momentum, force(point), stride
        )
        return drift(point, momentum)

    return lax.fori_loop(jnp.int32(0), leaps, leap, (point, momentum))
