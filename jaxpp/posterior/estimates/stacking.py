"""Joining estimates of one shape along a new first axis."""

import functools

import numpy as np
import pandas as pd

from jaxpp.posterior.estimates.estimate import Estimate, RaoBlackwellisedEstimate


def stack(estimates: list[Estimate]) -> Estimate:
    """The new axis is labelled `row`."""
    first, width = estimates[0], max(estimates[0]._columns, 1)

    def joined(parts: list[Estimate], columns: slice) -> np.ndarray:
        rows = range(columns.start // width, -(-columns.stop // width))
        slices = [slice(max(columns.start - row * width, 0), min(columns.stop - row * width, width)) for row in rows]
        return np.hstack([parts[row]._evaluate(part) for row, part in zip(rows, slices, strict=True)])

    layout = np.stack([first._layout + row * width for row in range(len(estimates))])
    labels = None
    if first._labels is not None:
        labels = pd.concat(
            [pd.Series(0, first._labels)] * len(estimates), keys=range(len(estimates)), names=["row"]
        ).index

    def of(parts: list[Estimate]) -> Estimate:
        evaluate = functools.partial(joined, parts)
        return Estimate(
            evaluate,
            first._sample_shape,
            layout,
            labels,
            fit=first._fit,
            support=first._support,
            light_tailed=first._light_tailed,
            block_values=first._block_values,
        )

    means = [each._means for each in estimates if isinstance(each, RaoBlackwellisedEstimate)]
    return RaoBlackwellisedEstimate(functools.partial(joined, estimates), of(means)) if means else of(estimates)
