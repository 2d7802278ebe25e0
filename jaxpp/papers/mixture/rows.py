"""Laying the events out for the samplers, on the host."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.subject_data import SubjectData
from jaxpp.numerics.arrays import as_leaf, padded_leaf
from jaxpp.papers.mixture.likelihood.event_rows import EventRows, Places, Spans
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers.allocate import Layout, tiles_for

_MOST_LABELLED = 6  # events a row, beyond which one multinomial draw costs less than a label for each


class LaidOut(NamedTuple):
    rows: EventRows
    layout: Layout
    source: np.ndarray  # which of the observed rows each one is


def lay_out(observed: Observed, *, bundled: bool | None, proportional: bool) -> LaidOut:
    """Sort the rows along the longest axis, and pad them.

    Counts are `bundled` by interval, by default if they are large. Otherwise each event gets a row of its own. A kernel
    that takes covariates finds them after the coordinates.
    """
    axis, attached = int(np.argmax(observed.length)), np.empty((len(observed.counts), 0))
    if not proportional and isinstance(observed.data, SubjectData):
        attached = observed.data.design[observed.source]
    ends = [np.hstack([side, attached]) for side in (observed.lower, observed.upper) if side is not None]
    source = np.lexsort([*np.hstack(ends).T, observed.middles[:, axis]])
    counts = observed.counts[source]
    firsts = np.flatnonzero(np.any(np.diff(np.hstack(ends)[source], axis=0, prepend=np.nan) != 0, axis=1))
    bundled = len(ends) > 1 and (counts.sum() > _MOST_LABELLED * len(firsts) if bundled is None else bundled)
    source = source[firsts] if bundled else np.repeat(source, counts.astype(int))
    room = int(np.prod(tiles_for(len(source))))
    padded_counts = padded_leaf(
        np.add.reduceat(counts, firsts) if bundled and len(firsts) else np.ones(len(source)), room
    )
    padded = [
        side[source.take(np.arange(room), mode="clip")].T if len(source) else np.zeros((side.shape[1], room))
        for side in ends
    ]
    rows = (
        Places(as_leaf(padded[0]), padded_counts)
        if len(ends) == 1
        else Spans(as_leaf(padded[0]), as_leaf(padded[1]), padded_counts)
    )
    return LaidOut(rows, Layout(axis, bool(bundled)), source)
