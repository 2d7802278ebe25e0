"""What `fit` returns."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Region, Seed, Table, Times
from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import unwrap, wrap
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.thinning import generator
from jaxpp.interop.arviz import Labelled, label, to_arviz
from jaxpp.models.protocols import FourMethods, HasRandomSteps, HasRegression, Sample
from jaxpp.posterior.cells import Cells
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.summary import Summary, tabulate
from jaxpp.posterior.reports.evidence import BinEvidence
from jaxpp.posterior.reports.process import Process
from jaxpp.posterior.reports.steps import Steps
from jaxpp.posterior.views.choice import closed_form_view, sampled_view
from jaxpp.posterior.views.closed_form_curve import ClosedFormCurve
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.frailties import frailty_table
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.regression import coefficient_table, named
from jaxpp.posterior.views.sampled import Sampled
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import View
from jaxpp.storage import fits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

    from jaxpp.posterior.checks.result import Check


class Posterior:
    """A fitted intensity. Times or places go in, and rates come out, in the data's own units and for one replicate.

    Attributes:
        data: What was fitted.
        model: The prior it was fitted with.
        diagnostics: Facts about the run: `converged`, `exact`, `num_chains`, `num_warmup`, `num_samples`, `thinning`,
            and the sampler's own averages, such as acceptance rates.
    """

    def __init__(
        self, data: Dataset, model: FourMethods, view: View, diagnostics: Mapping[str, Any], notes: tuple[str, ...] = ()
    ) -> None:
        self.data: Any = data
        self.model: Any = model
        self.diagnostics = diagnostics
        self._view, self._sampler_notes = view, notes

    def intensity(self, x: Times | None = None, covariates: Table | None = None) -> Estimate:
        """Estimate the events per unit of time or area at `x`, by default on a grid over the window.

        For survival data this is the hazard. `covariates` is a mapping, a row or a frame, matched by name; by default
        the data's mean, or a raster's values at `x`. Several rows add a first axis to the estimate.
        """
        return self._view.given(covariates).rate(x)

    def cumulative(self, t: Times | None, covariates: Table | None = None) -> Estimate:
        """Estimate the expected number of events from the window's start to `t`, gaps included."""
        return self._view.given(covariates).mass(self._view.reader.up_to(t))

    def survival(self, t: Times | None, covariates: Table | None = None) -> Estimate:
        """Estimate the probability of no event from the window's start to `t`.

        With a frailty this is for a new subject, and so averages over it. The other curves are for a frailty of 1.
        """
        return self._view.given(covariates).mass(self._view.reader.up_to(t), survival=True)

    def density(self, x: Times | None = None) -> Estimate:
        """Estimate the intensity divided by its integral over the window, or over one period."""
        return self._view.rate(x, normalised=True)

    def expected_count(self, region: Region | None = None) -> Estimate:
        """Estimate the expected count in `(start, end)`, a box, a list of such, or a polygon; by default the window."""
        return self._view.mass(self._view.reader.region(region))

    def mixing_mass(self, region: Region | None = None) -> Estimate:
        """For a mixture: estimate the total weight of the atoms in `region`, ends included.

        The default is all of the atoms, except those in the margin by which a default base reaches beyond the window.
        """
        return self._view.mixing_mass(region)

    def predict_count(self, region: Region | None = None) -> PredictiveCount:
        """Return the distribution of a new replicate's count in `region`, with `pmf(k)`, `mean` and `interval()`.

        For data on subjects it is that of a new subject with the mean covariates, averaged over any frailty.
        """
        return self._view.count(self._view.reader.region(region))

    def simulate(self, seed: Seed = 0) -> Any:
        """Draw a new data set from the posterior predictive, with the data's window and replicates."""
        return wrap(self._view.simulate(seed), like=self.data)

    def log_score(self, new_data: Dataset) -> float:
        """Return the log posterior mean of exp(sum of log intensities - integral), for held-out events.

        Higher is better. The integral runs over the window and replicates of `new_data`, so give it its window.
        """
        return self._view.log_score(unwrap(new_data, "new_data"))

    def check(self, seed: Seed = 0) -> "Check":
        """Test whether the data look like what this fit would produce. Returns a `p_value`, and has a `plot()`.

        On a line it rescales time by the intensity, and in space it counts points in cells. It finds a wrong shape,
        bursts or clusters that the fit leaves unexplained, and subjects who differ beyond their covariates.
        """
        from jaxpp.posterior.checks.quadrats import check_cells
        from jaxpp.posterior.checks.rescaling import check_line

        view, rng = self._view, generator(seed)
        if isinstance(view, Curve):
            return check_line(view.data, view.draws, rng)
        assert isinstance(view, MeasureView | Surface)
        return check_cells(view, rng)

    @cached_property
    def params(self) -> Mapping[str, Estimate]:
        """Hyperparameters by name. Those that were fixed have an `sd` of 0."""
        shape, constants = (self.diagnostics["num_chains"], self.diagnostics["num_samples"]), self._view.constants()
        fixed = {name: np.full(shape + np.asarray(value).shape, value) for name, value in constants.items()}
        return self._learned | named({name: Estimate._of(values) for name, values in fixed.items()}, self._view.data)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The regression coefficients, in the columns of `summary`. Without covariates it has no rows.

        Where covariates multiply the intensity, `hazard_ratio` is exp(`mean`), with its limits beside it.
        """
        family = self._view.draws.family if isinstance(self._view, Sampled) else None
        ratios = isinstance(family, HasRegression) and family.is_proportional()
        return coefficient_table(self.params.get("coefficients"), ratios=ratios)

    @property
    def frailties(self) -> pd.DataFrame:
        """For a fit with a `frailty`: the `mean`, `sd` and 95% `lower` and `upper` limits of each subject's own."""
        view = self._view
        if not isinstance(view, Curve) or not isinstance(view.data, SubjectData) or view.draws.frailty is None:
            raise AttributeError("Only a fit with a frailty has `frailties`, such as one of GammaChain(frailty=True).")
        return frailty_table(view.data, view.draws)

    @property
    def process(self) -> Process:
        """For `GammaProcess`: staged updates, covariances, Lo's Bayes estimators, sample paths and the Wiener band."""
        if not isinstance(self._view, MeasureView):
            raise AttributeError("Only a GammaProcess fit has `process`.")
        return Process(
            self._view, lambda view: Posterior(wrap(view.data, like=self.data), self.model, view, self.diagnostics)
        )

    @property
    def evidence(self) -> BinEvidence:
        """For `IndependentGamma` in closed form: the log marginal likelihood by bin count, and its plot."""
        if not isinstance(self._view, ClosedFormCurve):
            raise AttributeError(
                "Only IndependentGamma has `evidence`, with sampler='auto' and a fixed shape and rate."
            )
        return BinEvidence(self._view.closed_form)

    @property
    def steps(self) -> Steps:
        """For `VoronoiSteps`: the number of cells, realisations, jumps, step lengths and the sampler's reports."""
        if not isinstance(self._view, Curve) or not isinstance(self._view.draws.family, HasRandomSteps):
            raise AttributeError("Only a VoronoiSteps fit has `steps`.")
        return Steps(self._view, self.diagnostics)

    def summary(self) -> pd.DataFrame:
        """Tabulate coefficients, learned hyperparameters, the expected count, and the intensity at 16 places.

        `lower` and `upper` bound a 95% interval, and `ess` is the bulk ESS. Notes on the fit print under the table,
        and are in its `attrs["notes"]`.
        """
        table = Summary(tabulate(self._headline()))
        table.attrs["notes"] = self._notes()
        return table

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        color: "ColorType | None" = None,
        kind: str = "intensity",
        covariates: Table | None = None,
        threshold: float | None = None,
    ) -> "Axes":
        """Draw the mean, pointwise 75% and 95% bands, and a rug. Where nothing was observed, draw the median.

        On a line, `kind` may also be `"cumulative"` or `"survival"`. Points give a map with the window and the points:
        of the mean, with the sd beside it unless `ax` is given, or with `kind="sd"` of the sd. With
        `kind="exceedance"` it is of the probability that the intensity is above `threshold`, which marks hot spots. For
        a map, `color` names a colour map.
        """
        if (kind == "exceedance") != (threshold is not None):
            raise ValueError("kind='exceedance' and `threshold` go together: give both, or neither.")
        view = self._view.given(covariates)
        return view.plot(ax, color, kind) if threshold is None else view.plot_exceedance(ax, color, threshold)

    def plot_diagnostics(self, figure: "Figure | None" = None) -> "Figure":
        """Draw traces, ranks and autocorrelations of the hyperparameters and the slowest intensities."""
        from jaxpp.posterior.plots.chains import plot_chains

        return plot_chains(self._learned, self._view.profile() or {"expected_count": self.expected_count()}, figure)

    def to_arviz(self) -> Any:
        """Return the learned hyperparameters, and the intensity at 16 places, as ArviZ's container."""
        return to_arviz(self._labelled())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data and model, to one NetCDF file for `jaxpp.load`. ArviZ and xarray open it too.

        An earlier file is replaced only once the new one is whole.

        Raises:
            ValueError: If the answers need your own model, kernel or function. A file holds no code.
        """
        data, view = self._view.data, self._view
        if isinstance(data, LineData):
            data.require_calendar()
        fit = fits.Fit(data, self.model, view.contents(), self.diagnostics, self._sampler_notes)
        fits.save(Path(path).expanduser(), fit, self._labelled)

    def __repr__(self) -> str:
        return "\n".join([f"Posterior of {type(self.model).__name__}", *self._notes()])

    def __reduce__(self) -> tuple[object, ...]:
        return Posterior, (self.data, self.model, self._view, self.diagnostics, self._sampler_notes)

    @cached_property
    def _learned(self) -> dict[str, Estimate]:
        return self._view.learned()

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._view)

    def _headline(self) -> dict[str, Estimate]:
        return self._learned | {"expected_count": self.expected_count()} | self._view.profile()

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
            *self._view.data.notes(),
            "The posterior is in closed form." if facts["exact"] else sampled,
            *self._sampler_notes,
        ]


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a fit that `Posterior.save` or `jaxpp fit` wrote. It answers every query as it did. No code in it is run.

    Raises:
        ValueError: If the file is damaged, is not a saved fit, or comes from a newer jaxpp.
    """
    data, model, held, diagnostics, notes = fits.load(Path(path).expanduser())
    shape = diagnostics["num_chains"], diagnostics["num_samples"]
    if isinstance(held, Sample):
        view: View = sampled_view(data, Draws(held.family, shape, held))
    else:
        view = closed_form_view(data, held.closed_form, shape, held.seed)
    return Posterior(wrap(data), model, view, diagnostics, notes)


def view_of(posterior: Posterior) -> View:
    """Return what answers a posterior's queries, for other parts of jaxpp."""
    return posterior._view


def cells_of(posterior: Posterior) -> Cells:
    """Return a posterior's summaries on cells, which all metrics of it share."""
    return posterior._cells
