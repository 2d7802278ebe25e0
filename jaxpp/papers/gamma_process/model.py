"""The weighted gamma process as users meet it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.arguments import Intensity
from jaxpp.data.dataset import Dataset
from jaxpp.data.functions import evaluate
from jaxpp.data.grid import Grid
from jaxpp.data.interface import Data, unwrap, unwrap_for_one_curve
from jaxpp.data.point_data import PointData
from jaxpp.data.timeline import Pieces
from jaxpp.data.values import as_positive
from jaxpp.models import binning, prior_draws
from jaxpp.models.closed_form import NO_INTENSITY, IsMeasure
from jaxpp.models.level import FEW_EVENTS, PRIOR_EVENTS, VAGUE, vague_rate
from jaxpp.models.protocols import HasPriorDraws, Model, Sample
from jaxpp.models.registry import built_in
from jaxpp.models.step_functions import sample_of_steps
from jaxpp.numerics import random
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.priors import is_learned
from jaxpp.numerics.trees import Padding
from jaxpp.papers.gamma_process.measure import GammaMeasure, refuse_counts


class Problem(NamedTuple):
    """The posterior masses of equal cells."""

    shape: Array  # (cells,) of each mass's gamma distribution
    log_mean: Array  # (cells,) the log of its mean


@built_in("gamma-process")
@dataclass(frozen=True)
class GammaProcess(Model[Problem, Array], IsMeasure, HasPriorDraws):
    """The conjugate prior on expected counts, for `Events` and `Points`. Its posterior has a closed form.

    It smooths nothing, so it has a cumulative intensity but no intensity. `Posterior.process` has its exact results.

    Args:
        shape: The prior's weight, counted in events: a total that is spread evenly over the window or the period, or a
            density function. The default is 1.
        scale: A number or a function, whose inverse is the prior's weight in replicates. The default makes the prior's
            mean count that of the data. With under ten events that would count them twice, so if both arguments are
            unset the prior is then vague, with a shape of 0.6.

    Example:
        >>> post = pp.fit(pp.datasets.coal(), pp.GammaProcess())
        >>> print(post.expected_count().mean.round(6))
        191.0
    """

    shape: Intensity | None = None
    scale: Intensity | None = None

    def __post_init__(self) -> None:
        for name in ("shape", "scale"):
            value = getattr(self, name)
            if is_learned(value):
                raise ValueError(
                    f"GammaProcess cannot learn its {name}: only exact ties between events would inform it. "
                    "Give a number or a function."
                )
            if value is not None and not callable(value):
                object.__setattr__(self, name, as_positive(value, name))

    def prepare(self, data: Dataset) -> Problem:
        measure = self.closed_form(data)
        cuts = np.linspace(0, 1, 1 + round(256 ** (1 / measure.axes)))
        grid = Grid((np.union1d(cuts, measure.data.exposure.knots), *[cuts] * (measure.axes - 1)))
        shape, scale = measure.cell_gammas(grid)
        shape = np.maximum(shape, 1e-30)
        return Problem(as_leaf(shape), as_leaf(np.log(shape * scale)))

    def init(self, key: random.Key, problem: Problem) -> Array:
        return problem.log_mean + random.log_gamma(key, jnp.asarray(problem.shape))

    def step(self, key: random.Key, state: Array, problem: Problem) -> tuple[Array, dict]:
        return self.init(key, problem), {}

    def intensity(self, state: Array, problem: Problem, x: Array) -> Array:
        raise ValueError(NO_INTENSITY)

    def padding(self) -> Padding:
        return {"shape": 1.0, "log_mean": -np.inf}

    def closed_form(self, data: Dataset) -> GammaMeasure:
        return self._posterior(unwrap_for_one_curve(data, type(self).__name__))

    def with_defaults_from(self, like: Dataset) -> Self:
        measure = self.closed_form(like)
        return replace(self, shape=measure.shape, scale=measure.scale)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        """Only the masses of fine cells are drawn. They are all that the masses of unions of those cells depend on."""
        if isinstance(data := unwrap(like), PointData):
            raise TypeError("GammaProcess can be calibrated on a line only.")
        measure, edges = self.closed_form(like), np.union1d(np.linspace(0, 1, 257), np.clip(data.exposure.knots, 0, 1))
        grid, cells = Grid((edges,)), np.arange(len(edges) - 1)
        shapes = measure.prior_masses(grid, cells)
        scales = evaluate(measure.scale, measure.places(grid.middles(cells)), "scale")
        log_levels = prior_draws.log_gamma(rng, np.tile(np.maximum(shapes, 1e-30), (size, 1))) + np.log(
            np.maximum(scales, 1e-300) / np.diff(edges)
        )
        return sample_of_steps([edges] * size, list(log_levels), {})

    def write_closed_form(self, posterior: GammaMeasure) -> Mapping[str, object]:
        if callable(posterior.shape) or callable(posterior.scale):
            raise TypeError("its answers need the function that you gave as GammaProcess's shape or scale")
        return posterior.constants()

    def read_closed_form(self, saved: Mapping[str, Any], data: Data) -> GammaMeasure:
        return GammaMeasure(data, saved["shape"], saved["scale"])

    def _posterior(self, data: Data) -> GammaMeasure:
        binning.refuse_regression(data, type(self).__name__)
        refuse_counts(data)
        vague = self.shape is None and self.scale is None and self._level == VAGUE and len(data) < FEW_EVENTS
        shape = self.shape or (PRIOR_EVENTS if vague else 1.0)
        measure = GammaMeasure(data, shape, 1.0 if self.scale is None else self.scale)
        grid = measure.grid(Pieces(*np.empty((4, 0))))
        middles = grid.middles(cells := np.arange(grid.size))
        measure.scale_at(middles)  # A faulty function should fail now, not at the first query.
        prior_events = measure.prior_masses(grid, cells) @ data.exposure.at(middles[:, 0])
        if self.scale is not None:
            return measure
        if not prior_events > 0:
            raise ValueError("shape is 0 wherever there is data, so scale has no default. Give one.")
        prior_mean = PRIOR_EVENTS / vague_rate(len(data)) if vague else max(len(data), 1)
        return GammaMeasure(data, shape, prior_mean / prior_events)
