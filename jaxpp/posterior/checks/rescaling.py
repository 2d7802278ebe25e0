"""The check on a line, by time rescaling."""

import functools

import numpy as np

from jaxpp.data.event_data import EventData
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.posterior.checks import compensator
from jaxpp.posterior.checks.result import Picture, Predictive, dispersion
from jaxpp.posterior.plots.checks import draw_counts, draw_rescaled, draw_running_excess
from jaxpp.posterior.views.draws import Draws

_DRAWS, _REPLICATES = 128, 2000
_LARGEST_REPLICATE = 1000  # events, by which the scaled statistics have reached their limit
_SHARES = np.linspace(0, 1, 201)


def check_line(data: LineData, draws: Draws, rng: np.random.Generator) -> Predictive:
    """Under the model, rescaled events are uniform, the waits between them exponential, and their number Poisson."""
    few = draws.spread(int(np.clip(2e7 // max(len(data.readings), 1), 8, _DRAWS)))
    if isinstance(data, SubjectData):
        rescaled = compensator.of_subjects(data, few, rng)
    else:
        assert isinstance(data, EventData)
        rescaled = compensator.of_events(data, few, rng)
    if data.counts is not None:
        # The rescaled lengths of subjects hold their frailties already.
        laws = [Poisson() if isinstance(data, SubjectData) else few.one(index).likelihood for index in range(few.size)]
        return _check_counts(data, list(rescaled), laws, rng)
    count, observed, curves = len(data), [], []
    for total, in_time, by_subject in rescaled:
        samples = in_time, _waits(by_subject)
        observed.append([_stray(count, total), *map(_distance, samples)])
        curves.append([_residual(each) for each in samples])
    uniform = np.sort(rng.random((_REPLICATES, min(count, _LARGEST_REPLICATE))), axis=1)
    samples, typical = (uniform, _waits(uniform)), max(count, 1)
    replicated = np.stack([_stray(rng.poisson(typical, _REPLICATES), typical), *map(_distance, samples)], axis=1)
    allowed = np.array([[_residual(row) for row in each[:400]] for each in samples])
    panels = [
        Picture(name, functools.partial(draw_rescaled, name, _SHARES, np.array(curves)[:, index], allowed[index]))
        for index, name in enumerate(("trend", "waits"))
    ]
    return Predictive("time rescaling", ("total", "trend", "waits"), np.array(observed), replicated[None], panels)


def _stray(count: float | np.ndarray, expected: float) -> np.ndarray:
    return np.abs(count - expected) / np.sqrt(expected + 1)


def _waits(shares: np.ndarray) -> np.ndarray:
    """Sort the waits, as probabilities under their own distribution, so that they too should be uniform."""
    waits = np.clip(np.diff(shares, prepend=0, append=1), 0, 1)
    return np.sort(1 - (1 - waits) ** shares.shape[-1])


def _distance(ordered: np.ndarray) -> np.ndarray:
    """Kolmogorov's distance from the uniform, times the root of the size."""
    size = ordered.shape[-1]
    return size**0.5 * np.abs(ordered - (np.arange(size) + 0.5) / max(size, 1)).max(axis=-1, initial=0)


def _residual(ordered: np.ndarray) -> np.ndarray:
    return (np.searchsorted(ordered, _SHARES, "right") - len(ordered) * _SHARES) / max(len(ordered), 1) ** 0.5


def _check_counts(
    data: EventData | SubjectData,
    rescaled: list[compensator.Rescaled],
    laws: list[Likelihood],
    rng: np.random.Generator,
) -> Predictive:
    """With the times unknown, an interval's count follows each draw's likelihood around its rescaled length."""
    if isinstance(data, SubjectData):
        order = np.argsort(data.entry + data.exit, kind="stable")
        counts, owners = data.tally[order], data.subject[order]
    else:
        order = np.flatnonzero(data.counted.weights)
        counts, owners = data.counted.counts[order], None

    def measure(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
        excess, total = np.cumsum(counts - expected, axis=-1), expected.sum()
        parts = [_stray(counts.sum(axis=-1), total), np.abs(excess).max(axis=-1), dispersion(counts, expected)]
        if owners is not None:
            parts.append(
                dispersion(np.array([np.bincount(owners, row) for row in counts]), np.bincount(owners, expected))
            )
        return np.stack(parts, axis=-1)

    expected = np.array([each.in_time[order] for each in rescaled])
    used = expected[: max(8, 10**6 // len(counts))]
    new = [law.simulate(rng, np.tile(row, (32, 1))) for law, row in zip(laws, used, strict=False)]
    pairs = list(zip(new, expected, strict=False))
    observed = np.concatenate([measure(counts[None], row) for _, row in pairs])
    names = ("total", "trend", "counts", "subjects")[: 3 if owners is None else 4]
    allowed = np.array([np.cumsum(each[:4] - row, axis=1) for each, row in pairs]).reshape(-1, len(counts))
    panels = (
        Picture("trend", functools.partial(draw_running_excess, counts, expected.mean(axis=0), allowed)),
        Picture("counts", functools.partial(draw_counts, counts, expected.mean(axis=0))),
    )
    return Predictive("time rescaling", names, observed, np.array([measure(*pair) for pair in pairs]), panels)
