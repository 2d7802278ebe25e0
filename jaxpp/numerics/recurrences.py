"""First-order recurrences and symmetric tridiagonal systems along the first axis. Further axes are independent.

On a CPU each is a loop that works in place on one array, which is small enough for XLA to compile it whole. On an
accelerator each is a scan of logarithmic depth. In a tridiagonal matrix, `links[k]` is minus the entry that joins k to
k - 1. If the rows from some number on are padding, with no links, a CPU can be told to stop at that many `rows`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics.forms import by_device

Map = tuple[Array, ...]  # the coefficients of one map for each row


def autoregress(coupling: Array, noise: Array, rows: Array | None = None) -> Array:
    """Solve y[k] = coupling[k] y[k - 1] + noise[k], with y[0] = noise[0]."""

    def in_turn(coupling: Array, noise: Array) -> Array:
        def advance(k: Array, solved: Array) -> Array:
            return solved.at[k].set(solved[k] + coupling[k] * solved[k - 1])

        return lax.fori_loop(*_bounds(noise, rows), advance, noise)

    return by_device(coupling, noise, cpu=in_turn, accelerator=_autoregress_by_scan)


def pivots(diagonal: Array, links: Array, rows: Array | None = None) -> Array:
    """Eliminate from the last row up. The product of the result is the determinant."""

    def in_turn(diagonal: Array, links: Array) -> Array:
        squares, (first, end) = links**2, _bounds(diagonal, rows)

        def eliminate(step: Array, values: Array) -> Array:
            k = end - step
            return _set(values, k - 1, _row(values, k - 1) - _row(squares, k) / _row(values, k))

        return lax.fori_loop(first, end, eliminate, diagonal)

    return by_device(diagonal, links, cpu=in_turn, accelerator=_pivots_by_scan)


def excess_pivots(weights: Array, links: Array) -> Array:
    """Return `pivots` less `links`, for the matrix whose rows add up to the `weights`.

    They are e[k] = weights[k] + 1 / (1 / links[k + 1] + 1 / e[k + 1]). Nothing cancels there, so float32 will do even
    if the links are far larger than the weights.
    """

    def in_turn(weights: Array, links: Array) -> Array:
        def eliminate(step: Array, values: Array) -> Array:
            k = len(values) - step
            link, later = _row(links, k), _row(values, k)
            return _set(values, k - 1, _row(values, k - 1) + later * (link / (link + later)))

        return lax.fori_loop(1, len(weights), eliminate, weights)

    return by_device(weights, links, cpu=in_turn, accelerator=_excess_by_scan)


def eliminate_right_side(coupling: Array, right_side: Array, rows: Array | None = None) -> Array:
    """Apply the same elimination to a right side, given `coupling = links / pivots`."""

    def in_turn(coupling: Array, right_side: Array) -> Array:
        first, end = _bounds(coupling, rows)

        def eliminate(step: Array, values: Array) -> Array:
            k = end - step
            return _set(values, k - 1, _row(values, k - 1) + _row(coupling, k) * _row(values, k))

        return lax.fori_loop(first, end, eliminate, right_side)

    def by_scan(coupling: Array, right_side: Array) -> Array:
        return _autoregress_by_scan(_delayed(coupling[::-1], 1, 0), right_side[::-1])[::-1]

    return by_device(coupling, right_side, cpu=in_turn, accelerator=by_scan)


def _bounds(values: Array, rows: Array | None) -> tuple[int | Array, int | Array]:
    return (1, len(values)) if rows is None else (jnp.ones_like(rows), jnp.minimum(rows, len(values)))


def _autoregress_by_scan(coupling: Array, noise: Array) -> Array:
    """Each row is an affine map of the row before."""

    def compose(earlier: Map, later: Map) -> Map:
        return later[0] * earlier[0], later[0] * earlier[1] + later[1]

    return compose_all(compose, (coupling, noise), identity=(1, 0))[1]


def _pivots_by_scan(diagonal: Array, links: Array) -> Array:
    """A pivot's share q of its diagonal entry is 1 - c / (the next row's q). That is a Moebius map, which composes.

    A map (a q + b) / (c q + d) is the same at any scale, so each product is divided by its first entry. That entry
    is a determinant of a part of the matrix, and so is positive.
    """
    diagonal, links = diagonal[::-1], _delayed(links[::-1], 1, 0)
    tie = (links / diagonal) * (links / _delayed(diagonal, 1, 1))

    def compose(earlier: Map, later: Map) -> Map:
        (b, c, d), (later_b, later_c, later_d) = earlier, later
        scale = 1 / (1 + later_b * c)
        return (b + later_b * d) * scale, (later_c + later_d * c) * scale, (later_c * b + later_d * d) * scale

    # The first row has no tie, so every product's b and d are 0, and it maps any q to 1 / c.
    return (diagonal / compose_all(compose, (-tie, jnp.ones_like(tie), jnp.zeros_like(tie)), identity=(0, 0, 1))[1])[
        ::-1
    ]


def _excess_by_scan(weights: Array, links: Array) -> Array:
    """Each row is a Moebius map (a e + b) / (c e + d) of the next. They are scaled so that c + d = 1."""
    weights, links = weights[::-1], _delayed(links[::-1], 1, 0)
    c, d = 1 / (1 + links), links / (1 + links)

    def compose(earlier: Map, later: Map) -> Map:
        (a, b, c, d), (later_a, later_b, later_c, later_d) = earlier, later
        product = (
            later_a * a + later_b * c,
            later_a * b + later_b * d,
            later_c * a + later_d * c,
            later_c * b + later_d * d,
        )
        return tuple(entry / (product[2] + product[3]) for entry in product)

    # The last row has no link after it, so every product is a constant map. It is read at e = 1.
    a, b, c, d = compose_all(compose, (weights * c + d, weights * d, c, d), identity=(1, 0, 0, 1))
    return ((a + b) / (c + d))[::-1]


def compose_all(compose: Callable[[Map, Map], Map], maps: Map, identity: tuple[float, ...]) -> Map:
    """Compose each row's map with all before it, by doubling. It has half the depth of `lax.associative_scan`."""
    distance = 1
    while distance < len(maps[0]):
        earlier = tuple(_delayed(part, distance, fill) for part, fill in zip(maps, identity, strict=True))
        maps, distance = compose(earlier, maps), 2 * distance
    return maps


def _delayed(values: Array, rows: int, fill: float) -> Array:
    return jnp.pad(values[:-rows], [(rows, 0), *[(0, 0)] * (values.ndim - 1)], constant_values=fill)


def _row(values: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(values, k, allow_negative_indices=False)


def _set(values: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, row, k, 0, allow_negative_indices=False)
