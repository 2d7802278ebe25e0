"""What the five public types of data have in common."""

import numpy as np
from numpy.typing import ArrayLike

from jaxpp.data.arguments import Region
from jaxpp.data.line_data import LineData
from jaxpp.data.point_data import PointData
from jaxpp.data.values import as_column, as_numbers


class Dataset:
    """A public type checks what a user passes, and shows it back. The other packages work on its `_data`."""

    _data: LineData | PointData

    @property
    def replicates(self) -> int:
        """How many runs the data pool."""
        return self._data.replicates  # type: ignore[return-value]

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._data.describe()})"


class LineDataset(Dataset):
    """Data over time."""

    _data: LineData

    @property
    def window(self) -> Region:
        """`(start, end)`, or a sorted list of such if the window has several parts."""
        parts = [tuple(self._data.timeline.clock.write(row).tolist()) for row in self._data.intervals]
        return parts[0] if len(parts) == 1 else parts

    @property
    def period(self) -> float | None:
        """The period in the unit of time, or None."""
        return self._data.period

    @property
    def unit(self) -> str | None:
        """The unit of time, or None if the times are numbers."""
        return self._data.unit

    def histogram(self, edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's count and exposure, for increasing `edges` that cover the unit interval.

        The unit interval stands for the window from first start to last end, or for one period. A level of
        `model.intensity` times a bin's exposure is its expected count. Bins are closed on the left, the last on both
        sides. An event that ends a part of the window counts in the bin that was being observed. Events whose
        times were rounded are spread over the interval that each time stands for.
        """
        return self._data.histogram(as_column(as_numbers(edges, "edges"), "edges"))
