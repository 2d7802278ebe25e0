"""Choosing bins. Every prior that smooths across its bins takes them from `edges_for`."""

import enum
from typing import Any

import numpy as np

from jaxpp.data.clock import holds_datetimes
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data, unwrap_for_one_curve
from jaxpp.data.line_data import LineData
from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.subject_data import PanelData
from jaxpp.data.timeline import TOLERANCE
from jaxpp.data.values import as_array, as_count, as_numbers
from jaxpp.errors import DataError
from jaxpp.models.panel_bins import panel_edges
from jaxpp.notes import Note
from jaxpp.numerics.priors import is_learned

MOST_BINS = 100_000
_MANY_EVENTS = 5000
_MOST_STEPS_A_BIN = 32  # Finer rounding than this cannot show in the bins' counts.
_DEFAULT_COUNTS = np.array([32, 48, 64, 96, 128, 192, 256, 320, 384, 512, 768, 1024])


Bins = int | str | tuple[float, ...] | None  # a count, the name of a rule, edges, or None for the default


class Cost(enum.Enum):
    """How the time of a sampler's step grows with the bins. The values are the most bins: by default, and at all."""

    LINEAR = 1024, MOST_BINS
    IN_TURN = 512, 16_384  # It passes through them one by one.
    PAIRS = 128, 2048  # It takes time for every pair of a bin and a subject, or of two bins.


def edges_for(bins: Bins, data: LineData, cost: Cost) -> np.ndarray:
    """Turn a checked `bins` into edges for a prior that smooths across them."""
    by_default, most = cost.value
    if cost is Cost.PAIRS and len(data) <= _MANY_EVENTS:
        by_default //= 2
    if bins is None and isinstance(data, PanelData | IntervalData):
        return panel_edges(data)
    edges = unit_edges(bins, data, min(fine_count(len(data)), by_default))
    if len(edges) - 1 > most and cost is Cost.PAIRS:
        raise ValueError(f"With covariates, a frailty or visits, bins may be at most {most:,}.")
    if len(edges) - 1 > most:
        raise ValueError(
            f"This model takes at most {most:,} bins, since each step passes through them one by one. Its curve is "
            "smooth, so a few hundred `bins` are nearly always enough. For finer detail use GammaChain."
        )
    if edges[0] > TOLERANCE or edges[-1] < 1 - TOLERANCE:
        raise DataError("The bins' edges must increase and cover the whole window or period.")
    return edges


def data_on_line(
    dataset: object, name: str, types: str = "Events, Survival, Recurrent or Panel", *, takes_intervals: bool = False
) -> LineData:
    """Unwrap data on a line, and refuse the rest. The model of this `name` takes these `types`."""
    data = unwrap_for_one_curve(dataset, name, takes_intervals=takes_intervals)
    if not isinstance(data, LineData):
        raise TypeError(f"{name} takes {types}, not {data.kind}. Use KernelMixture or LogGaussian.")
    return data


def events_on_line(dataset: object, name: str) -> LineData:
    """Unwrap data that are just events and exposure on a line, and refuse the rest."""
    data = data_on_line(dataset, name, "Events, Survival or Recurrent")
    refuse_regression(data, name)
    return data


def refuse_regression(data: Data, name: str) -> None:
    """Refuse what only the models with regression can fit."""
    if isinstance(data, PanelData):
        raise DataError(f"{name} cannot take Panel data, whose intervals overlap. Use {_with_regression(data)}.")
    refuse_covariates(data, name)


def refuse_covariates(data: Data, name: str) -> None:
    """Refuse data that have any."""
    if data.covariate_sets:
        raise DataError(f"{name} takes no covariates. Use {_with_regression(data)}, or leave them out.")


def _with_regression(data: Data) -> str:
    return "GammaChain, LogGaussian or KernelMixture" if isinstance(data, LineData) else "LogGaussian or KernelMixture"


def check_bins(bins: Any, words: tuple[str, ...]) -> Bins:
    """Return None, one of `words`, a count, or a tuple of edges."""
    if bins is None or (isinstance(bins, str) and bins in words):
        return bins
    if isinstance(bins, str) or is_learned(bins):
        raise ValueError(
            f"bins must be a count, a list of edges, None or {' or '.join(map(repr, words))}; not {bins!r}. "
            "Only IndependentGamma takes a prior on the bin count."
        )
    array = as_array(bins, "bins")
    if array.ndim == 0:
        checked: int | tuple[float, ...] = as_count(bins, "bins")
    else:
        checked = tuple(bins) if holds_datetimes(bins, "bins") else tuple(as_numbers(array, "bins").tolist())
        if array.ndim > 1 or len(array) < 2 or (isinstance(checked[0], float) and np.any(np.diff(checked) <= 0)):
            raise ValueError("bins must be a flat list of at least two edges that increase.")
    if (checked if isinstance(checked, int) else len(checked) - 1) > MOST_BINS:
        raise ValueError(f"bins may be at most {MOST_BINS:,}.")
    return checked


def check_bins_or_cells(bins: Any, words: tuple[str, ...]) -> Bins:
    """Also accept two counts of cells for a map. Only the data can tell those from the edges of one bin."""
    if isinstance(bins, tuple | list | np.ndarray) and np.shape(bins) == (2,) and np.asarray(bins).dtype.kind in "iuf":
        first, second = as_numbers(bins, "bins").tolist()
        if first >= second >= 1 and first % 1 == second % 1 == 0:
            return first, second
    return check_bins(bins, words)


def unit_edges(bins: Bins, data: LineData, default: int) -> np.ndarray:
    """Turn a checked `bins` into edges on the unit interval. None gives about `default` bins."""
    if isinstance(bins, int):
        return np.linspace(0, 1, bins + 1)
    if isinstance(bins, tuple):
        edges = data.timeline.locate(list(bins), "bins", fold=False)
        if data.period is not None and np.abs(edges[[0, -1]] - [0, 1]).max() > TOLERANCE:
            raise DataError(f"On a circle, the bins' edges are phases that run from 0 to the period, {data.period:g}.")
        return edges
    count = paper_rule(len(data)) if bins == "rule" else default
    if isinstance(data, EventData) and data.counts is not None:
        return merged_edges(data.counted.finest_edges(), count if bins == "rule" else int(_DEFAULT_COUNTS[-1]))
    if bins == "rule":
        return np.linspace(0, 1, count + 1)
    return _default_edges(data, count)


def follow_events(edges: np.ndarray) -> bool:
    """Whether default edges were made finer where the events crowd together."""
    widths = np.diff(edges)
    return bool(widths.max() > 3 * np.median(widths))


def notes_on(bins: object, data: Data, edges: np.ndarray) -> tuple[Note, ...]:
    """Say so if default bins follow the events."""
    if bins is not None or not isinstance(data, LineData) or data.counts is not None or not follow_events(edges):
        return ()
    widths = np.diff(edges) * data.timeline.length
    return (Note(f"The bins follow the events, and are from {widths.min():.3g} to {widths.max():.3g} wide."),)


def paper_rule(events: int) -> int:
    """Rule (14) of Gugushvili et al.: a quarter of the events to the nearest integer, from 1 to 50."""
    return int(np.clip((events + 2) // 4, 1, 50))


def fine_count(events: int) -> int:
    """Bins for a prior that smooths across them: a quarter of the events or six times their root, rounded up a list."""
    index = np.searchsorted(_DEFAULT_COUNTS, max(events / 4, 6 * events**0.5))
    return int(_DEFAULT_COUNTS[min(index, len(_DEFAULT_COUNTS) - 1)])


def merged_edges(edges: np.ndarray, most: int) -> np.ndarray:
    """Merge neighbouring intervals, equally many at a time, until at most `most` are left."""
    return np.append(edges[: -1 : -(-(len(edges) - 1) // most)], edges[-1])


def _default_edges(data: LineData, count: int) -> np.ndarray:
    """Bins are equal unless the events crowd into a few of them. Those of rounded times hold whole steps."""
    occupied, rounding = data.occupied, data.rounding
    edges = np.linspace(0, 1, count + 1)
    if rounding is not None and rounding.step >= 1 / (_MOST_STEPS_A_BIN * count):
        steps = occupied.whole_steps(rounding.step)
        if len(steps) <= count + 1:
            return steps
        edges = merged_edges(steps, count)
    return occupied.halve_fullest(merged_edges(edges, count // 4), count) if occupied.crowd(count) else edges


def evidence_rate(shape: float, counts: np.ndarray, exposure: np.ndarray) -> float:
    """Solve equation (7) for the gamma rate that makes the prior mean equal the average posterior mean.

    With no events it has no solution, so one event is spread over the window instead.
    """
    counts = counts if counts.any() else exposure / exposure.sum()
    counts, exposure = counts[exposure > 0], exposure[exposure > 0]
    even = shape * exposure.sum() / counts.sum()
    if np.ptp(exposure) <= 1e-9 * exposure.max():
        return float(even)
    from scipy.optimize import brentq

    def excess(log_rate: float) -> float:
        rate = np.exp(log_rate)
        return float(np.sum((counts * rate - shape * exposure) / (exposure + rate)))

    return float(np.exp(brentq(excess, np.log(even) - 60, np.log(even) + 60, xtol=1e-14)))


def defaults_from(anchor: Data | None, data: LineData) -> LineData:
    """Return the data that a model's defaults scale to."""
    return anchor if isinstance(anchor, LineData) else data
