"""The stretch of time that a map is asked about."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.timeline import Pieces


class Span(NamedTuple):
    """Some time, as short cells on the unit interval. Each lies in a slice, within which the map stands still."""

    middles: np.ndarray
    lengths: np.ndarray
    slices: np.ndarray  # the number of each one's slice, from 0

    @classmethod
    def of(cls, pieces: Pieces, step: float, slices: int) -> "Span":
        """Cut it where the fit's own cells end."""
        ends = np.append(pieces.lower, pieces.upper)
        cuts = np.union1d(ends, step * np.arange(np.ceil(ends.min() / step), ends.max() / step))
        middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        inside = np.any((middles > pieces.lower[:, None]) & (middles < pieces.upper[:, None]), axis=0)
        middles, lengths = middles[inside & (lengths > 1e-12)], lengths[inside & (lengths > 1e-12)]
        return cls(
            middles, lengths, np.unique((np.clip(middles, 0, 1 - 1e-9) * slices).astype(int), return_inverse=True)[1]
        )

    @classmethod
    def instant(cls, position: float, length: float) -> "Span":
        """Take one moment to last so long."""
        return cls(np.array([position]), np.array([length]), np.zeros(1, int))

    @property
    def slice_times(self) -> np.ndarray:
        return np.bincount(self.slices, self.lengths * self.middles) / np.bincount(self.slices, self.lengths)
