"""The weighted gamma process as users meet it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.functions import evaluate
from jaxpp.data.line import Line
from jaxpp.data.points import Points
from jaxpp.data.timeline import Pieces
from jaxpp.data.values import as_positive
from jaxpp.errors import DataError
from jaxpp.models import prior_draws
from jaxpp.models.base import Model, Truths
from jaxpp.models.binning import refuse_regression
from jaxpp.models.gamma_process.cells import Grid
from jaxpp.models.gamma_process.measure import GammaMeasure
from jaxpp.numerics import random
from jaxpp.numerics.priors import is_learned

NO_INTENSITY = (
    "A gamma process is a discrete measure, so it has no intensity or density. "
    "Use `cumulative` or `expected_count`, or a model such as GammaChain."
)


class Problem(NamedTuple):
    """The posterior masses of equal cells."""

    shape: Array
    log_mean: Array


@dataclass(frozen=True)
class GammaProcess(Model):
    """Lo's (1982) conjugate prior on the intensity measure, for `Events` and `Points`. Nothing is sampled.

    It smooths nothing, and has a cumulative intensity but no intensity. Its own results are in `Posterior.process`.

    Args:
        shape: The paper's alpha: a total mass spread evenly over the window or period, or a density function. It
            counts prior events. The default is 1.
        scale: The paper's beta, a number or a function. Its inverse counts prior replicates. The default makes the
            prior's mean count that of the data.
    """

    shape: Any = None
    scale: Any = None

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

    def prepare(self, data: Line | Points) -> Problem:
        measure = self._exact(data)
        cuts = np.linspace(0, 1, 1 + round(256 ** (1 / measure.axes)))
        grid = Grid((np.union1d(cuts, data._exposure.knots), *[cuts] * (measure.axes - 1)))
        shape, scale = measure.cell_gammas(grid)
        shape = np.maximum(shape, 1e-30)
        return Problem(shape, np.log(shape * scale))  # type: ignore[arg-type]

    def init(self, key: random.Key, problem: Problem) -> Array:
        return problem.log_mean + random.log_gamma(key, jnp.asarray(problem.shape))

    def step(self, key: random.Key, state: Array, problem: Problem) -> tuple[Array, dict]:
        return self.init(key, problem), {}

    def intensity(self, state: Array, problem: Problem, x: Array) -> Array:
        raise ValueError(NO_INTENSITY)

    def _exact(self, data: Line | Points) -> GammaMeasure:
        refuse_regression(data, type(self).__name__)
        refuse_counts(data)
        if isinstance(data, Points) and data._polygon is not None:
            raise DataError("GammaProcess needs a window that is a box. For a polygon, use KernelMixture.")
        shape = 1.0 if self.shape is None else self.shape
        measure = GammaMeasure(data, shape, 1.0 if self.scale is None else self.scale)
        grid = measure.grid(Pieces(*np.empty((4, 0))))
        lower, upper = grid.corners(np.arange(np.prod(grid.shape)))
        measure.scale_at((lower + upper) / 2)  # A faulty function should fail now, not at the first query.
        prior_events = measure.prior_part(lower, upper, None)[:, 0] @ data._exposure.at((lower + upper)[:, 0] / 2)
        if self.scale is not None:
            return measure
        if not prior_events > 0:
            raise ValueError("shape is 0 wherever there is data, so scale has no default. Give one.")
        return GammaMeasure(data, shape, max(len(data), 1) / prior_events)

    def _anchored(self, like: Any) -> Model:
        return replace(self, scale=self._exact(like).scale)

    def _truths(self, like: Any, rng: np.random.Generator, size: int) -> Truths:
        """Only the masses of fine cells are drawn. They are all that the masses of unions of those cells depend on."""
        if isinstance(like, Points):
            raise TypeError("GammaProcess can be calibrated on a line only.")
        measure, edges = self._exact(like), np.union1d(np.linspace(0, 1, 257), np.clip(like._exposure.knots, 0, 1))
        lower, upper = edges[:-1, None], edges[1:, None]
        shapes, scales = (
            measure.prior_part(lower, upper, None)[:, 0],
            evaluate(measure.scale, measure.places((lower + upper) / 2), "scale"),
        )
        log_levels = prior_draws.log_gamma(rng, np.tile(np.maximum(shapes, 1e-30), (size, 1))) + np.log(
            np.maximum(scales, 1e-300) / np.diff(edges)
        )
        return prior_draws.step_functions([edges] * size, list(log_levels), {})


def refuse_counts(data: Any) -> None:
    """The closed form needs each event's place."""
    if isinstance(data, Line) and data._counts is not None:
        raise DataError("GammaProcess needs event times. For counts in intervals, IndependentGamma is conjugate.")
