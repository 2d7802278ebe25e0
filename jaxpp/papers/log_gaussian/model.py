"""The log-Gaussian model as users meet it: a Matérn term on a line, or a Matérn field on a map."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data, unwrap, unwrap_for_one_curve
from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.hyperparameters import one_of, positive_or_prior, real_or_normal
from jaxpp.likelihoods.lattice import Draw
from jaxpp.models import binning
from jaxpp.models.coefficients import CoefficientPrior, as_hashable, refuse_unused
from jaxpp.models.frailty import Frailty, check_frailty, likelihood_for
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import Family, HasDefaults, Parameters, Sample
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults, Review
from jaxpp.models.resimulation import Resimulates
from jaxpp.notes import Note
from jaxpp.numerics import arrivals
from jaxpp.numerics.priors import Hyperparameter
from jaxpp.numerics.random import Key
from jaxpp.terms.field import problem as on_map
from jaxpp.terms.field.family import LatticeLevels
from jaxpp.terms.field.field import Field
from jaxpp.terms.field.resolution import Resolution
from jaxpp.terms.linear import Linear
from jaxpp.terms.matern import Matern
from jaxpp.terms.matern_renewal import renewed
from jaxpp.terms.model import OfTerms, State
from jaxpp.terms.posing import Specification, has_regression, pose
from jaxpp.terms.problem import Posed

_IN_BINS = Note("`lengthscale` is on a time scale that spans the same window, and makes the bins equally wide.")


@built_in("log-gaussian", for_maps=True)
@dataclass(frozen=True)
class LogGaussian(OfTerms, Resimulates[Any, Any], HasDefaults[Posed]):
    """A log intensity that is a Matérn 3/2 Gaussian process, on bins of time or on the cells of a map.

    It suits smooth curves. For `Points` it is the log-Gaussian Cox process. With a period it wraps round the
    circle. Covariates and a frailty multiply the intensity.

    Args:
        bins: As for `GammaChain`, with a default of at most 512. For `Points` it is the number of cells along each
            side, or a pair of numbers. The default has from 48 x 48 to 256 x 256 nearly square cells, and is refined
            until they are short beside the lengthscale, and finer ones would hardly predict better.
        lengthscale: The time or distance over which the intensity stays similar. The default is a log-normal prior
            about a fifth of the window, or an eighth of a map's longest side. Where default bins follow crowded events,
            that prior is on a time scale on which the bins are equally wide.
        amplitude: The standard deviation of the log intensity. The default is a log-normal prior about 1, and on a map
            an exponential prior with mean 1.
        mean: The process's mean, as a log intensity in the data's units, and with covariates at their average. It is a
            number, or a NumPyro `Normal` under which it is learned. The default learns it, under a vague prior.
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
    mean: Hyperparameter | None = None
    coefficients: CoefficientPrior = None
    frailty: Frailty = None
    sampler: str = "auto"

    _replaceable = ("lengthscale", "amplitude")
    _has_former_lattice = False  # It has in a run that began before checkpoint format 4.

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "nuts"))
        object.__setattr__(self, "bins", binning.check_bins_or_cells(self.bins, ("rule",)))
        object.__setattr__(self, "coefficients", as_hashable(self.coefficients))
        object.__setattr__(self, "frailty", check_frailty(self.frailty))
        object.__setattr__(self, "mean", real_or_normal(self.mean, "mean"))
        for name in ("lengthscale", "amplitude"):
            object.__setattr__(self, name, positive_or_prior(getattr(self, name), name))

    def prepare(self, data: Dataset) -> Posed:
        contents = unwrap_for_one_curve(data, type(self).__name__, takes_intervals=True, takes_exposure=True)
        likelihood, by_nuts = likelihood_for(self.frailty, contents), self.sampler == "nuts"
        if isinstance(contents, PointData):
            return self._field.pose(contents, by_nuts=by_nuts)
        refuse_unused(self.coefficients, contents)
        bins = binning.check_bins(self.bins, ("rule",))  # Two counts of cells are no edges.
        like = binning.defaults_from(self._defaults_from, contents)
        is_plain = not has_regression(contents, likelihood)
        edges = binning.edges_for(bins, like, binning.Cost.IN_TURN if is_plain else binning.Cost.PAIRS)
        process = Matern(self.lengthscale, self.amplitude, self._counts_bins(like, edges), non_centred=by_nuts)
        specification = Specification([process], Linear(self.coefficients), likelihood, self._level_prior, by_nuts)
        problem = pose(specification, contents, like, edges)
        return replace(problem, watched=arrivals.Watched.of(*contents.exposure)) if is_plain else problem

    def step(self, key: Key, state: State, problem: Posed) -> tuple[State, Any]:
        state, info = super().step(key, state, problem)
        if isinstance(problem, on_map.Problem) and self.sampler == "auto":
            return state, info._replace(averaged=problem.growth(state.point))
        return state, info

    def with_events(self, key: Key, problem: Any, cumulative: arrivals.Cumulative) -> Posed:
        counts = arrivals.counts_in_bins(key, cumulative, problem.bins.edges, problem.bins.observed)
        return renewed(problem, problem.terms[0], counts)

    def for_sampling(self, problem: Any) -> Posed:
        return problem if isinstance(problem, on_map.Problem) else replace(problem, watched=None)

    def prepares_alike(self, problem: Posed) -> bool:
        """The divergences of NUTS are counted only for a fit of its own."""
        return self.sampler == "auto"

    def without_values(self) -> Self:
        return type(self)(sampler=self.sampler)

    def review(self, averages: Parameters, steps: int, problem: Posed) -> Review:
        review = super().review(averages, steps, problem)
        if isinstance(problem, on_map.Problem) and self.sampler == "auto":
            return review._replace(family_of_thinned=functools.partial(problem.corrected_family, averages["averaged"]))
        return review

    def report_defaults(self, data: Data, problem: Posed, parameters: Parameters) -> Defaults:
        is_default = all(each is None for each in (self.bins, self.lengthscale, self.amplitude, self.mean))
        if isinstance(data, PointData):
            values = {**problem.constants(), **parameters}
            return Defaults(self._field.notes(data, values), "Try KernelMixture." if is_default else None)
        edges = np.asarray(problem.family().breaks())
        notes = binning.notes_on(self.bins, data, edges) + (_IN_BINS,) * self._counts_bins(data, edges)
        return Defaults(notes, "Try GammaChain, which allows jumps and narrow peaks." if is_default else None)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        if isinstance(points := unwrap(like), PointData):
            likelihood_for(self.frailty, points)
            return self._field.prior_sample(points, rng, size)
        return super().prior_sample(like, rng, size)

    def write_draws(self, family: Any, draws: Any) -> Mapping[str, object]:
        if not isinstance(family, LatticeLevels):
            return super().write_draws(family, draws)
        return {"log_intensity": draws.log_levels, "coefficients": draws.coefficients, "correction": family.correction}

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        if not isinstance(data, PointData):
            return super().read_draws(saved, data)
        return LatticeLevels(saved["correction"]), Draw(saved["log_intensity"], saved["coefficients"])

    def _prepare_alike(self, datasets: Sequence[Dataset]) -> list[Posed]:
        """Each map that has a coarser lattice than another is prepared again."""
        problems = self.prepare_each(datasets)
        if not all(isinstance(each, on_map.Problem) for each in problems):
            return problems
        waves, cells = np.max([each.resolution for each in problems], axis=0).tolist()
        finest, by_nuts = Resolution(Lattice(*waves), Lattice(*cells)), self.sampler == "nuts"
        return [
            each if each.resolution == finest else self._field.pose_at(finest, unwrap(data), by_nuts=by_nuts)
            for each, data in zip(problems, datasets, strict=True)
        ]

    def _with_fixed(self, problem: Any, values: Mapping[str, Any]) -> Posed:
        return renewed(problem, replace(problem.terms[0], **values), problem.cells.counts)

    def _edges(self, problem: Any) -> Array:
        return problem.bins.edges

    def _counts_bins(self, data: Data, edges: np.ndarray) -> bool:
        """Whether distances are counted in bins, since no one lengthscale suits both the narrow and the wide ones."""
        return self.lengthscale is None and bool(binning.notes_on(self.bins, data, edges))

    @property
    def _level_prior(self) -> LevelPrior:
        given: Any = self.mean
        if given is None:
            return self._level
        mean, sd = (given, 0) if isinstance(given, float) else (given.loc, given.scale)
        return LevelPrior(float(mean), float(sd), of_intensity=True)

    @property
    def _field(self) -> Field:
        arguments = self.bins, self.lengthscale, self.amplitude, self.coefficients
        return Field(*arguments, self._defaults_from, self._level_prior, self._has_former_lattice)
