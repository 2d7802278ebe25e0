"""The log-Gaussian model. It checks its arguments, and hands the work to the model of a curve or to that of a map."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data, unwrap
from jaxpp.data.point_data import PointData
from jaxpp.hyperparameters import one_of, positive_or_prior
from jaxpp.models import binning
from jaxpp.models.coefficients import CoefficientPrior, as_hashable
from jaxpp.models.joint import matern_model, regression
from jaxpp.models.lattice import model as lattice_model
from jaxpp.models.lattice.family import LatticeLevels
from jaxpp.models.protocols import Family, HasDefaults, HasPriorDraws, Model, Parameters, Sample, SavesDraws
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults, Review, RunPlan
from jaxpp.numerics.priors import Hyperparameter
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding

Problem = matern_model.Problem | lattice_model.Problem
State = matern_model.State | lattice_model.State


@built_in("log-gaussian", for_maps=True)
@dataclass(frozen=True)
class LogGaussian(Model[Problem, State], HasDefaults[Problem], HasPriorDraws, SavesDraws):
    """A log intensity that is a Matérn 3/2 Gaussian process, on bins of time or on the cells of a map.

    It suits smooth curves. For `Points` it is the log-Gaussian Cox process. The process's mean is learned, under a
    vague prior. With a period it wraps round the circle. Covariates and a frailty multiply the intensity.

    Args:
        bins: As for `GammaChain`, with a default of at most 512. For `Points` it is the number of cells along each
            side, or a pair of numbers. The default has from 48 x 48 to 256 x 256 nearly square cells, and is refined
            until they are short beside the lengthscale.
        lengthscale: The time or distance over which the intensity stays similar. The default is a log-normal prior
            about a fifth of the window, or an eighth of a map's longest side. Where default bins follow crowded events,
            that prior is on a time scale on which the bins are equally wide.
        amplitude: The standard deviation of the log intensity. The default is a log-normal prior about 1, and on a map
            an exponential prior with mean 1.
        coefficients: As for `GammaChain`.
        frailty: As for `GammaChain`.
        sampler: `"auto"`, or `"nuts"` for NumPyro's NUTS, which is far slower. They have the same posterior.

    Example:
        >>> post = pp.fit(pp.datasets.coal(), pp.LogGaussian())
        >>> sorted(post.params)
        ['amplitude', 'bins', 'lengthscale']
    """

    bins: binning.Bins = None
    lengthscale: Hyperparameter | None = None
    amplitude: Hyperparameter | None = None
    _: KW_ONLY
    coefficients: CoefficientPrior = None
    frailty: regression.Frailty = None
    sampler: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "nuts"))
        object.__setattr__(self, "bins", binning.check_bins_or_cells(self.bins, ("rule",)))
        object.__setattr__(self, "coefficients", as_hashable(self.coefficients))
        object.__setattr__(self, "frailty", regression.check_frailty(self.frailty))
        for name in ("lengthscale", "amplitude"):
            object.__setattr__(self, name, positive_or_prior(getattr(self, name), name))

    def prepare(self, data: Dataset) -> Problem:
        regression.require_subjects_for(self.frailty, unwrap(data))
        return self._for(unwrap(data)).prepare(data)

    def init(self, key: Key, problem: Problem) -> State:
        return self._for(problem).init(key, problem)

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, object]:
        return self._for(problem).step(key, state, problem)

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        return self._for(problem).intensity(state, problem, x)

    def adapt(self, state: State, info: Any, iteration: Array) -> State:
        return self._for(state).adapt(state, info, iteration)

    def adapt_together(self, states: State, info: Any, weights: Array, iteration: Array) -> State:
        return self._for(states).adapt_together(states, info, weights, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> object:
        return self._for(problem).draw(key, state, problem)

    def family(self, problem: Problem) -> Family:
        return self._for(problem).family(problem)

    def family_of_thinned(self, problem: Problem, draws: Any, averages: Parameters) -> Family:
        return self._for(problem).family_of_thinned(problem, draws, averages)

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        return self._for(problem).parameters(state, problem)

    def constants(self, problem: Problem) -> Mapping[str, object]:
        return self._for(problem).constants(problem)

    def padding(self) -> Padding:
        return {"edges": np.inf}

    def without_values(self) -> Self:
        return type(self)(sampler=self.sampler)

    def run_plan(self, problem: Problem) -> RunPlan:
        return self._for(problem).run_plan(problem)

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        return self._for(problem).review(averages, steps, problem)

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        return self._for(problem).report_defaults(data, problem, parameters)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        regression.require_subjects_for(self.frailty, unwrap(like))
        return self._for(unwrap(like)).prior_sample(like, rng, size)

    def write_draws(self, family: Family, draws: Any) -> Mapping[str, object]:
        return self._for(family).write_draws(family, draws)

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        return self._for(data).read_draws(saved, data)

    def _prepare_alike(self, datasets: Sequence[Dataset]) -> list[Problem]:
        problems = self.prepare_each(datasets)
        if all(isinstance(each, lattice_model.Problem) for each in problems):
            return self._for(problems[0]).on_one_lattice(datasets, problems)
        return problems

    def _for(self, subject: Data | Problem | State | Family) -> Any:
        """Return the model that these data call for, or that this problem, state or family came from."""
        prior = self.bins, self.lengthscale, self.amplitude, self.coefficients
        if isinstance(subject, PointData | lattice_model.Problem | lattice_model.State | LatticeLevels):
            return lattice_model.LogGaussianMap(*prior, self.sampler, self._defaults_from, self._level)
        return matern_model.LogGaussianCurve(*prior, self.frailty, self.sampler, self._defaults_from, self._level)
