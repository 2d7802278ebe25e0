"""What the public types of data have in common."""

from html import escape

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpp.data.arguments import Region
from jaxpp.data.line_data import LineData
from jaxpp.data.point_data import PointData
from jaxpp.data.values import as_column, as_numbers
from jaxpp.notes import Kind, as_html, texts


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

    def _repr_html_(self) -> str:
        """In a notebook, show how the data were read, and their first rows."""
        heading = f"<p><b>{type(self).__name__}</b>: {escape(self._data.describe())}</p>"
        return heading + self._first_rows(5).to_html(border=0) + as_html(texts(self._data.notes(), Kind.REMARK))

    def _first_rows(self, count: int) -> pd.DataFrame:
        raise NotImplementedError


class LineDataset(Dataset):
    """Data over time."""

    _data: LineData

    @property
    def window(self) -> Region:
        """`(start, end)`, or a sorted list of such if the window has several parts."""
        return self._data.window

    @property
    def period(self) -> float | None:
        """The period in the unit of time, or None."""
        return self._data.period

    @property
    def unit(self) -> str | None:
        """The unit of time, or None if the times are numbers."""
        return self._data.unit

    def histogram(self, edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Count the events and add up the exposure in bins, for the `prepare` of a model of your own.

        The unit interval stands for the window from its first start to its last end, or for one period. Bins are closed
        on the left, and the last on both sides. An event that ends a part of the window counts in the bin that was
        being observed. Events whose times were rounded are spread over the interval that each time stands for.

        Args:
            edges: An increasing array of shape `(bins + 1,)` that covers the unit interval.

        Returns:
            `(counts, exposure)`, each of shape `(bins,)`. A level of `model.intensity` times a bin's exposure is its
            expected count.

        Example:
            >>> pp.Events([1, 2, 6], (0, 10), replicates=4).histogram([0, 0.5, 1])
            (array([2., 1.]), array([2., 2.]))
        """
        return self._data.histogram(as_column(as_numbers(edges, "edges"), "edges"))
