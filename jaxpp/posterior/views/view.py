"""What a `Posterior` asks of the way its fit is held: as draws, or in closed form."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Region, Seed, Table, Times
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.notes import Note, under
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views.hazards import Hazards
from jaxpp.posterior.views.regions import BoxReader, LineReader, Regions
from jaxpp.storage.fits import Held

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


class HeldOut(NamedTuple):
    """The log score is the sum of the `terms`, each so many `times`, less the `integral`."""

    terms: np.ndarray
    times: np.ndarray
    integral: float


class View:
    """Answers in the user's units."""

    data: Data
    reader: LineReader | BoxReader

    @property
    def is_poisson(self) -> bool:
        """Whether the fit has the Poisson likelihood."""
        return True

    def given(self, covariates: Table | None) -> "View":
        """The view for these covariates."""
        if covariates is not None:
            raise ValueError(
                "This fit has no covariates, so leave `covariates` unset. "
                "Several times, or a place's coordinates, go together in one list."
            )
        return self

    def of_cause(self, cause: object) -> "View":
        """The view for one competing cause. None is all of them together."""
        if cause is not None:
            raise ValueError("Only a fit to Survival.from_outcomes has causes, so leave `cause` unset.")
        return self

    def at_time(self, time: Times | None) -> "View":
        """The view of a map at one time, or at each of several."""
        if time is not None:
            raise ValueError("Only a fit to Points that have times takes `time`. Other times are the first argument.")
        return self

    def during(self, time: Region | None) -> "View":
        """The view of a map over an interval of time, or several together."""
        return self.at_time(time)

    def hazards(self) -> Hazards:
        """What survival curves and their summaries need."""
        raise ValueError(f"This is for data on subjects, such as Survival, and the fit is to {self.data.kind}.")

    @property
    def has_ratios(self) -> bool:
        """Whether a coefficient is the log of a ratio of intensities."""
        return False

    @property
    def has_small_likelihood(self) -> bool:
        """Whether it has one, and that of every unit under every draw takes only a few seconds."""
        return False

    def frailties(self) -> pd.DataFrame:
        """A summary of each subject's frailty."""
        raise AttributeError("Only a fit with a frailty has `frailties`, such as one of GammaChain(frailty=True).")

    def rate(self, x: Times | None, *, normalised: bool = False) -> Estimate:
        """The intensity, or if `normalised` the density."""
        raise NotImplementedError

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        """The integral over each region, or if `survival` the probability of no event there."""
        raise NotImplementedError

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        """The predictive count in one region, summed over so many new replicates."""
        return PredictiveCount(self.mass(region), replicates)

    def mixing_mass(self, region: Region | None) -> Estimate:
        """A mixture's mixing measure of a region of atoms."""
        raise ValueError("Only a KernelMixture or ShrinkageMixture fit has a mixing measure.")

    def simulate(self, seed: Seed, replicates: int | None = None) -> Data:
        """A predictive data set. By default it has as many replicates as the fitted one."""
        if replicates is None:
            return self.simulate_like(self.data, seed)
        if not isinstance(self.data, EventData | PointData):
            raise ValueError(f"{self.data.kind} data have no replicates, so leave `replicates` unset.")
        return self.simulate_like(self.data.with_replicates(replicates), seed)

    def simulate_like(self, data: Any, seed: Seed) -> Data:
        """A predictive data set that is observed as `data`, which differ from the fitted ones in replicates at most."""
        raise NotImplementedError

    def log_score(self, new: Data) -> float:
        """The log mean likelihood of new data."""
        raise NotImplementedError

    def pointwise(self, new: Data) -> Iterator[np.ndarray]:
        """The log likelihood of new data, in blocks of (draws, units)."""
        raise ValueError("This fit has no intensity, so it gives no likelihood to events.")

    def predict(self, new: Data) -> Estimate:
        """The count in each row of new counts."""
        raise ValueError("Only a fit of an intensity over time can predict rows of counts. Use `predict_count`.")

    def effect(self, term: object, x: Times | None, covariates: Table | None) -> Estimate:
        """The factor by which one term multiplies the rate."""
        raise ValueError("Only an Additive fit has terms, and so effects.")

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Times or places that resolve the intensity over the window or one period, and the size each stands for."""
        raise ValueError("This fit has no intensity to integrate.")

    def held_out_terms(self, held: Data) -> HeldOut:
        """The log score of a fold of the fitted data, term by term."""
        raise NotImplementedError

    def contents(self) -> Held:
        """What a saved file must hold."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        """What a reader should know about the meaning of the results."""
        return []

    def data_notes(self) -> list[Note]:
        """What the data have to say, as far as it holds for this fit."""
        return under(self.data.notes(), is_poisson=self.is_poisson)

    def coefficient_names(self) -> list[str]:
        """Those that the covariates give."""
        return [name for part in self.data.covariate_sets for name in part.coding.names]

    def learned(self) -> dict[str, Estimate]:
        """The learned hyperparameters."""
        return {}

    def constants(self) -> Mapping[str, object]:
        """The fixed ones."""
        return {}

    def profile(self) -> dict[str, Estimate]:
        """The curve at a few evenly spread places, under its name."""
        raise NotImplementedError

    def plot(self, ax: "Axes | None", color: "ColorType | None", kind: str) -> "Axes":
        """Draw the fit."""
        raise NotImplementedError

    def plot_exceedance(self, ax: "Axes | None", color: "ColorType | None", threshold: float) -> "Axes":
        """Map the probability that the intensity is above a threshold."""
        raise ValueError(
            "kind='exceedance' is for the map of an intensity, at one row of covariates. Elsewhere, ask an estimate "
            "for its `probability_above`."
        )
