"""Moves of the levels and their variance in the centred form, with the sites held still.

They are for stretches where the rate is 0. There a level's posterior is its prior, cut off by the wall exp(-E e^x),
which no Gaussian follows, and the variance is known from such levels alone. So moves that go through the Gaussian of
`informed` seldom change either.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.lanes import later, slots
from jaxpp.papers.voronoi import target
from jaxpp.papers.voronoi.cells import Cells, Problem, before, cells_of
from jaxpp.papers.voronoi.target import Prior, State

_HALF_SWEEPS = 6


def uniforms_needed(capacity: int) -> int:
    """Count those that `move` takes."""
    return _HALF_SWEEPS * (2 * capacity + 2)


def move(uniforms: Array, state: State, problem: Problem) -> State:
    """Update the even and the odd cells' levels in turn, and after each the variance, which must be learned."""
    cells, size = cells_of(state.pattern, problem), state.pattern.size

    def half_sweep(state: State, row: tuple[Array, Array]) -> tuple[State, None]:
        (parity, uniforms), prior = row, target.prior_at(state.free, problem)
        if problem.counted is None:  # A count ties together all the cells that its interval meets.
            levels = _levels(uniforms[2:], parity, state.log_levels, cells, size, prior, problem)
            state = state._replace(log_levels=levels)
        return state._replace(free=_variance(uniforms[:2], state, cells, prior, problem)), None

    parities = jnp.arange(_HALF_SWEEPS, dtype=jnp.int32) % 2
    return lax.scan(half_sweep, state, (parities, uniforms.reshape(_HALF_SWEEPS, -1, uniforms.shape[-1])))[0]


def _levels(
    uniforms: Array, parity: Array, old: Array, cells: Cells, size: Array, prior: Prior, problem: Problem
) -> Array:
    """Make a Metropolis move in every other cell. An empty one draws from its prior, and any other takes a step.

    Given its neighbours, a level's prior is normal, with the precision l_k / sigma^2 and the mean
    mu + beta sum_j l_kj (x_j - mu) / l_k.
    """
    mean, number = prior.mean + cells.trend, slots(old)
    deviation = old - mean
    from_after = later(cells.link * deviation)
    if problem.closed is not None:
        from_after = jnp.where(number == size - 1, cells.link[0] * deviation[0], from_after)
    centre = mean + prior.dependence * (cells.link * before(deviation, size, problem) + from_after) / cells.width
    precision, is_empty = cells.width / prior.variance, cells.events == 0

    step = random.to_normal(uniforms[: len(old)]) * lax.rsqrt(precision + cells.events)
    new = jnp.where(is_empty, centre + step, old + 2 * step)
    log_ratio = jnp.where(is_empty, 0, (new - old) * (cells.events - precision * ((new + old) / 2 - centre)))
    log_ratio -= jnp.where(cells.exposure > 0, cells.exposure * (jnp.exp(new) - jnp.exp(old)), 0)
    # On a circle of an odd size, the last cell and the first are even neighbours.
    movable = number < (size if problem.closed is None else size - size % 2)
    return jnp.where(movable & (number % 2 == parity) & (jnp.log(uniforms[len(old) :]) < log_ratio), new, old)


def _variance(uniforms: Array, state: State, cells: Cells, old: Prior, problem: Problem) -> Array:
    """Given K levels, its likelihood is sigma^-K exp(-Q / (2 sigma^2)), where Q is their quadratic form."""
    size, count = state.pattern.size, state.pattern.size.astype(state.free.dtype)
    step = 3 * random.to_normal(uniforms[0]) * lax.rsqrt(count)
    free = state.free + jnp.where(slots(state.free) == len(state.free) - 1, step, 0)  # It is the last one.
    new = target.prior_at(free, problem)
    form = sum_first_axis(jnp.where(cells.used, target.quadratic_terms(cells, size, state.log_levels, old, problem), 0))
    log_ratio = (count * jnp.log(old.variance / new.variance) + form * (1 / old.variance - 1 / new.variance)) / 2
    return jnp.where(jnp.log(uniforms[1]) < log_ratio + (new.log_density - old.log_density), free, state.free)
