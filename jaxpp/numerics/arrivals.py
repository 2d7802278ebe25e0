"""Simulating a Poisson process on the unit interval as a pure function, by inversion.

Let L(x) be the expected number of events up to x, and s_1 < s_2 < ... the arrivals of a process with the rate 1. The
events are the x_i with L(x_i) = s_i, for all s_i under L(1). The arrivals depend on the key alone, so one key gives the
same events whether they are counted in bins, kept as times or drawn on the host, up to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpp.numerics import random
from jaxpp.numerics.arrays import as_leaf, count_below, pad_for_search

MOST_EVENTS = 1 << 23  # Beyond this, float32 could not tell neighbouring arrivals apart.
_BLOCK = 1024  # arrivals that are drawn at once
_CELLS = 8192  # on each of which an intensity is taken to be constant
PADDING = {"watched.knots": np.inf}  # of a problem that holds a `Watched`


class Cumulative(NamedTuple):
    """L, which is linear between the knots."""

    knots: Array
    expected: Array

    def at(self, positions: Array) -> Array:
        return jnp.interp(positions, self.knots, self.expected)

    @property
    def can_be_drawn(self) -> Array:
        """Whether the total is a number, and not too large."""
        return self.expected[-1] <= MOST_EVENTS


class Watched(NamedTuple):
    """The exposure, which is `heights[k]` after `knots[k]`. Both are padded for `count_below`."""

    knots: Array
    heights: Array

    @classmethod
    def of(cls, knots: np.ndarray, heights: np.ndarray) -> Self:
        """Pad an exposure that is 0 outside its knots, on the host."""
        padded = pad_for_search(np.append(-1.0, knots), 256), pad_for_search(np.pad(heights, 1), 256, 0.0)
        return cls(*map(as_leaf, padded))

    def cumulative(self, intensity: Callable[[Array], ArrayLike], edges: Array | None = None) -> Cumulative:
        """Integrate the intensity times the exposure by the midpoint rule, on cells that cross none of the `edges`.

        If the intensity is negative or NaN anywhere that was watched, the result is NaN.
        """
        cuts = [jnp.linspace(0, 1, _CELLS + 1, dtype=self.knots.dtype), self.knots, *([] if edges is None else [edges])]
        knots = jnp.sort(jnp.clip(jnp.concatenate(cuts), 0, 1))
        middles = (knots[1:] + knots[:-1]) / 2
        exposure = jnp.diff(knots) * self.heights[count_below(self.knots, middles) - 1]
        rates = jnp.broadcast_to(intensity(middles), middles.shape).astype(knots.dtype)
        masses = jnp.where(exposure > 0, exposure * rates, 0)
        # A parallel sum may round differently from one cell to the next, and L must neither fall nor rise in a gap.
        expected = lax.cummax(jnp.where(masses > 0, jnp.cumsum(masses), 0))
        return Cumulative(knots, jnp.where(jnp.all(masses >= 0), jnp.pad(expected, (1, 0)), jnp.nan))


def counts_in_bins(key: random.Key, cumulative: Cumulative, edges: Array, observed: Array) -> Array:
    """Draw the number of events between each two edges, along the last axis. They are NaN if L cannot be drawn.

    Rounding may let a bin that was not `observed` touch the window, and so its count is set to 0.
    """
    expected, total = cumulative.at(edges), jnp.where(cumulative.can_be_drawn, cumulative.expected[-1], 0)

    def add_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, reached, before_edges = carry
        arrivals = _arrivals(key, block, expected.dtype)
        in_block = jnp.searchsorted(arrivals, expected - reached)
        return block + 1, reached + arrivals[-1], before_edges + in_block.astype(jnp.int32)

    start = jnp.zeros((), jnp.int32), jnp.zeros_like(total), jnp.zeros(edges.shape, jnp.int32)
    before_edges = lax.while_loop(lambda carry: carry[1] < total, add_block, start)[2]
    return jnp.where(cumulative.can_be_drawn, (observed * jnp.diff(before_edges)).astype(expected.dtype), jnp.nan)


def event_times(key: random.Key, cumulative: Cumulative, capacity: int) -> tuple[Array, Array]:
    """Draw the events in order, padded with infinity, and their number. That is NaN if no padding would be left."""
    dtype, blocks = cumulative.expected.dtype, jnp.arange(-(-capacity // _BLOCK), dtype=jnp.int32)
    in_blocks = jax.vmap(_arrivals, (None, 0, None))(key, blocks, dtype)
    reached = jnp.cumsum(in_blocks[:, -1]) - in_blocks[:, -1]
    arrivals = lax.cummax((reached[:, None] + in_blocks).ravel()[:capacity])
    happened = arrivals < cumulative.expected[-1]
    times = jnp.where(happened, lax.cummax(jnp.interp(arrivals, cumulative.expected, cumulative.knots)), jnp.inf)
    return times, jnp.where(cumulative.can_be_drawn & ~happened[-1], happened.sum().astype(dtype), jnp.nan)


def arrivals_on_host(words: np.ndarray, total: float) -> np.ndarray:
    """Return in float64 the arrivals under `total` that the key with these two words gives."""
    blocks: list[np.ndarray] = []
    reached = 0.0
    with jax.enable_x64(True):
        while reached < total:
            blocks.append(reached + np.asarray(_block_for_host(words, len(blocks))))
            reached = blocks[-1][-1]
    arrivals = np.concatenate([np.empty(0), *blocks])
    return arrivals[: np.searchsorted(arrivals, total)]


def _arrivals(key: random.Key, block: Array, dtype: DTypeLike) -> Array:
    """Return one block, measured from the last arrival of the block before. The waits are exponential."""
    return jnp.cumsum(-jnp.log(random.uniform(key, _BLOCK, dtype, stream=block)))


@jax.jit
def _block_for_host(words: Array, block: Array) -> Array:
    return _arrivals(jax.random.wrap_key_data(words, impl="threefry2x32"), block, jnp.float64)
