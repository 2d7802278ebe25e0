"""What the two mixture models share."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data, unwrap, unwrap_for_one_curve
from jaxpp.data.values import as_count
from jaxpp.hyperparameters import one_of, positive_or_prior
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import Family, HasDefaults, HasPriorDraws, Model, Parameters, Sample, SavesDraws
from jaxpp.models.reports import Defaults, Review, RunPlan
from jaxpp.numerics import random
from jaxpp.numerics.arrays import on_device
from jaxpp.numerics.priors import Distribution, Hyperparameter, fixed_by_name
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding
from jaxpp.papers.mixture import defaults, prior, review, run_plan, saving, stacking
from jaxpp.papers.mixture.arguments import Arguments
from jaxpp.papers.mixture.build import SETUPS, Anchor, Problem, build
from jaxpp.papers.mixture.family import KernelSum, NormalisedKernelSum
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers import blocked, marginal, stick, urn
from jaxpp.papers.mixture.samplers.allocate import MOST_ATOMS
from jaxpp.papers.mixture.samplers.measure import Draw, as_draw
from jaxpp.papers.mixture.shape import check_base
from jaxpp.papers.mixture.smoothing import Kernel, check_kernel, is_built_in

State = urn.State | blocked.State | marginal.State | stick.State
Info = urn.Info | blocked.Info | marginal.Info | stick.Info


class Mixture(Model[Problem, State], HasDefaults[Problem], HasPriorDraws, SavesDraws):
    """The problem says which sampler, kernel and prior it is for, so the pure methods read no field of the model."""

    kernel: Kernel | None
    mass: Hyperparameter | None
    base: Distribution | None
    atoms: int | None
    sampler: str
    _anchor: Anchor | None = None
    _takes_exposure = True  # on a map

    def prepare(self, data: Dataset) -> Problem:
        return build(*self._read(self._observed(data)), self._anchor)

    def init(self, key: Key, problem: Problem) -> State:
        return problem.setup.sampler.init(key, on_device(problem.sampling))

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, Info]:
        return problem.setup.step(key, state, on_device(problem.sampling))

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        """The urn's state holds no weights, so for it this is the mean intensity given its clusters.

        With covariates it is for their mean.
        """
        problem = on_device(problem)
        measure = problem.setup.sampler.measure(None, state, problem.sampling)
        return self.family(problem).at(as_draw(None, problem.target, state.latents, measure), jnp.asarray(x))

    def adapt(self, state: State, info: Info, iteration: Array) -> State:
        sampler = next(each for each in (urn, blocked, marginal, stick) if isinstance(state, each.State))
        return sampler.adapt(state, info, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> Draw:
        measure_key, count_key = random.split(key, 2)
        measure = problem.setup.sampler.measure(measure_key, state, problem.sampling)
        return as_draw(count_key, problem.target, state.latents, measure)

    def family(self, problem: Problem) -> KernelSum:
        target = problem.target
        if target.prior.total_count is None:
            return KernelSum(target.kernel, problem.frame)
        return NormalisedKernelSum(target.kernel, problem.frame, target.exposure)

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        target, latents = on_device((problem.target, state.latents))
        learned = prior.learned_parameters(target, latents.free, target.theta(latents.whitened))
        return learned | problem.setup.parameters(target, latents)

    def constants(self, problem: Problem) -> Mapping[str, object]:
        target = problem.target
        names = "mass", "scale" if target.relative_scale is None else "", target.kernel.width_name
        fixed = {name: value for name, value in fixed_by_name(names, target.prior.hyperparameters).items() if name}
        if target.coefficients is None or target.learned_coefficients:
            return fixed
        return {**fixed, "coefficients": target.coefficients.centre}

    def padding(self) -> Padding:
        return stacking.PADDING

    def without_values(self) -> Self:
        return type(self)()

    def run_plan(self, problem: Problem) -> RunPlan:
        return run_plan.run_plan(problem)

    def padded(self, problem: Problem, *, among_many: bool) -> Problem:
        return run_plan.coarsened(problem) if among_many else problem

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        return review.review(averages, problem, chosen=self.atoms is None)

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        return defaults.report(self._arguments(), data, problem.target, self.family(problem).rescaling(), parameters)

    def with_defaults_from(self, like: Dataset) -> Self:
        other = copy.copy(self)
        object.__setattr__(
            other, "_anchor", Anchor(Observed.of(unwrap(like)), self.prepare(like), for_prior_draws=False)
        )
        return other

    def anchored(self, like: Dataset) -> Self:
        """The sampler and the number of atoms are part of the prior that it targets."""
        problem = self.with_level(LevelPrior.centred_on(len(like))).prepare(like)
        anchored = replace(self, sampler=problem.setup.name, atoms=problem.setup.atoms(problem.sampling))  # type: ignore[type-var]
        object.__setattr__(anchored, "_anchor", Anchor(Observed.of(unwrap(like)), problem, for_prior_draws=True))
        return anchored

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        assert self._anchor is not None
        return prior.prior_sample(self._anchor.problem, rng, size)

    def write_draws(self, family: KernelSum, draws: Draw) -> Mapping[str, object]:
        if not (self.kernel is None or is_built_in(self.kernel)):
            raise TypeError(f"its answers need the code of your kernel {type(self.kernel).__name__}")
        return saving.write(family, draws)

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        return saving.read(saved, data)

    @abstractmethod
    def _arguments(self) -> Arguments:
        """Return the user's choices."""

    def _prepare_alike(self, datasets: Sequence[Dataset]) -> list[Problem]:
        return stacking.alike(
            [self._read(self._observed(data)) for data in datasets],
            self._anchor,
        )

    def _observed(self, data: Dataset) -> Observed:
        return Observed.of(unwrap_for_one_curve(data, type(self).__name__, takes_exposure=self._takes_exposure))

    def _read(self, observed: Observed) -> tuple[Arguments, Observed]:
        """Adapt the arguments and the data to each other, or refuse data that the model cannot take."""
        return self._arguments(), observed

    def _check(self) -> None:
        check_kernel(self.kernel)
        check_base(self.base)
        one_of(self.sampler, "sampler", ("auto", *SETUPS))
        object.__setattr__(self, "mass", positive_or_prior(self.mass, "mass"))
        if self.atoms is not None:
            object.__setattr__(self, "atoms", as_count(self.atoms, "atoms"))
            if self.atoms > MOST_ATOMS - 8:
                raise ValueError(f"atoms may be at most {MOST_ATOMS - 8:,}.")
