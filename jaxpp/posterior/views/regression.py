"""Estimates for several rows of covariates, and the table of coefficients."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Region, Table, Times
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.stacking import stack
from jaxpp.posterior.estimates.summary import tabulate
from jaxpp.posterior.views.regions import Regions
from jaxpp.posterior.views.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


class Stacked(View):
    """The views for several rows of covariates, or several times. Their estimates gain a first axis."""

    def __init__(self, views: list[View]) -> None:
        self.views, self.data, self.reader = views, views[0].data, views[0].reader

    def at_time(self, time: Times | None) -> View:
        return Stacked([view.at_time(time) for view in self.views])

    def during(self, time: Region | None) -> View:
        return Stacked([view.during(time) for view in self.views])

    def effect(self, term: object, x: Times | None, covariates: Table | None) -> Estimate:
        return stack([view.effect(term, x, covariates) for view in self.views])

    def rate(self, x: Times | None, *, normalised: bool = False) -> Estimate:
        return stack([view.rate(x, normalised=normalised) for view in self.views])

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        return stack([view.mass(regions, survival=survival) for view in self.views])

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        raise ValueError("A predicted count is for one row of covariates. Ask for each in turn, or use `predict`.")

    def plot(self, ax: "Axes | None", color: "ColorType | None", kind: str) -> "Axes":
        raise ValueError(
            "Except for subjects, a plot is for one row of covariates. To compare several, pass the same `ax`."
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
