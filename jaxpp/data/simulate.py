"""Simulating a Poisson process. It runs on the host, where Poisson counts stay exact at any rate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.data.events import Events
from jaxpp.data.values import as_count
from jaxpp.errors import DataError

_CELLS, _PROBES = 2048, 8
_BLOCK = 1 << 20
_MOST_EVENTS = 10**9


def generator(seed: Any) -> np.random.Generator:
    """Make a NumPy generator from an integer or a JAX key."""
    if np.shape(seed) == () and "key" not in str(getattr(seed, "dtype", "")):
        as_count(seed, "seed", minimum=0)
        return np.random.default_rng(int(seed))
    import jax  # Whoever passes a key has it loaded already.

    return np.random.default_rng(np.asarray(jax.random.key_data(seed)))


def simulate(intensity: Any, window: Any, *, replicates: int = 1, seed: Any = 0, unit: str = "day") -> Events:
    """Draw events from a Poisson process.

    Args:
        intensity: A constant rate, or a function from an array of times to their rates. With a window of datetimes
            it gets a `DatetimeIndex`, and rates are per `unit`.
        window: `(start, end)`, or a list of such.
        replicates: How many independent runs to pool.
        seed: An integer or a JAX key.
        unit: The unit of time, for a window of datetimes.

    The method is thinning, under bounds found by probing 16,384 times. A peak narrower than their spacing can be
    missed; simulate it in a window of its own.
    """
    empty = Events([], window, replicates=replicates, unit=unit)

    def rate(readings: np.ndarray) -> np.ndarray:
        times = empty._timeline.clock.write(readings)
        return _checked(_call(intensity, times) if callable(intensity) else intensity, times)

    return empty._like(thin(rate, empty._intervals, empty.replicates, generator(seed)))


def thin(
    rate: Callable[[np.ndarray], np.ndarray],
    intervals: np.ndarray,
    replicates: int,
    rng: np.random.Generator,
    ceiling: float | None = None,
) -> np.ndarray:
    """Return sorted event times. If a candidate shows a bound too low, raise it and start again."""
    lengths = intervals[:, 1] - intervals[:, 0]
    cuts = [
        np.linspace(row[0], row[1], 1 + int(np.ceil(_CELLS * share)))
        for row, share in zip(intervals, lengths / lengths.sum(), strict=True)
    ]
    lower, upper = np.concatenate([cut[:-1] for cut in cuts]), np.concatenate([cut[1:] for cut in cuts])
    if ceiling is None:
        # Probes stay just inside each cell, so a rate that is infinite at the window's very end still works.
        probes = lower[:, None] + (upper - lower)[:, None] * np.linspace(1e-3, 1 - 1e-3, _PROBES)
        bound = 1.25 * rate(probes.ravel()).reshape(probes.shape).max(axis=1)
    else:
        bound = np.full(len(lower), ceiling)
    for _ in range(50):
        expected = replicates * bound * (upper - lower)
        if not expected.sum() <= _MOST_EVENTS:
            raise DataError(f"That intensity needs about {expected.sum():.2g} events; the limit is {_MOST_EVENTS:,}.")
        ends, kept, needed = np.cumsum(rng.poisson(expected)), [np.empty(0)], bound.copy()
        for first in range(0, ends[-1], _BLOCK):
            cell = np.searchsorted(ends, np.arange(first, min(first + _BLOCK, ends[-1])), side="right")
            times = np.minimum(rng.uniform(lower[cell], upper[cell]), upper[cell])
            rates = rate(times)
            over = rates > bound[cell]
            np.maximum.at(needed, cell[over], 2 * rates[over])
            kept.append(times[rng.uniform(0, bound[cell]) < rates])
        if np.array_equal(needed, bound):
            events = np.concatenate(kept)
            events.sort()
            return events
        bound = needed
    raise DataError("The intensity seems to be unbounded. Leave the pole out of the window.")


def _call(function: Callable[[Any], Any], times: Any) -> Any:
    try:
        return function(times)
    except (TypeError, ValueError, AttributeError):  # Written for one time, with `math` or `if`.
        return [function(time) for time in times]


def _checked(values: Any, times: Any) -> np.ndarray:
    rates = np.asarray(values)
    if rates.dtype.kind not in "iufb" or rates.shape not in ((), (len(times),)):
        raise DataError("intensity must be a number, or a function that returns one number for each time.")
    rates = np.broadcast_to(rates.astype(np.float64), len(times))
    for index in np.flatnonzero(~np.isfinite(rates) | (rates < 0))[:1]:
        raise DataError(f"The intensity must be finite and not negative, but is {rates[index]} at {times[index]}.")
    return rates
