"""New data: drawing it from a posterior, and scoring it under one."""

from typing import Any

import numpy as np

from jaxpp.data.events import Events
from jaxpp.data.simulate import generator, thin
from jaxpp.posterior.curve import Curve, check_comparable
from jaxpp.posterior.estimate import BLOCK_VALUES

_EVENT_BLOCK = 1 << 18


def simulate(curve: Curve, seed: Any) -> Events:
    """Pick one draw, and observe its process as the data was observed."""
    rng, data, line = generator(seed), curve.data, curve.line
    draw = curve.draws.one(int(rng.integers(curve.draws.size)))
    if data._counts is not None:
        edges = line.position(data._readings)
        return data._like(rng.poisson(data.replicates * draw.integral(np.stack([edges[:-1], edges[1:]], axis=1))[0]))

    def rate(readings: np.ndarray) -> np.ndarray:
        points, layout = curve.distinct(line.position(readings))
        return draw.intensity(points)[0, layout] / line.length

    # Probes along a long window could step over a peak that recurs in every period; the cycle's own grid cannot.
    ceiling = None
    if line.period is not None:
        points = curve.locate(None, "x")
        ceiling = float(draw.intensity(points)[0, data._exposure.over(curve.grid()) > 0].max() / line.length)
    return data._like(thin(rate, data._intervals, data.replicates, rng, ceiling))


def log_score(curve: Curve, new: Events) -> float:
    """Return the log of the posterior mean of the new data's likelihood."""
    from scipy.special import logsumexp

    check_comparable(curve.data, new)
    line, draws = curve.line, curve.draws

    def reread(readings: np.ndarray) -> np.ndarray:
        """Move readings from the new data's clock to the fitted one."""
        return line.clock.read(new._timeline.clock.write(readings.ravel()), "new_data").reshape(readings.shape)

    log_likelihood = -new.replicates * curve.total(line.pieces(reread(new._intervals)), "new_data's window")
    width = max(1, BLOCK_VALUES // draws.size)
    with np.errstate(divide="ignore"):
        if new._counts is not None:
            edges, used = reread(new._readings), np.flatnonzero(new._counts)
            for first in range(0, len(used), width):
                index = used[first : first + width]
                masses = curve.integrate(line.pieces(np.stack([edges[index], edges[index + 1]], axis=1)), len(index))
                log_likelihood += np.log(masses / np.diff(edges)[index]) @ new._counts[index]
        else:
            points, counts = _tally(
                curve, [reread(block) for block in np.array_split(new._readings, 1 + len(new) // _EVENT_BLOCK)]
            )
            for first in range(0, len(points), width):
                rates = draws.intensity(points[first : first + width]) / line.length
                log_likelihood += np.log(rates) @ counts[first : first + width]
    return float(logsumexp(log_likelihood) - np.log(draws.size))


def _tally(curve: Curve, blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Count the events at each position where the intensity must be evaluated."""
    parts = [curve.distinct(curve.line.position(block)) for block in blocks]
    points, which = np.unique(np.concatenate([points for points, _ in parts]), return_inverse=True)
    return points, np.bincount(which, np.concatenate([np.bincount(layout) for _, layout in parts]), len(points))
