"""Drawing a Poisson process by thinning. It runs on the host, where Poisson counts stay exact at any rate."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.data.values import as_count
from jaxpp.errors import DataError

Rate = Callable[[np.ndarray], np.ndarray]

_CELLS = 2048
_BLOCK = 1 << 20
_MOST_EVENTS = 10**9


def generator(seed: Any) -> np.random.Generator:
    """Make a NumPy generator from an integer or a JAX key."""
    if np.shape(seed) == () and "key" not in str(getattr(seed, "dtype", "")):
        return np.random.default_rng(as_count(seed, "seed", minimum=0))
    import jax  # Whoever passes a key has it loaded already.

    return np.random.default_rng(np.asarray(jax.random.key_data(seed)))


def refuse_too_many(expected: float) -> None:
    """Refuse to draw more events than memory is likely to hold."""
    if not expected <= _MOST_EVENTS:
        raise DataError(f"That intensity needs about {expected:.2g} events; the limit is {_MOST_EVENTS:,}.")


def thin_line(rate: Rate, intervals: np.ndarray, rng: np.random.Generator, ceiling: float | None = None) -> np.ndarray:
    """Return sorted event times in the (start, end) rows."""
    lengths = intervals[:, 1] - intervals[:, 0]
    counts = np.ceil(_CELLS * lengths / lengths.sum()).astype(int)
    cuts = [np.linspace(start, end, count + 1)[:, None] for (start, end), count in zip(intervals, counts, strict=True)]
    lower, upper = np.concatenate([cut[:-1] for cut in cuts]), np.concatenate([cut[1:] for cut in cuts])
    times = _thin(lambda points: rate(points[:, 0]), lower, upper, rng, ceiling)[:, 0]
    times.sort()
    return times


def even_cuts(low: np.ndarray, high: np.ndarray, cells: tuple[int, ...] | None = None) -> list[np.ndarray]:
    """Return the edges of so many equal cells along each axis of a box. The default suits a smooth rate."""
    cells = cells or (max(1, int((2 * _CELLS) ** (1 / len(low)) + 1e-9)),) * len(low)
    return [np.linspace(start, end, count + 1) for start, end, count in zip(low, high, cells, strict=False)]


def thin_box(rate: Rate, cuts: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Return a row for each point in a box. The rate is bounded separately in the cells between the `cuts`."""
    lower, upper = (
        np.array(list(itertools.product(*(each[part] for each in cuts)))) for part in (slice(-1), slice(1, None))
    )
    return _thin(rate, lower, upper, rng, None)


def _thin(
    rate: Rate, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator, ceiling: float | None
) -> np.ndarray:
    """Thin under a bound for each cell. If a candidate shows a bound too low, raise it and start again."""
    bound = _probe(rate, lower, upper) if ceiling is None else np.full(len(lower), ceiling)
    for _ in range(50):
        expected = bound * np.prod(upper - lower, axis=1)
        refuse_too_many(expected.sum())
        ends, kept, needed = np.cumsum(rng.poisson(expected)), [lower[:0]], bound.copy()
        for first in range(0, ends[-1], _BLOCK):
            cell = np.searchsorted(ends, np.arange(first, min(first + _BLOCK, ends[-1])), side="right")
            points = np.minimum(rng.uniform(lower[cell], upper[cell]), upper[cell])
            rates = rate(points)
            over = rates > bound[cell]
            np.maximum.at(needed, cell[over], 2 * rates[over])
            kept.append(points[rng.uniform(0, bound[cell]) < rates])
        if np.array_equal(needed, bound):
            return np.concatenate(kept)
        bound = needed
    raise DataError("The intensity seems to be unbounded. Leave the pole out of the window.")


def _probe(rate: Rate, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Probes stay just inside each cell, so a rate that is infinite at the window's very edge still works."""
    axes = lower.shape[1]
    along = np.linspace(1e-3, 1 - 1e-3, {1: 8, 2: 4, 3: 3}.get(axes, 2))
    probes = lower + (upper - lower) * np.array(list(itertools.product(along, repeat=axes)))[:, None]
    rates = rate(probes.swapaxes(0, 1).reshape(-1, axes))  # In order along a line, in case `rate` relies on that.
    return 1.25 * functools.reduce(np.maximum, rates.reshape(len(lower), -1).T)


def only_where(covers: Callable[[np.ndarray], np.ndarray], rate: Rate) -> Rate:
    """Return a rate that is 0 outside a window, and does not ask `rate` there."""

    def inside_only(places: np.ndarray) -> np.ndarray:
        rates, inside = np.zeros(len(places)), covers(places)
        if inside.any():
            rates[inside] = rate(places[inside])
        return rates

    return inside_only
