"""`LogGaussian` for `Points`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data, unwrap
from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from
from jaxpp.likelihoods.lattice import CellCounts, Draw
from jaxpp.models.binning import Bins
from jaxpp.models.coefficients import CoefficientPrior, coefficients_of, draw_coefficients
from jaxpp.models.lattice import resolution
from jaxpp.models.lattice.centring import problem_of
from jaxpp.models.lattice.family import LatticeLevels
from jaxpp.models.lattice.pilot import Bands, Pilot, find_pilot
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import Family, HasDefaults, Model, Parameters, Sample, SavesDraws
from jaxpp.models.reports import Defaults, Review, RunPlan, review_of_nuts
from jaxpp.numerics.arrays import as_leaf, cast, on_device
from jaxpp.numerics.priors import Exponential, Hyperparameter, ShiftedLogNormal, fixed_by_name, is_learned
from jaxpp.numerics.random import Key
from jaxpp.numerics.spectral import Axis, Spectrum
from jaxpp.samplers import nuts
from jaxpp.samplers.lattice import by_nuts, sampler
from jaxpp.samplers.lattice.prior import Prior
from jaxpp.samplers.lattice.target import Problem

State = sampler.State | by_nuts.State

_NAMES = ("lengthscale", "amplitude")
_ROUNDED = "The coordinates look rounded, so each point is shared among the cells that it may have come from."


@dataclass(frozen=True)
class LogGaussianMap(Model[Problem, State], HasDefaults[Problem], SavesDraws):
    """It has the checked arguments of `LogGaussian`, and the data that its defaults scale to if it is anchored."""

    bins: Bins
    lengthscale: Hyperparameter | None
    amplitude: Hyperparameter | None
    coefficients: CoefficientPrior
    sampler: str
    defaults_from: Data | None
    level: LevelPrior

    def prepare(self, data: Dataset) -> Problem:
        points = _in_plane(unwrap(data))
        lattice, *finer = self._lattices(points)
        prior, likelihood, pilot = self._estimate(points, lattice, np.max(points.box.high - points.box.low) / 12, 0.7)
        while finer and not resolution.resolves(lattice, pilot, points):
            lattice, *finer = [each for each in finer if resolution.resolves(each, pilot, points)] or finer[-1:]
            prior, likelihood, pilot = self._estimate(points, lattice, *map(float, pilot.values[:2]))
        return problem_of(prior, likelihood, pilot, centred=self.sampler == "auto")

    def on_one_lattice(self, datasets: Sequence[Dataset], problems: Sequence[Problem]) -> list[Problem]:
        """Prepare again each data set whose problem has a coarser lattice than another's."""
        finest = tuple(np.max([each.likelihood.counts.shape for each in problems], axis=0).tolist())
        on_finest = replace(self, bins=finest[: _in_plane(unwrap(datasets[0])).axes])
        return [
            each if each.likelihood.counts.shape == finest else on_finest.prepare(data)
            for each, data in zip(problems, datasets, strict=True)
        ]

    def init(self, key: Key, problem: Problem) -> State:
        return (by_nuts if self.sampler == "nuts" else sampler).init(key, on_device(problem))

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, object]:
        if isinstance(state, by_nuts.State):
            return by_nuts.step(key, state, on_device(problem))
        return sampler.step(key, state, on_device(problem))

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        return self.family(problem).at(state.point.draw, on_device(x))

    def adapt(self, state: State, info: Any, iteration: Array) -> State:
        if isinstance(state, by_nuts.State):
            return state._replace(chain=nuts.adapt(state.chain, info, iteration))
        states, infos = jax.tree.map(lambda leaf: leaf[None], (state, info))
        tuned = sampler.adapt_together(states, infos, jax.numpy.ones_like(infos.acceptance), iteration)
        return state._replace(tuning=jax.tree.map(lambda leaf: leaf[0], tuned.tuning))

    def adapt_together(self, states: State, info: Any, weights: Array, iteration: Array) -> State:
        if isinstance(states, by_nuts.State):
            return super().adapt_together(states, info, weights, iteration)
        return sampler.adapt_together(states, info, weights, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> Draw:
        return state.point.draw

    def family(self, problem: Problem) -> LatticeLevels:
        return LatticeLevels(0 * problem.likelihood.expected)

    def family_of_thinned(self, problem: Problem, draws: Any, averages: Parameters) -> Family:
        if "growth" not in averages:
            return self.family(problem)
        # The steps reported `growth`. The same is averaged here over the draws that were kept.
        reference, kept = problem.likelihood.reference, np.zeros(averages["growth"].shape)
        for index in np.ndindex(shape := draws.log_levels.shape[:2]):
            by_covariates = np.tensordot(draws.coefficients[index] - reference.coefficients, problem.slopes, 1)
            kept += np.exp(draws.log_levels[index] - reference.log_levels + by_covariates, dtype=float)
        correction = np.log(averages["growth"] / (kept / np.prod(shape)))
        # Far outside a polygon, a level may have overflowed float32. The stored draws are all that is known there.
        return LatticeLevels(as_leaf(np.where(np.isfinite(correction), correction, 0)))

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        return {"mean": state.point.mean} | _learned(problem.prior, state.point.values._asdict())

    def constants(self, problem: Problem) -> Mapping[str, object]:
        coefficients = problem.prior.coefficients
        fixed = {} if coefficients is None or coefficients.learned else {"coefficients": coefficients.centre}
        bins = np.array(problem.likelihood.counts.shape)
        return {"bins": bins, **fixed_by_name(_NAMES, problem.prior.hyperparameters), **fixed}

    def run_plan(self, problem: Problem) -> RunPlan:
        """One chain's cells fill the vector lanes, so there are few chains."""
        likelihood = problem.likelihood
        # float32 rounds each cell's expected count by itself, and the population's relative risk for all at once.
        rounded = np.linalg.norm(likelihood.counts) if likelihood.population is None else likelihood.counts.sum()
        return RunPlan(
            chains=4,
            warmup=300 if self.sampler == "nuts" else 120,
            draws=1024,
            most_draws=2048,
            fewest_draws=1024,
            most_steps=1 << 16,
            grows_gradually=True,
            few_chains=4,
            lanes=4,
            tunes_together=True,
            needs_float64=bool(rounded > 2e5 or likelihood.counts.sum() > 1e7),
        )

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        if self.sampler == "nuts":
            return review_of_nuts(averages, steps)
        facts = {name: averages[name] for name in ("acceptance", "divergence_rate", "leapfrog_steps")}
        return Review({**facts, "divergences": round(float(averages["divergence_rate"]) * steps)})

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        points, lattice = _in_plane(data), self.family(problem).lattice()
        values: dict[str, Any] = {**fixed_by_name(_NAMES, problem.prior.hyperparameters), **parameters}
        lengthscale, amplitude = (float(np.median(values[name])) for name in _NAMES)
        matters = amplitude > 0.1  # A field that is all but flat has no detail to lose.
        default = self.bins is None and self.lengthscale is None and self.amplitude is None
        return Defaults(
            notes=(_ROUNDED,) if lattice.spreads(points) else (),
            remedy="Try KernelMixture." if default else None,
            at_bound=resolution.too_coarse(lattice, points, lengthscale) if matters else None,
        )

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        """Draw from the prior of an anchored model."""
        points = _in_plane(unwrap(like))
        lattice = self._lattices(points)[0]
        prior = cast(self._prior(points, Spectrum.of(*_axes(points, lattice))), np.float64)
        lengthscales, amplitudes = (draw_from(each, rng, size) for each in prior.hyperparameters)
        means = prior.mean_offset + self.level.sd * rng.normal(size=size)
        theta = draw_coefficients(prior.coefficients, rng, size)
        with jax.enable_x64(True):
            fields = np.asarray(_fields(prior, lengthscales, rng.normal(size=(size, *prior.spectrum.weights.shape))))
        log_levels = prior.level + means[:, None, None] + amplitudes[:, None, None] * fields
        values = {"lengthscale": lengthscales, "amplitude": amplitudes, "coefficients": theta}
        parameters = {"mean": np.asarray(prior.level - prior.log_volume + means)} | _learned(prior, values)
        return Sample(LatticeLevels(as_leaf(np.zeros(lattice))), Draw(log_levels, as_leaf(theta)), parameters)

    def write_draws(self, family: LatticeLevels, draws: Draw) -> Mapping[str, object]:
        return {"log_intensity": draws.log_levels, "coefficients": draws.coefficients, "correction": family.correction}

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        return LatticeLevels(saved["correction"]), Draw(saved["log_intensity"], saved["coefficients"])

    def _lattices(self, data: PointData) -> list[Lattice]:
        """An anchored model's lattice is part of its prior, so it cannot follow the data."""
        if self.bins is not None:
            return [resolution.given_lattice(self.bins, data)]
        if self.defaults_from is not None:
            return resolution.default_lattices(_in_plane(self.defaults_from))[:1]
        return resolution.default_lattices(data)

    def _estimate(
        self, data: PointData, lattice: Lattice, lengthscale: float, amplitude: float
    ) -> tuple[Prior, CellCounts, Pilot]:
        axes = _axes(data, lattice)
        prior, likelihood = self._prior(data, Spectrum.of(*axes)), CellCounts.of(data, lattice)
        return prior, likelihood, find_pilot(prior, likelihood, Bands.of(*axes), lengthscale, amplitude)

    def _prior(self, data: PointData, spectrum: Spectrum) -> Prior:
        like = data if self.defaults_from is None else _in_plane(self.defaults_from)
        exposure = like.replicates * (1 if like.outline is None else like.outline.shape.area)
        longest_side = np.max(data.box.high - data.box.low)
        lengthscale = ShiftedLogNormal(np.log(longest_side / 8), 1.25) if self.lengthscale is None else self.lengthscale
        return Prior(
            spectrum=spectrum,
            level=as_leaf(np.log(max(len(like), 1) / exposure)),
            mean_offset=as_leaf(self.level.mean - np.log(max(len(like), 1))),
            mean_variance=as_leaf(np.float64(self.level.sd**2)),
            longest_side=longest_side,
            log_volume=as_leaf(np.log(data.box.length)),
            hyperparameters=(lengthscale, Exponential(1.0) if self.amplitude is None else self.amplitude),
            coefficients=coefficients_of(self.coefficients, data),
        )


def _in_plane(data: Data) -> PointData:
    if not isinstance(data, PointData):
        raise TypeError(f"This model's defaults were fixed by {data.kind}, so it cannot be fitted to Points.")
    if data.axes > 2:
        raise DataError(
            f"LogGaussian takes points with one or two axes, and these have {data.axes}: a lattice would need too many "
            "cells. Use KernelMixture."
        )
    return data


def _axes(data: PointData, lattice: Lattice) -> tuple[Axis, Axis]:
    sides = data.box.high - data.box.low
    return Axis.of(lattice.columns, sides[0] / sides.max()), Axis.of(lattice.rows, sides[-1] / sides.max())


def _learned(prior: Prior, values: Mapping[str, Any]) -> dict[str, Any]:
    names = [name for name, each in zip(_NAMES, prior.hyperparameters, strict=True) if is_learned(each)]
    names += ["coefficients"] if prior.coefficients is not None and prior.coefficients.learned else []
    return {name: values[name] for name in names}


@jax.jit
def _fields(prior: Prior, lengthscales: Array, white: Array) -> Array:
    """Return fields with an amplitude of 1."""
    return jax.vmap(lambda each, modes: prior.spectrum.field(prior.shares(each) ** 0.5 * modes))(lengthscales, white)
