"""Events that are known only by their counts in intervals, which for a panel may overlap.

A count c in the interval I has the likelihood (integral of the intensity over I)^c, beside the exposure's factor that
all data have. The samplers propose as if the events were at likely times, and accept against this.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.event_data import EventData
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.errors import DataError
from jaxpp.numerics.arrays import capacity_for, padded_leaf

_MOST_EVENTS = 10_000_000
_EM_STEPS = 12  # So few leave the estimate smooth.


class Intervals(NamedTuple):
    """Those that hold events, on the domain rescaled to length 1. Padding has no events."""

    lower: Array  # (intervals,)
    upper: Array  # (intervals,) On a circle, it passes 1 where an interval wraps round.
    counts: Array  # (intervals,)

    @classmethod
    def of(cls, data: LineData, span: np.ndarray) -> "Intervals":
        """Pool the intervals that have the same ends. `span` has the domain's ends on the window's unit interval."""
        if len(data) > _MOST_EVENTS:
            raise DataError(
                f"VoronoiSteps takes counts that add up to at most {_MOST_EVENTS:,}, and these have {len(data):,}. "
                "Use GammaChain."
            )
        if isinstance(data, SubjectData):
            ends, counts = data.timeline.position(np.column_stack([data.entry, data.exit])), data.tally
        else:
            assert isinstance(data, EventData)
            ends, counts = np.column_stack([data.counted.lower, data.counted.upper]), data.counted.counts
        distinct, which = np.unique((ends[counts > 0] - span[0]) / (span[1] - span[0]), axis=0, return_inverse=True)
        columns = *distinct.T, np.bincount(which.ravel(), counts[counts > 0], len(distinct)).astype(float)
        return cls(*(padded_leaf(each, capacity_for(len(distinct))) for each in columns))

    def likely_times(self, data: LineData, span: np.ndarray) -> np.ndarray:
        """Return the sorted times that stand in for the events when a move is proposed.

        Each count is shared among the stretches between all the ends, at first by their lengths. A panel's overlapping
        intervals say more, so there some steps of EM then share it by the estimated rate.
        """
        lower, upper, counts = (np.asarray(each)[np.asarray(self.counts) > 0] for each in self)
        if not len(counts):
            return np.empty(0)
        knots, ends = np.unique([lower, upper], return_inverse=True)
        (first, last), widths = ends.reshape(2, -1), np.diff(knots)

        def shared_out(masses: np.ndarray) -> np.ndarray:
            running = np.append(0, np.cumsum(masses))
            each = counts / (running[last] - running[first])
            covering = np.cumsum(np.bincount(first, each, len(knots)) - np.bincount(last, each, len(knots)))
            return masses * np.maximum(covering[:-1], 0)

        expected = shared_out(widths)
        if isinstance(data, SubjectData):
            at_risk = data.exposure.over(span[0] + knots * (span[1] - span[0])) / widths
            for _ in range(_EM_STEPS):
                expected = shared_out(np.divide(expected, at_risk, out=0 * widths, where=at_risk > 0))
        times = np.interp(np.arange(len(data)) + 0.5, np.append(0, np.cumsum(expected)), knots)
        return times if data.period is None else np.sort(times % 1)

    def log_likelihood(self, starts: Array, widths: Array, levels: Array, *, closed: bool) -> Array:
        """Add up each count times the log of its interval's mean level, for cells with the axes (slot, chain)."""

        def length_before(ends: Array) -> Array:
            """(intervals, slots, chains) how much of each cell lies before each end, up to a constant."""
            offsets = ends[:, None, None] - starts
            turns = jnp.floor(offsets) if closed else 0
            return turns * widths + jnp.clip(offsets - turns, 0, widths)

        integrals = jnp.sum((length_before(self.upper) - length_before(self.lower)) * levels, axis=1)
        means = integrals / (self.upper - self.lower)[:, None]
        return jnp.sum(jnp.where(self.counts[:, None] > 0, self.counts[:, None] * jnp.log(means), 0), axis=0)
