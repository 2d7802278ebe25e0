"""What `fit` returns."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpp.data.events import Events
from jaxpp.posterior import predictive
from jaxpp.posterior.counts import PredictiveCount
from jaxpp.posterior.curve import Curve
from jaxpp.posterior.diagnostics import WATCHED_POSITIONS
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.estimate import Estimate
from jaxpp.posterior.summary import Summary, tabulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Posterior:
    """A fitted intensity. Times go in, and rates come out, in the data's own units and for one replicate.

    Attributes:
        data: What was fitted.
        model: The prior it was fitted with.
        diagnostics: Facts about the run: `converged`, `num_chains`, `num_warmup`, `num_samples`, `thinning`, and the
            sampler's own averages, such as acceptance rates.
    """

    def __init__(self, data: Events, model: Any, draws: Draws, diagnostics: Mapping[str, Any]) -> None:
        self.data, self.model, self.diagnostics = data, model, diagnostics
        self._draws, self._curve = draws, Curve(data, draws)

    def intensity(self, x: Any = None, covariates: Any = None) -> Estimate:
        """Estimate the events per unit of time at `x`, by default on a grid that resolves the curve."""
        _refuse_covariates(covariates)
        return self._curve.intensity(self._curve.locate(x, "x"))

    def cumulative(self, t: Any, covariates: Any = None) -> Estimate:
        """Estimate the expected number of events from the window's start to `t`, gaps included."""
        _refuse_covariates(covariates)
        return self._curve.cumulative(t)

    def survival(self, t: Any, covariates: Any = None) -> Estimate:
        """Estimate the probability of no event from the window's start to `t`."""
        _refuse_covariates(covariates)
        return self._curve.cumulative(t, lambda total: np.exp(-total))

    def density(self, x: Any = None) -> Estimate:
        """Estimate the intensity divided by its integral over the window, or over one period."""
        return self._curve.intensity(self._curve.locate(x, "x"), normalised=True)

    def expected_count(self, region: Any = None) -> Estimate:
        """Estimate the expected number of events in `(start, end)` or a list of such; by default the window."""
        return self._curve.expected_count(region)

    def predict_count(self, region: Any = None) -> PredictiveCount:
        """Return the distribution of a new replicate's count in `region`, with `pmf(k)`, `mean` and `interval()`."""
        return PredictiveCount(self.expected_count(region))

    def simulate(self, seed: Any = 0) -> Events:
        """Draw a new data set from the posterior predictive, with the data's window and replicates."""
        return predictive.simulate(self._curve, seed)

    def log_score(self, new_data: Events) -> float:
        """Return the log posterior mean of exp(sum of log intensities - integral), for held-out events.

        Higher is better. The integral runs over the window and replicates of `new_data`, so give it its window.
        """
        return predictive.log_score(self._curve, new_data)

    @cached_property
    def params(self) -> Mapping[str, Estimate]:
        """Hyperparameters by name. Those that were fixed have an `sd` of 0."""
        shape, constants = self._draws.shape, self._draws.model._constants(self._draws.problem)
        fixed = {name: np.broadcast_to(value, shape + np.shape(value)) for name, value in constants.items()}
        return self._learned | {name: Estimate._of(values) for name, values in fixed.items()}

    @property
    def coefficients(self) -> pd.DataFrame:
        """The regression coefficients, in the columns of `summary`. Without covariates it has no rows."""
        return tabulate({})

    def summary(self) -> pd.DataFrame:
        """Tabulate learned hyperparameters, the window's expected count, and the intensity at 16 times.

        `lower` and `upper` bound a 95% interval, and `ess` is the bulk ESS. Notes on the fit print under the table,
        and are in its `attrs["notes"]`.
        """
        table = Summary(tabulate(self._headline()))
        table.attrs["notes"] = self._notes()
        return table

    def plot(self, ax: "Axes | None" = None, *, color: Any = None) -> "Axes":
        """Draw the mean, pointwise 75% and 95% bands, and a rug. Where nothing was observed, draw the median."""
        from jaxpp.posterior.plot_curve import plot_curve

        return plot_curve(self._curve, ax, color)

    def plot_diagnostics(self, figure: "Figure | None" = None) -> "Figure":
        """Draw traces, ranks and autocorrelations of the hyperparameters and the slowest intensities."""
        from jaxpp.posterior.plot_chains import plot_chains

        return plot_chains(self._learned, self._curve.intensity(WATCHED_POSITIONS), figure)

    def to_arviz(self) -> Any:
        """Return the learned hyperparameters, and the intensity at 16 times, as ArviZ's container."""
        from jaxpp.interop.arviz import to_arviz

        estimates = self._headline()
        draws = {name: estimate.draws for name, estimate in estimates.items()}
        return to_arviz(draws, {name: estimate._labels for name, estimate in estimates.items()})

    def __repr__(self) -> str:
        return "\n".join([f"Posterior of {type(self.model).__name__}", *self._notes()])

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (self.data, self.model, self._draws, self.diagnostics)

    @cached_property
    def _learned(self) -> dict[str, Estimate]:
        shape, parameters = self._draws.shape, self._draws.parameters()
        return {name: Estimate._of(values.reshape(shape + values.shape[1:])) for name, values in parameters.items()}

    def _headline(self) -> dict[str, Estimate]:
        intensity = self._curve.intensity(WATCHED_POSITIONS)
        return self._learned | {"expected_count": self.expected_count(), "intensity": intensity}

    def _notes(self) -> list[str]:
        facts, breaks = self.diagnostics, self._draws.breaks
        bins = "" if breaks is None else f", in {len(breaks) - 1:,} bin{'s' * (len(breaks) > 2)}"
        per = f" Intensities are per {self.data.unit}." if self.data.unit else ""
        verdict = "converged" if facts["converged"] else "have NOT converged"
        return [
            f"Fitted to {self.data._describe()}{bins}.{per}",
            *self.data._notes(),
            f"{facts['num_chains']:,} chains of {facts['num_samples']:,} draws {verdict}.",
        ]


def _refuse_covariates(covariates: Any) -> None:
    if covariates is not None:
        raise ValueError("This fit has no covariates, so leave `covariates` unset.")
