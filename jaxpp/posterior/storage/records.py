"""The records of a saved fit: under which name each class is stored, and with which fields.

This table is the format, so files that users hold depend on it. If a class or a field here changes its name or meaning,
raise `file.FORMAT` and migrate the old records. Fields that only a sampler reads are not stored, and load as None.
"""

import dataclasses
from typing import Any, NamedTuple

from jaxpp import kernels
from jaxpp.data.box import Box
from jaxpp.data.clock import Clock, DateClock
from jaxpp.data.covariates import Coding, Covariates
from jaxpp.data.durations import DurationClock
from jaxpp.data.events import Events
from jaxpp.data.exposure import Exposure
from jaxpp.data.follow_up import Panel, Recurrent, Survival
from jaxpp.data.points import Points
from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.rounding import Rounding
from jaxpp.data.timeline import Timeline
from jaxpp.kernels import indicator, smooth
from jaxpp.models import binning, voronoi_steps
from jaxpp.models.gamma_chain.model import GammaChain
from jaxpp.models.gamma_process.model import GammaProcess
from jaxpp.models.independent_gamma import evidence, law
from jaxpp.models.independent_gamma.model import IndependentGamma
from jaxpp.models.log_gaussian import LogGaussian
from jaxpp.models.mixture.build import Host
from jaxpp.models.mixture.shrinkage import ShrinkageMixture
from jaxpp.models.mixture.time_scale import TimeScale
from jaxpp.models.mixture.weighted import KernelMixture
from jaxpp.models.voronoi_steps import VoronoiSteps
from jaxpp.numerics.priors import ShiftedGamma, ShiftedLogNormal
from jaxpp.samplers import bin_jump, log_gaussian
from jaxpp.samplers.gamma_chain import target as chain
from jaxpp.samplers.mixture import measure, target
from jaxpp.samplers.mixture.base import Lookup
from jaxpp.samplers.mixture.regression import Regression
from jaxpp.samplers.voronoi import cells


class Record(NamedTuple):
    """`fields` are the stored names. None stands for a public class's arguments, which may grow.

    The fields in `added` are stored too, but earlier files lack them, and there they load as None.
    """

    kind: type
    fields: str | None = None
    added: str = ""

    @property
    def names(self) -> list[str]:
        if self.fields is None:
            return [each.name for each in dataclasses.fields(self.kind)]
        return self.fields.split() + self.added.split()

    def take_apart(self, value: Any) -> dict[str, Any]:
        """Return the stored fields."""
        return {name: getattr(value, "_" * self._is_data + name) for name in self.names}

    def put_together(self, fields: dict[str, Any]) -> Any:
        """Invert `take_apart`."""
        if self.fields is None:
            return self.kind(**fields)
        fields = dict.fromkeys(self.added.split()) | fields
        known = {name: fields[name] for name in self.names}
        if self._is_data:  # It was checked when it was made, and may be pooled or simulated, as no constructor can.
            data: Any = object.__new__(self.kind)
            vars(data).update({f"_{name}": value for name, value in known.items()})
            return data
        every = getattr(self.kind, "_fields", None) or [each.name for each in dataclasses.fields(self.kind)]
        return self.kind(**dict.fromkeys(every) | known)

    @property
    def _is_data(self) -> bool:
        return self.kind in (Events, Survival, Recurrent, Panel, Points)


_LINE = "name readings counts intervals replicates timeline exposure"
_SUBJECTS = f"{_LINE} subject labels entry exit tally frame covariates"
_MODELS = GammaChain, GammaProcess, IndependentGamma, KernelMixture, LogGaussian, ShrinkageMixture, VoronoiSteps

RECORDS = {
    **{model.__name__: Record(model) for model in _MODELS},
    **{name: Record(getattr(kernels, name)) for name in kernels.__all__},
    # Data
    "Events": Record(Events, f"{_LINE} window_given", added="rounding effort"),
    "Survival": Record(Survival, _SUBJECTS, added="rounding moved_exit"),
    "Recurrent": Record(Recurrent, _SUBJECTS, added="rounding moved_exit"),
    "Panel": Record(Panel, _SUBJECTS),
    "Points": Record(Points, "xy names box polygon outline replicates raster marks members population"),
    "clock": Record(Clock, ""),
    "date clock": Record(DateClock, "unit origin zone"),
    "duration clock": Record(DurationClock, "per"),
    "timeline": Record(Timeline, "clock start end period"),
    "exposure": Record(Exposure, "knots heights"),
    "rounding": Record(Rounding, "step direction"),
    "box": Record(Box, "low high"),
    "outline": Record(Outline, "shape"),
    "raster": Record(Raster, "edges units areas covariates"),
    "coding": Record(Coding, "levels"),
    "covariates": Record(Covariates, "coding design mean"),
    # Default priors
    "shifted log-normal": Record(ShiftedLogNormal, "location spread floor"),
    "shifted gamma": Record(ShiftedGamma, "mean floor"),
    # Step functions
    "gamma chain": Record(chain.Problem, "bins edges log_exposure smoothing"),
    "log-Gaussian": Record(log_gaussian.Problem, "bins edges kernel"),
    "levels": Record(binning.Draw, "log_levels free"),
    "independent gamma": Record(bin_jump.Problem, "bins edges counts exposure gamma"),
    "binning": Record(evidence.Binning, "edges counts exposure shape rate"),
    "levels of a binning": Record(law.Draw, "row log_levels free"),
    "Voronoi": Record(cells.Problem, "prior trend span closed"),
    "Voronoi cells": Record(voronoi_steps.Draw, "size sites log_levels free"),
    # Mixtures
    "mixture": Record(target.Problem, "events kernel regression relative_scale prior slots spare host sampler"),
    "mixture prior": Record(target.Prior, "mass scale width scale_power width_unit width_power total"),
    "total": Record(target.Total, "of_mass offset replicates"),
    "atom units": Record(Host, "atom_origin limits covariates", added="time_scale"),
    "time scale": Record(TimeScale, "start centre knee share"),
    "scale table": Record(Lookup, ""),  # The weights already hold it.
    "regression": Record(Regression, "centre root design present population shares proportional"),
    "atoms": Record(measure.Draw, "atoms log_weights log_means log_total free theta clusters"),
    "normal": Record(smooth.Normal, "width stretch"),
    "wrapped normal": Record(smooth.WrappedNormal, "width stretch"),
    "von Mises": Record(smooth.Circular, "width stretch"),
    "window": Record(indicator.Window, "width stretch"),
    "arc": Record(indicator.Arc, "width stretch"),
    "threshold": Record(indicator.Threshold, "width stretch centre rising"),
}
NAMES = {record.kind: name for name, record in RECORDS.items()}
