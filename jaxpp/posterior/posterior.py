"""What `fit` returns."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Label, Region, Seed, Table, Times
from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import AnyDataset, unwrap, wrap
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.thinning import generator
from jaxpp.data.values import as_count, as_positive
from jaxpp.interop.arviz import Labelled, label, to_arviz
from jaxpp.models.effects import NamedTerm
from jaxpp.models.protocols import FourMethods, HasRandomSteps
from jaxpp.notes import Kind, texts
from jaxpp.posterior.cells import Cells
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.summary import Summary, tabulate
from jaxpp.posterior.reports.evidence import BinEvidence
from jaxpp.posterior.reports.process import Process
from jaxpp.posterior.reports.steps import Steps
from jaxpp.posterior.survival_queries import SurvivalQueries
from jaxpp.posterior.views.causes import Causes
from jaxpp.posterior.views.choice import saved_view
from jaxpp.posterior.views.closed_form_curve import ClosedFormCurve
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.map_of_terms import MapOfTerms
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.regression import coefficient_table, named
from jaxpp.posterior.views.view import View
from jaxpp.storage import fits

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType
    from xarray import DataTree

    from jaxpp.posterior.checks.result import Check


class Posterior(SurvivalQueries):
    """A fitted intensity, which answers questions about the rate. `fit` and `load` make these.

    Times or places go in, and rates come out, in the data's own units and for one replicate. A time outside the fitted
    window is an error, except that an `Additive` fit reaches half the window beyond either end. With a period every
    time is valid, and a fit to datetimes also takes phases: numbers in its `unit`, durations, or times of day. For
    `Points`, a place is a row of coordinates.

    Attributes:
        data: The data that were fitted.
        model: The prior that they were fitted with.
        diagnostics: A dict of facts about the run. It has `converged`, `exact` (true for a closed form), `num_chains`,
            `num_warmup`, `num_samples`, `thinning`, and the sampler's own averages, such as acceptance rates.

    Example:
        >>> post = pp.fit(pp.datasets.coal())
        >>> post.diagnostics["converged"]
        True
    """

    def __init__(
        self, data: Dataset, model: FourMethods, view: View, diagnostics: Mapping[str, Any], notes: tuple[str, ...] = ()
    ) -> None:
        self.data = cast(AnyDataset, data)
        self.model = model
        self.diagnostics = diagnostics
        self._view, self._sampler_notes = view, notes

    def intensity(
        self,
        x: Times | None = None,
        covariates: Table | None = None,
        *,
        cause: Label | None = None,
        time: Times | None = None,
    ) -> Estimate:
        """Estimate the rate of events per unit of time or area. For survival data this is the hazard.

        Args:
            x: Times in the data's units, of any shape. For `Points`, places of shape `(..., axes)`. The default is a
                grid over the window that is fine enough to draw the curve or the map.
            covariates: A dict, a row or a frame, matched by name. The default is the data's mean covariates, or on a
                map with a raster the raster's values at `x`.
            cause: One of the data's competing causes. The default is the sum over them.
            time: For points that have times: one, or several that add a first axis. The default is the average.

        Returns:
            An estimate with one value for each time or place. Several rows of covariates add a first axis.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> post.intensity([1860, 1900]).mean.round()  # explosions per year
            array([3., 1.])
        """
        return self._view.of_cause(cause).given(covariates).at_time(time).rate(x)

    def cumulative(self, t: Times, covariates: Table | None = None, *, cause: Label | None = None) -> Estimate:
        """Estimate the expected number of events from the window's start to each time, gaps included.

        For survival data this is the cumulative hazard. For `Points` it counts from the window's lowest corner.

        Args:
            t: Times in the data's units, of any shape.
            covariates: A dict, a row or a frame, matched by name. The default is the data's mean covariates.
            cause: One of the data's competing causes. The default is the sum over them.

        Returns:
            An estimate in the shape of `t`. Several rows of covariates add a first axis.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> post.cumulative([1890, 1962]).mean.round(-1)
            array([120., 190.])
        """
        return self._view.of_cause(cause).given(covariates).mass(self._view.reader.up_to(t))

    def density(
        self, x: Times | None = None, covariates: Table | None = None, *, time: Times | None = None
    ) -> Estimate:
        """Estimate the intensity divided by its integral over the window, or over one period.

        This is the probability density of one event's time or place. Use it when the total effort is unknown. The
        densities of cases and of controls have the ratio that is called the relative risk.

        Args:
            x: Times of any shape, or places of shape `(..., axes)`. The default is a grid over the window.
            covariates: As for `intensity`.
            time: As for `intensity`.

        Returns:
            An estimate with one value for each time or place.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> post.density([1860, 1900, 1940]).mean.shape
            (3,)
        """
        return self._view.given(covariates).at_time(time).rate(x, normalised=True)

    def expected_count(
        self,
        region: Region | None = None,
        covariates: Table | None = None,
        *,
        cause: Label | None = None,
        time: Region | None = None,
    ) -> Estimate:
        """Estimate the expected number of events in a region, which is the integral of the intensity over it.

        On a map with an exposure, the integral is of the intensity times that.

        Args:
            region: `(start, end)`, or for `Points` a polygon or one `(low, high)` for each axis. A list of
                intervals or boxes that do not overlap counts them all. The default is the window.
            covariates: As for `intensity`. Several rows give a number for each.
            cause: One of the data's competing causes. The default is the sum over them.
            time: For points that have times: `(start, end)`. The default is the time window.

        Returns:
            An estimate of one number. It leaves out the chance variation of a new count, which `predict_count` adds.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> before, after = post.expected_count((1855, 1885)), post.expected_count((1900, 1930))
            >>> print((before / after).probability_above(2) > 0.9)  # Did the rate fall by more than half?
            True
        """
        return self._view.of_cause(cause).given(covariates).during(time).mass(self._view.reader.region(region))

    def mixing_mass(self, region: Region | None = None) -> Estimate:
        """For a mixture: estimate the total weight of the atoms, which are the kernels' centres, in a region.

        Args:
            region: As for `expected_count`, with its ends included. It may reach beyond the window. The default is all
                of the atoms, except those in the margin by which a default base reaches beyond the window.

        Returns:
            An estimate of one number.

        Example:
            >>> post = pp.fit(pp.datasets.coal(), pp.KernelMixture())
            >>> print(post.mixing_mass((1851, 1900)).mean > post.mixing_mass((1900, 1962)).mean)
            True
        """
        return self._view.mixing_mass(region)

    def predict_count(
        self,
        region: Region | None = None,
        covariates: Table | None = None,
        *,
        replicates: float = 1,
        time: Region | None = None,
    ) -> PredictiveCount:
        """Predict the number of events that a new replicate would have in a region.

        For data on subjects, it is the count of a new subject, averaged over any frailty. Where rates over time are per
        unit of exposure, it is for one unit, and `predict` takes any other.

        Args:
            region: As for `expected_count`. The default is the window.
            covariates: One set of them, as a dict or a row. The default is as for `intensity`.
            replicates: Predict the total count of so many new replicates, or new subjects. They share the one unknown
                rate, so their total varies more than that of separate predictions.
            time: For points that have times: `(start, end)`. The default is the time window.

        Returns:
            The count's distribution, which has both the uncertainty of the rate and the chance variation around it.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> fewest, most = post.predict_count((1950, 1960)).interval(0.9)
            >>> fewest < 5 < most
            True
        """
        return (
            self._view.given(covariates)
            .during(time)
            .count(self._view.reader.region(region), as_positive(replicates, "replicates"))
        )

    def predict(self, new_data: Dataset) -> Estimate:
        """Predict the count in each row of a table, with its chance variation. This is how an `Additive` fit forecasts.

        Args:
            new_data: `Counts` with the fitted covariates, whose own counts may be None. `Counts.ahead` makes the rows
                that follow the data.

        Returns:
            An estimate of shape `(rows,)`, in the order given. Its intervals are prediction intervals.

        Example:
            >>> cases = pp.Counts([52, 47, 55, 60, 49, 58, 61, 57], range(2016, 2024))
            >>> lower, upper = pp.fit(cases).predict(cases.ahead(2)).interval(0.95)
            >>> (lower < 57) & (upper > 57)
            array([ True,  True])
        """
        return self._view.predict(unwrap(new_data, "new_data"))

    def effect(
        self,
        term: NamedTerm | str | int,
        x: Times | None = None,
        covariates: Table | None = None,
        *,
        cause: Label | None = None,
        time: Times | None = None,
    ) -> Estimate:
        """For an `Additive` fit: estimate the factor by which one term multiplies the rate.

        Its log is 0 on average over the data, or over the period. A `Smooth` includes its covariate's linear effect.

        Args:
            term: One of the model's terms, its number among them, or a name such as `"trend"`, `"cycle(year)"` or that
                of a covariate.
            x: Times for a trend. For a cycle, times or phases. Otherwise the covariate's values or levels, or for a
                surface or a field rows of two numbers. The default covers the data.
            covariates: For a term with `by`, the value of that covariate. A level gives its own curve, and the default
                is the average of the levels. A number gives the factor against its mean, and the default is one more.
            cause: For competing causes, the one whose hazard is meant.
            time: For a map that changes, as for `intensity`.

        Returns:
            An estimate in the shape of `x`. Several rows of covariates add a first axis.

        Example:
            >>> hours = np.arange(240)
            >>> calls = pp.Counts(np.random.default_rng(0).poisson(30 + 20 * (hours % 24 >= 12)), hours)
            >>> daily = pp.fit(calls, pp.Additive(pp.terms.Cycle(24))).effect("cycle", [6, 18])
            >>> print((daily[1] / daily[0]).probability_above(1.3).round())
            1.0
        """
        return self._view.of_cause(cause).at_time(time).effect(term, x, covariates)

    def log_likelihood(self, new_data: Dataset | None = None) -> np.ndarray:
        """Compute the log likelihood of each unit of the data under each draw, as cross-validation by ArviZ needs it.

        A unit is a row of counts, with its log probability, or a subject. For events it is one of up to 512 equal
        stretches of the window, and for points one of 256 cells. Those depend on the data alone.

        Args:
            new_data: Data of the fitted type, as for `log_score`. The default is the fitted data.

        Returns:
            An array of shape `(chain, draw, unit)`.

        Raises:
            ValueError: For a `GammaProcess`, which has no intensity.

        Example:
            >>> pp.fit(pp.datasets.coal()).log_likelihood().shape[2]
            382
        """
        new = self._view.data if new_data is None else unwrap(new_data, "new_data")
        return self._by_chain(list(self._view.pointwise(new)))

    def simulate(self, seed: Seed = 0, *, replicates: int | None = None) -> AnyDataset:
        """Draw a new data set from the posterior predictive distribution.

        Data on subjects keep their subjects, covariates and follow-up. A subject who died is given a censoring time
        from the Kaplan-Meier estimate of the censoring times. An interval-censored subject keeps their known visits,
        and gets others as far apart as the data's are.

        Args:
            seed: An integer or a JAX key.
            replicates: For `Events` and `Points`, how many replicates to draw, all under one draw of the intensity. The
                default is as many as were fitted.

        Returns:
            Data of the fitted type, with the same window and exposure.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> post.simulate(seed=1).window == post.data.window
            True
        """
        count = None if replicates is None else as_count(replicates, "replicates")
        return wrap(self._view.simulate(seed, count), like=self.data)

    def log_score(self, new_data: Dataset) -> float:
        """Score how well the fit predicts data that it has not seen. Higher is better.

        Args:
            new_data: Data of the fitted type, within the fitted window. Give them their own window, since the integral
                runs over their window and replicates.

        Returns:
            The log of the posterior mean of exp(sum of log intensities at the events - integral of the intensity).

        Example:
            >>> first, second = (pp.simulate(lambda t: 400 * t, (0, 1), seed=seed) for seed in (1, 2))
            >>> flexible, constant = pp.fit(first), pp.fit(first, pp.IndependentGamma(bins=1))
            >>> flexible.log_score(second) > constant.log_score(second)
            True
        """
        return self._view.log_score(unwrap(new_data, "new_data"))

    def check(self, seed: Seed = 0) -> "Check":
        """Test whether the data look like what this fit would produce.

        Over time it rescales the events by the cumulative intensity, and in space it counts points in cells. It finds a
        wrong shape, bursts or clusters that the fit leaves unexplained, and subjects who differ beyond their
        covariates. For subjects it also tests whether each covariate's effect is constant over time. For `Counts` and
        `Additive` fits it looks at each row's residual, at their autocorrelation, and for rows that surprise the fit.

        Args:
            seed: An integer or a JAX key, for the simulated data.

        Returns:
            The check, with a `p_value` and a `plot()`.

        Example:
            >>> constant = pp.fit(pp.datasets.coal(), pp.IndependentGamma(bins=1))
            >>> constant.check().p_value < 0.05
            True
        """
        from jaxpp.posterior.checks.choice import check

        return check(self._view, generator(seed))

    @cached_property
    def params(self) -> Mapping[str, Estimate]:
        """A dict with an `Estimate` of each hyperparameter, by name. Those that were fixed have an `sd` of 0.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> sorted(post.params)
            ['bins', 'smoothing']
        """
        shape, constants = (self.diagnostics["num_chains"], self.diagnostics["num_samples"]), self._view.constants()
        fixed = {name: np.full(shape + np.asarray(value).shape, value) for name, value in constants.items()}
        return self._learned | named(
            {name: Estimate._of(values) for name, values in fixed.items()}, self._view.coefficient_names()
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """A frame with a row for each regression coefficient, in the columns of `summary`. It may have no rows.

        Where covariates multiply the intensity, `hazard_ratio` is exp(`mean`), and `hazard_ratio_lower` and
        `hazard_ratio_upper` are its 95% limits. The draws are in `params["coefficients"]`. With competing causes, the
        frame's index has the cause and then the name.

        Example:
            >>> table = pp.datasets.veteran().to_frame()
            >>> post = pp.fit(pp.Survival(table["time"], table["event"], table[["karno"]]), pp.GammaChain())
            >>> print(post.coefficients.loc["karno", "hazard_ratio"].round(2))
            0.97
        """
        table = coefficient_table(self.params.get("coefficients"), ratios=self._view.has_ratios)
        if isinstance(self._view, Causes) and len(table):
            causes = self._view.data.causes
            names = [name.removeprefix(f"{causes[0]}: ") for name in table.index[: len(table) // len(causes)]]
            table.index = pd.MultiIndex.from_product([causes, names], names=["cause", "name"])
        return table

    @property
    def frailties(self) -> pd.DataFrame:
        """A frame with the `mean`, `sd`, `lower` and `upper` (95%) of each subject's frailty, if the fit has one.

        Example:
            >>> post = pp.fit(pp.datasets.cgd(), pp.GammaChain(frailty=True))
            >>> post.frailties.shape
            (128, 4)
        """
        return self._view.frailties()

    @property
    def process(self) -> "Process[Posterior]":
        """The `Process` of a `GammaProcess` fit, with updates, covariances, moments, sample paths and the Wiener band.

        Example:
            >>> post = pp.fit(pp.datasets.coal(), pp.GammaProcess())
            >>> post.process.sample_paths([1900, 1950], size=5).shape
            (5, 2)
        """
        if not isinstance(self._view, MeasureView):
            raise AttributeError("Only a GammaProcess fit has `process`.")
        return Process(
            self._view, lambda view: Posterior(wrap(view.data, like=self.data), self.model, view, self.diagnostics)
        )

    @property
    def evidence(self) -> BinEvidence:
        """The `BinEvidence` of an exact `IndependentGamma` fit, with the marginal likelihood of each bin count.

        Example:
            >>> post = pp.fit(pp.datasets.coal(), pp.IndependentGamma())
            >>> print(post.evidence.by_bins().idxmax())
            3
        """
        if not isinstance(self._view, ClosedFormCurve):
            raise AttributeError(
                "Only IndependentGamma has `evidence`, with sampler='auto' and a fixed shape and rate."
            )
        return BinEvidence(self._view.closed_form)

    @property
    def steps(self) -> Steps:
        """The `Steps` of a `VoronoiSteps` fit, with the number of steps, their lengths and the places of jumps.

        Example:
            >>> post = pp.fit(pp.datasets.coal(), pp.VoronoiSteps())
            >>> print(post.steps.cell_distribution()[1] < 0.01)  # One constant rate is ruled out.
            True
        """
        if not isinstance(self._view, Curve) or not isinstance(self._view.draws.family, HasRandomSteps):
            raise AttributeError("Only a VoronoiSteps fit has `steps`.")
        return Steps(self._view, self.diagnostics)

    def summary(self) -> pd.DataFrame:
        """Tabulate the coefficients, the learned hyperparameters, the expected count, and the intensity at 16 places.

        Returns:
            A frame with a row for each quantity. `lower` and `upper` bound a 95% interval, `ess` is the bulk effective
            sample size, and `rhat` compares the chains. Notes on the fit print under the table, and are in its
            `attrs["notes"]`.

        Example:
            >>> post = pp.fit(pp.datasets.coal())
            >>> list(post.summary().columns)
            ['mean', 'sd', 'lower', 'upper', 'ess', 'rhat']
        """
        return self._summary_of(self._headline())

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        color: "ColorType | None" = None,
        kind: str = "intensity",
        covariates: Table | None = None,
        threshold: float | None = None,
        new_data: Dataset | None = None,
        by: str | None = None,
        cause: Label | None = None,
        given: Times | None = None,
        time: Times | None = None,
    ) -> "Axes":
        """Draw the fit: a curve with its uncertainty, or for `Points` a map.

        A curve has the posterior mean, pointwise 75% and 95% bands, and a tick for each event. Where nothing was
        observed it has the median, dashed. A map shows the window and the points.

        Args:
            ax: The Matplotlib axes to draw on. Use the same axes again to compare fits. The default opens a figure, in
                which a map of the mean has a map of the sd beside it. A plot of several panels takes a list of axes.
            color: A curve's colour, or the name of a map's colour map.
            kind: `"intensity"`, or over time `"cumulative"` or `"survival"`. For a map it may be `"sd"`, or
                `"exceedance"` for the probability that the intensity is above `threshold`, which marks hot spots.
                `"effects"` draws a panel for each term of an `Additive` fit. `"forecast"` draws one for each series of
                counts, with the data, the fit and the band of new counts. `"incidence"` draws the cumulative incidence
                of competing causes, and `"coefficients"` a forest plot. `"ratio"` maps one group's density over
                another's, or that at the first of two times over that at the second.
            covariates: One set of covariates, as a dict or a row. The default is as for `intensity`. For subjects,
                several rows give a curve each, and for an `Additive` map a panel each. A ratio takes two rows, and
                by default has the smallest group over the largest.
            threshold: For `kind="exceedance"`, a number of points per unit area. With `kind="ratio"`, it maps the
                probability that the ratio is above this.
            new_data: For `kind="forecast"`, the `Counts` to predict. An `Additive` fit goes on for a fifth of the
                window by default.
            by: For survival or incidence, the name of a covariate. Each of its values gets the average curve of its own
                subjects, with Kaplan and Meier's or Aalen and Johansen's estimate, and the numbers at risk.
            cause: One of the data's competing causes. By default each gets a curve.
            given: For survival or incidence, the time from which the curves start, as for `survival`.
            time: For points that have times: one, or several that get a map each.

        Returns:
            The axes, or for several panels those of the first.

        Example:
            >>> ax = pp.fit(pp.datasets.coal()).plot(color="tab:red")
            >>> ax.get_ylabel()
            'Events per year'
        """
        if kind != "ratio" and (kind == "exceedance") != (threshold is not None):
            raise ValueError("kind='exceedance' and `threshold` go together: give both, or neither.")
        if new_data is not None and kind != "forecast":
            raise ValueError("`new_data` goes with kind='forecast'.")
        if kind in ("effects", "forecast") and covariates is not None:
            raise ValueError(f"kind='{kind}' draws every level, so leave `covariates` unset.")
        self._view.at_time(time)  # Most fits refuse one.
        if kind == "coefficients":
            from jaxpp.posterior.plots.forest import plot_forest

            return plot_forest(self.coefficients, self._view.data, ax, color)
        if isinstance(self._view.data, SubjectData):
            from jaxpp.posterior.plots.subjects import Request, plot_subjects

            if threshold is None and kind != "forecast":
                return plot_subjects(self._view, Request(kind, covariates, by, cause, given), ax, color)
        elif any(each is not None for each in (by, cause, given)):
            raise ValueError("`by`, `cause` and `given` are for data on subjects.")
        if isinstance(self._view, MapOfTerms):
            from jaxpp.posterior.plots.map_panels import plot_panels

            return plot_panels(self._view, kind, covariates, time, threshold, ax, color)
        if kind == "ratio":
            raise ValueError("kind='ratio' is for an Additive fit to points that have groups or times.")
        if kind == "forecast" and isinstance(self._view, Curve):
            from jaxpp.posterior.plots.forecast import plot_forecast

            return plot_forecast(self._view, None if new_data is None else unwrap(new_data, "new_data"), ax, color)
        view = self._view.given(covariates)
        return view.plot(ax, color, kind) if threshold is None else view.plot_exceedance(ax, color, threshold)

    def plot_diagnostics(self, figure: "Figure | None" = None) -> "Figure":
        """Draw traces, ranks and autocorrelations of the hyperparameters, and of the intensities that mix slowest.

        Args:
            figure: An empty Matplotlib figure to draw in. The default opens one.

        Returns:
            The figure, with a row for each quantity.

        Example:
            >>> figure = pp.fit(pp.datasets.coal()).plot_diagnostics()
        """
        from jaxpp.posterior.plots.chains import plot_chains

        return plot_chains(self._learned, self._view.profile() or {"expected_count": self.expected_count()}, figure)

    def to_arviz(self, *, log_likelihood: bool | None = None) -> "DataTree | InferenceData":
        """Hand the quantities of `summary` to ArviZ, which must be installed, and the `log_likelihood` for its `loo`.

        Args:
            log_likelihood: Whether to include it. By default it is included if the model has one, unless the draws
                times the rows, subjects or events pass 64 million, which would take long.

        Returns:
            An `InferenceData` before ArviZ 1.0, and a `DataTree` from then on. Its arrays have the axes `(chain, draw,
            ...)`.

        Example:
            >>> draws = pp.fit(pp.datasets.coal()).to_arviz()
            >>> draws.posterior["intensity"].dims
            ('chain', 'draw', 'time')
        """
        view, blocks = self._view, []
        if log_likelihood or (log_likelihood is None and view.has_small_likelihood):
            # A row that was not observed is no unit to leave out.
            blocks = [block[:, block.any(axis=0)] for block in view.pointwise(view.data)]
        return to_arviz(self._labelled(), self._by_chain(blocks) if blocks else None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one NetCDF file, which `jaxpp.load`, ArviZ and xarray open.

        The file holds the data and the model too, so sharing it shares your data.

        Args:
            path: Where to write. An earlier file is replaced only once the new one is whole.

        Raises:
            ValueError: If the answers need your own model, kernel or function. A file holds no code.

        Example:
            >>> pp.fit(pp.datasets.coal()).save("coal.nc")
        """
        data, view = self._view.data, self._view
        if (times := data if isinstance(data, LineData) else data.times) is not None:
            times.require_calendar()
        fit = fits.Fit(data, self.model, view.contents(), self.diagnostics, self._sampler_notes)
        fits.save(Path(path).expanduser(), fit, self._labelled)

    def __repr__(self) -> str:
        return "\n".join([f"Posterior of {type(self.model).__name__}", *self._notes()])

    def _repr_html_(self) -> str:
        """In a notebook, show the summary without its rows of the intensity."""
        table = self._summary_of(self._learned | {"expected_count": self.expected_count()})
        return f"<p><b>Posterior of {type(self.model).__name__}</b></p>{table._repr_html_()}"

    def __reduce__(self) -> tuple[object, ...]:
        return Posterior, (self.data, self.model, self._view, self.diagnostics, self._sampler_notes)

    @cached_property
    def _learned(self) -> dict[str, Estimate]:
        return self._view.learned()

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._view)

    def _by_chain(self, blocks: list[np.ndarray]) -> np.ndarray:
        return np.hstack(blocks).reshape(self.diagnostics["num_chains"], self.diagnostics["num_samples"], -1)

    def _headline(self) -> dict[str, Estimate]:
        return self._learned | {"expected_count": self.expected_count()} | self._view.profile()

    def _summary_of(self, estimates: dict[str, Estimate]) -> Summary:
        table = Summary(tabulate(estimates))
        table.attrs["notes"] = self._notes()
        return table

    def _labelled(self) -> Labelled:
        return label({name: (each.draws, each._labels) for name, each in self._headline().items()})

    def _notes(self) -> list[str]:
        facts, count, unit = self.diagnostics, self._view.constants().get("bins"), getattr(self.data, "unit", None)
        if isinstance(count, np.ndarray) and count.ndim:
            bins = ", on a lattice of {:,} x {:,} cells".format(*count)
        else:
            bins = f", in {count:,} bin{'s' * (count != 1)}" if count else ""
        verdict = "converged" if facts["converged"] else "have NOT converged"
        sampled = f"{facts['num_chains']:,} chains of {facts['num_samples']:,} draws {verdict}."
        return [
            f"Fitted to {self._view.data.describe()}{bins}." + (f" Intensities are per {unit}." if unit else ""),
            *self._view.notes(),
            *texts(self._view.data_notes(), Kind.REMARK),
            "The posterior is in closed form." if facts["exact"] else sampled,
            *self._sampler_notes,
        ]


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a fit that `Posterior.save` or `jaxpp fit` wrote. No code in the file is run.

    Args:
        path: The NetCDF file, from this release or any earlier one.

    Returns:
        A posterior that answers every query as the saved one did.

    Raises:
        ValueError: If the file is damaged, is not a saved fit, or comes from a newer jaxpp.

    Example:
        >>> pp.fit(pp.datasets.coal()).save("coal.nc")
        >>> len(pp.load("coal.nc").data)
        191
    """
    data, model, held, diagnostics, notes = fits.load(Path(path).expanduser())
    shape = diagnostics["num_chains"], diagnostics["num_samples"]
    return Posterior(wrap(data), model, saved_view(data, held, shape), diagnostics, notes)


def remarks_of(posterior: Posterior) -> tuple[str, ...]:
    """Return what the model and the run had to say about a posterior."""
    return posterior._sampler_notes


def view_of(posterior: Posterior) -> View:
    """Return what answers a posterior's queries, for other parts of jaxpp."""
    return posterior._view


def cells_of(posterior: Posterior) -> Cells:
    """Return a posterior's summaries on cells, which all metrics of it share."""
    return posterior._cells
