"""Draws and estimates for given covariates, and the table of coefficients."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Times
from jaxpp.data.interface import Data
from jaxpp.models.protocols import Family, HasRegression
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.stacking import stack
from jaxpp.posterior.estimates.summary import tabulate
from jaxpp.posterior.views.draws import Draws, Variant
from jaxpp.posterior.views.regions import Regions
from jaxpp.posterior.views.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def regression_of(data: Data, family: Family) -> HasRegression | None:
    """Return the family, if the data have covariates and it allows for them. A user's own model does not."""
    return family if data.covariate_sets and isinstance(family, HasRegression) else None


class Effects:
    """Evaluates draws at covariates `z`: one row for all the places, or one for each."""

    def __init__(self, data: Data, draws: Draws) -> None:
        self.draws, self.regression = draws, regression_of(data, draws.family)
        self.mean = np.concatenate([np.empty(0), *(part.mean for part in data.covariate_sets)])
        self.proportional = self.regression is None or self.regression.is_proportional()
        self._last: dict[object, np.ndarray] = {}

    @functools.cached_property
    def theta(self) -> np.ndarray:
        """(draws, coefficients)."""
        if self.regression is None:
            return np.zeros((self.draws.size, len(self.mean)))
        return self.regression.coefficients(self.draws.flat).astype(float)

    def ratio(self, z: np.ndarray) -> np.ndarray:
        """Return each draw's relative risks."""
        centred = np.atleast_2d(z - self.mean)
        return np.exp(self.theta @ (centred if self.regression is None else self.regression.features(centred)).T)

    def intensity(self, positions: np.ndarray, z: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        """Evaluate every draw at each position."""
        return self._evaluate(self.draws.intensity, positions, z, variant)

    def integral(self, intervals: np.ndarray, z: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        """Integrate every draw over each (lower, upper) row."""
        return self._evaluate(self.draws.integral, intervals, z, variant)

    def _evaluate(
        self, query: Callable[[np.ndarray, Variant], np.ndarray], points: np.ndarray, z: np.ndarray, variant: Variant
    ) -> np.ndarray:
        if not self.proportional:
            by_point = np.reshape(z, (-1, *[1] * (points.ndim - 1), len(self.mean)))
            attached = np.broadcast_to(by_point, (*points.shape, len(self.mean)))
            return query(np.concatenate([points[..., None], attached], axis=-1), variant)
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        # Successive rows of covariates ask about the same places.
        if (key := (query, variant, distinct.tobytes())) not in self._last:
            self._last = {key: query(distinct, variant)}
        return self._last[key][:, which] * self.ratio(z)


class Conditioned(Draws):
    """The draws on a line for one subject's covariates."""

    def __init__(self, effects: Effects, z: np.ndarray) -> None:
        vars(self).update(vars(effects.draws))
        self._effects, self._z = effects, z

    def intensity(self, positions: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return self._effects.intensity(positions, self._z, variant)

    def integral(self, intervals: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return self._effects.integral(intervals, self._z, variant)


class Stacked(View):
    """The views for several rows of covariates. Their estimates gain a first axis."""

    def __init__(self, views: list[View]) -> None:
        self.views, self.data, self.reader = views, views[0].data, views[0].reader

    def rate(self, x: Times | None, *, normalised: bool = False) -> Estimate:
        return stack([view.rate(x, normalised=normalised) for view in self.views])

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        return stack([view.mass(regions, survival=survival) for view in self.views])

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        raise ValueError("A predicted count is for one row of covariates. Ask for each in turn, or use `predict`.")

    def plot(self, ax: "Axes | None", color: "ColorType | None", kind: str) -> "Axes":
        raise ValueError(
            "A plot is for one row of covariates. To compare several, pass the same `ax` and other colours."
        )


def one_or_stacked(views: list[View]) -> View:
    """One row of covariates gives estimates in the shape of the query."""
    if not views:
        raise ValueError("covariates has no rows.")
    return views[0] if len(views) == 1 else Stacked(views)


def named(estimates: dict[str, Estimate], names: list[str]) -> dict[str, Estimate]:
    """Label any coefficients by their covariates. A user's kernel may have another number of them."""
    if (theta := estimates.get("coefficients")) is not None:
        count = theta._layout.size
        theta._labels = pd.Index(
            names if len(names) == count else [f"theta[{k}]" for k in range(count)], name="covariate"
        )
    return estimates


def coefficient_table(estimate: Estimate | None, *, ratios: bool) -> pd.DataFrame:
    """The summary's columns, and for proportional intensities the `ratios` that they stand for."""
    table = tabulate({} if estimate is None else {"coefficients": estimate})
    if estimate is not None and ratios:
        with np.errstate(over="ignore"):
            table[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]] = np.exp(
                table[["mean", "lower", "upper"]]
            )
    return table
