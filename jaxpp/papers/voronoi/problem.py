"""From data and a prior to the Voronoi samplers' problem."""

import zlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.data.arguments import Intensity
from jaxpp.data.functions import evaluate
from jaxpp.data.line_data import LineData
from jaxpp.data.timeline import TOLERANCE
from jaxpp.hyperparameters import Start, free_coordinates, starting_point
from jaxpp.models.level import LevelPrior
from jaxpp.numerics.arrays import as_leaf, pad_for_search
from jaxpp.numerics.arrivals import Watched
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.priors import Hyperparameter, Normal, ShiftedLogNormal, constrain, is_learned
from jaxpp.papers.voronoi.capacity import for_any_events
from jaxpp.papers.voronoi.cells import Exposure, Problem
from jaxpp.papers.voronoi.counted import Intervals

_TREND_POINTS = 4097


class _Starts(NamedTuple):
    cells: Start
    mean: Start
    dependence: Start
    variance: Start


class Prior(NamedTuple):
    """A prior with its defaults resolved."""

    hyperparameters: tuple[Hyperparameter, ...]  # cells, mean, dependence, variance
    trend: np.ndarray  # () or (points,): added to the mean, to give the log intensity on the rescaled domain
    starts: _Starts


def resolve_prior(
    like: LineData,
    span: np.ndarray,
    level: LevelPrior,
    cells: Hyperparameter | None,
    mean: Hyperparameter | Intensity | None,
    dependence: Hyperparameter,
    variance: Hyperparameter | None,
) -> Prior:
    """Scale the defaults to the data `like`. `span` has the domain's ends on the window's unit interval."""
    low, high = span
    log_length = np.log(like.timeline.length * (high - low))
    log_exposure = np.log(like.timeline.length * like.exposure.over(np.array([0.0, 1.0]))[0])
    log_average = np.log(max(len(like), 1)) - log_exposure
    trend, many = log_length, max(5, len(like) ** (1 / 3))
    if not is_learned(mean) and callable(mean):
        places = like.timeline.label(np.linspace(low, high, _TREND_POINTS))
        mean, trend = 0.0, log_length + evaluate(mean, places, "mean", signed=True)
    if mean is None:
        mean = Normal(level.mean - log_exposure, level.sd) if level.sd else level.mean - log_exposure
    cells = ShiftedLogNormal(np.log(many), 0.75) if cells is None else cells
    variance = ShiftedLogNormal(np.log(0.05), 1.25) if variance is None else variance
    starts = _Starts(
        starting_point(cells, many),
        starting_point(mean, log_average, signed=True),
        starting_point(dependence, 0.9),
        starting_point(variance, 0.05),
    )
    return Prior((cells, mean, dependence, variance), trend, starts)


def build(data: LineData, span: np.ndarray, prior: Prior, capacity: int | None) -> Problem:
    """Rescale the data to the domain. A `capacity` of None is chosen here."""
    (low, high), starts = span, prior.starts
    counted = None if data.counts is None else Intervals.of(data, span)
    times = (data.ordered() - low) / (high - low) if counted is None else counted.likely_times(data, span)
    knots, heights = (data.exposure.knots - low) / (high - low), data.exposure.heights
    running = np.append(0, np.cumsum(heights * np.diff(knots)))
    most_cells = starts.cells.value * (2 if is_learned(prior.hyperparameters[0]) else 1)
    precision = (1 - starts.dependence.value) / starts.variance.value
    return Problem(
        room=as_leaf(np.zeros(capacity or for_any_events(most_cells, len(times)))),
        likely_cells=as_leaf(np.float64(most_cells)),
        times=as_leaf(pad_for_search(times, _room_for(len(times)))),
        events=as_leaf(np.float64(len(times))),
        exposure=_exposure(knots, running, heights),
        fingerprint=as_leaf(np.int32(zlib.crc32(np.concatenate([knots, running]).data, zlib.crc32(times.data)) >> 1)),
        typical=as_leaf(
            _typical_rate(len(times), running[-1], starts.mean.value + float(np.mean(prior.trend)), precision)
        ),
        prior=prior.hyperparameters,
        trend=as_leaf(prior.trend),
        start=as_leaf(free_coordinates(*starts)),
        span=as_leaf(span),
        closed=None if data.period is None else (),
        watched=Watched.of(*data.exposure) if counted is None else None,
        counted=counted,
    )


def with_times(problem: Problem, times: Array, events: Array) -> Problem:
    """Take on other events, whose padded `times` are on the window's unit interval. Pure."""
    (low, high), start = problem.span, problem.start
    if is_learned(problem.prior[1]):  # The mean's chains start near the data's log rate.
        start = start.at[int(is_learned(problem.prior[0]))].add(
            jnp.log(jnp.maximum(events, 1) / jnp.maximum(problem.events, 1))
        )
    fingerprint = lax.bitcast_convert_type(times.astype(jnp.float32), jnp.int32).sum(dtype=jnp.int32)
    return with_typical_rate(
        problem._replace(times=(times - low) / (high - low), events=events, fingerprint=fingerprint, start=start)
    )


def with_typical_rate(problem: Problem) -> Problem:
    """Renew it, after the events or the prior have changed. Pure."""
    (_, mean, dependence, variance), _ = constrain(problem.prior, problem.start)
    exposure = problem.exposure.running[-1] if isinstance(problem.exposure, Exposure) else problem.exposure
    return problem._replace(
        typical=_typical_rate(problem.events, exposure, mean + jnp.mean(problem.trend), (1 - dependence) / variance)
    )


def with_exposure_table(problem: Problem) -> Problem:
    """Hold even a constant exposure as a table, as other data sets' must be held."""
    if isinstance(problem.exposure, Exposure):
        return problem
    height = float(problem.exposure)
    return problem._replace(exposure=_table(np.array([0.0, 1.0]), np.array([0, height]), np.array([height])))


def _exposure(knots: np.ndarray, running: np.ndarray, heights: np.ndarray) -> Exposure | Array:
    """A number if it is constant over the domain, and else a table."""
    if len(heights) == 1 and knots[0] <= TOLERANCE and knots[-1] >= 1 - TOLERANCE:
        return heights[0]
    return _table(knots, running, heights)


def _table(knots: np.ndarray, running: np.ndarray, heights: np.ndarray) -> Exposure:
    columns = zip(([-1, *knots], [0, *running], [0, *heights, 0]), (np.inf, running[-1], 0), strict=True)
    return Exposure(*(as_leaf(pad_for_search(np.array(values, float), 8, fill)) for values, fill in columns))


def _room_for(events: int) -> int:
    """Return twice the power of two above the events, which leaves room for those of `resimulate`.

    All data sets of under 256 events get one size, so that users can stack their problems.
    """
    return 2 * max(256, 1 << events.bit_length())


def _typical_rate(events: AnyArray, exposure: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
    """Return the mode of one constant level, within what float32 can hold beside the data's own rate.

    The expected count there is `precision` times exp(u), where exp(u) + u = z. Newton's method finds u from above.
    """
    xp = namespace(events, mean)
    z = events / precision + mean + xp.log(exposure / precision)
    u = xp.minimum(z, xp.log(xp.maximum(z, 1)))
    for _ in range(6):
        u -= (xp.exp(u) + u - z) / (xp.exp(u) + 1)
    return xp.clip(precision * xp.exp(u), 1e-20, 1e20) / exposure
