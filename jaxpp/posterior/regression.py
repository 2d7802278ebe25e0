"""Draws and estimates for given covariates, and the table of coefficients."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.posterior.draws import Draws, Variant
from jaxpp.posterior.estimate import AveragedEstimate, Estimate
from jaxpp.posterior.regions import Regions
from jaxpp.posterior.summary import tabulate
from jaxpp.posterior.view import View


class Effects:
    """Evaluates draws at covariates `z`: one row for all the places, or one for each."""

    def __init__(self, data: Any, draws: Draws) -> None:
        self.draws, self.mean = draws, np.concatenate([np.empty(0), *(part.mean for part in data._parts)])
        self.proportional = not len(self.mean) or draws.problem.regression.proportional
        self._last: tuple[Any, Any] = (None, None)

    @functools.cached_property
    def theta(self) -> np.ndarray:
        """(draws, coefficients)."""
        return self.draws.gather("_theta") if len(self.mean) else np.empty((self.draws.size, 0))

    def ratio(self, z: np.ndarray) -> np.ndarray:
        """Return each draw's relative risks."""
        return np.exp(self.theta @ np.atleast_2d(z - self.mean).T)

    def evaluate(self, method: str, points: np.ndarray, z: np.ndarray, variant: Variant = None) -> np.ndarray:
        """Apply the draws' `intensity` to positions, or `integral` to intervals."""
        if not self.proportional:
            attached = np.broadcast_to(
                np.reshape(z, (-1, *[1] * (points.ndim - 1), len(self.mean))), (*points.shape, len(self.mean))
            )
            return getattr(self.draws, method)(np.concatenate([points[..., None], attached], axis=-1), variant)
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        key, values = self._last  # Successive rows of covariates ask about the same places.
        if key != (wanted := (method, variant, distinct.tobytes())):
            self._last = (wanted, values := getattr(self.draws, method)(distinct, variant))
        return values[:, which] * self.ratio(z)


class Conditioned(Draws):
    """The draws on a line for one subject's covariates."""

    def __init__(self, effects: Effects, z: np.ndarray) -> None:
        vars(self).update(vars(effects.draws))
        self._effects, self._z = effects, z

    def intensity(self, positions: np.ndarray, variant: Variant = None) -> np.ndarray:
        return self._effects.evaluate("intensity", positions, self._z, variant)

    def integral(self, intervals: np.ndarray, variant: Variant = None) -> np.ndarray:
        return self._effects.evaluate("integral", intervals, self._z, variant)


class Stacked(View):
    """The views for several rows of covariates. Their estimates gain a first axis."""

    def __init__(self, views: list[Any]) -> None:
        self.views, self.data, self.reader = views, views[0].data, views[0].reader

    def rate(self, x: Any, *, normalised: bool = False) -> Estimate:
        return _stack([view.rate(x, normalised=normalised) for view in self.views])

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        return _stack([view.mass(regions, survival=survival) for view in self.views])

    def plot(self, ax: Any, color: Any, kind: str) -> Any:
        raise ValueError(
            "A plot is for one row of covariates. To compare several, pass the same `ax` and other colours."
        )


def one_or_stacked(views: list[Any]) -> View:
    """One row of covariates gives estimates in the shape of the query."""
    if not views:
        raise ValueError("covariates has no rows.")
    return views[0] if len(views) == 1 else Stacked(views)


def coefficient_names(data: Any, count: int) -> pd.Index:
    """A user's kernel may have another number of coefficients than there are covariates."""
    names = [name for part in data._parts for name in part.coding.names]
    return pd.Index(names if len(names) == count else [f"theta[{index}]" for index in range(count)], name="covariate")


def coefficient_table(estimate: Estimate | None, *, ratios: bool) -> pd.DataFrame:
    """The summary's columns, and for proportional intensities the `ratios` that they stand for."""
    table = tabulate({} if estimate is None else {"coefficients": estimate})
    if estimate is not None and ratios:
        with np.errstate(over="ignore"):
            table[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]] = np.exp(
                table[["mean", "lower", "upper"]]
            )
    return table


def _stack(estimates: list[Estimate]) -> Estimate:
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
    arguments = functools.partial(joined, estimates), first._sample_shape, layout, labels
    if isinstance(first, AveragedEstimate):
        means = [estimate._means for estimate in estimates]  # type: ignore[attr-defined]
        return AveragedEstimate(functools.partial(joined, means), *arguments, block_values=first._block_values)
    return Estimate(*arguments, light_tailed=first._light_tailed)
