"""What the two mixture models share: their samplers, and how a stored measure answers questions."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.timeline import Pieces
from jaxpp.data.values import as_count
from jaxpp.hyperparameters import one_of, positive_or_prior
from jaxpp.kernels.custom import Custom
from jaxpp.kernels.form import Form
from jaxpp.kernels.indicator import Threshold
from jaxpp.models.base import Defaults, Effort, Model, Review, Truths
from jaxpp.models.mixture import defaults, exposure, regions, sizes
from jaxpp.models.mixture.prior import prior_draws
from jaxpp.models.mixture.shape import check_base
from jaxpp.models.mixture.smoothing import check_kernel
from jaxpp.models.mixture.time_scale import TimeScale
from jaxpp.numerics import random
from jaxpp.numerics.arrays import cast, on_device
from jaxpp.numerics.priors import fixed_by_name
from jaxpp.samplers.mixture import blocked, hyper, stick, target, urn
from jaxpp.samplers.mixture.allocate import MOST_ATOMS
from jaxpp.samplers.mixture.base import Given
from jaxpp.samplers.mixture.measure import Draw, as_draw, total_law
from jaxpp.samplers.mixture.target import Info, Problem, State, given, setting_of

_SAMPLERS = {"urn": urn, "blocked": blocked, "stick": stick}


class Mixture(Model):
    """The problem says which sampler, kernel and prior it is for, so the structure is just the class."""

    kernel: Any
    mass: Any
    base: Any
    atoms: int | None
    sampler: str
    _anchor: Any = None  # the problem of `_like`

    def init(self, key: random.Key, problem: Problem) -> State:
        return target.init(key, on_device(problem))

    def step(self, key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
        return _SAMPLERS[problem.sampler].step(key, state, given(on_device(problem), state.whitened))

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        """The urn's state holds no weights, so for it this is the mean intensity given its clusters.

        With covariates it is for their mean.
        """
        problem = given(on_device(problem), state.whitened)
        if problem.sampler == "urn":
            measure = urn.expected_measure(state, problem)
        else:
            measure = _SAMPLERS[problem.sampler].measure(None, state, problem)
        return self._evaluate(as_draw(None, problem, state, measure), problem, jnp.asarray(x))

    def _check(self) -> None:
        check_kernel(self.kernel)
        check_base(self.base)
        one_of(self.sampler, "sampler", ("auto", *_SAMPLERS))
        object.__setattr__(self, "mass", positive_or_prior(self.mass, "mass"))
        if self.atoms is not None:
            object.__setattr__(self, "atoms", as_count(self.atoms, "atoms"))
            if self.atoms > MOST_ATOMS - 8:
                raise ValueError(f"atoms may be at most {MOST_ATOMS - 8:,}.")

    def _structure(self) -> Model:
        return type(self)()

    def _effort(self, problem: Problem) -> Effort:
        return sizes.effort(problem)

    def _coarsened(self, problem: Problem) -> Problem:
        return sizes.coarsened(problem)

    def _anchored(self, like: Any) -> Model:
        """The sampler and the number of atoms are part of the prior that it targets."""
        problem: Any = self.prepare(like)
        atoms = int((problem.spare if problem.sampler == "urn" else problem.slots).sum())
        anchored = Model._anchored(replace(self, sampler=problem.sampler, atoms=atoms), like)  # type: ignore[type-var]
        object.__setattr__(anchored, "_anchor", problem)
        return anchored

    def _truths(self, like: Any, rng: np.random.Generator, size: int) -> Truths:
        draws = prior_draws(self._anchor, rng, size)
        with jax.enable_x64(True):
            parameters = jax.vmap(self._parameters, (0, None))(draws, on_device(cast(self._anchor, np.float64)))
        return Truths(
            self,
            self._anchor,
            draws,
            {name: np.asarray(each) for name, each in parameters.items() if name != "clusters"},
        )

    def _review(self, averages: dict[str, Any], steps: int, problem: Problem) -> Review:
        return sizes.review(averages, steps, problem, chosen=self.atoms is None)

    def _defaults(self, data: Any, draws: Any) -> Defaults:
        return defaults.report(self, data, draws.problem, draws.by_chain)

    def _needs_float64(self, problem: Problem) -> bool:
        """A user's kernel or base works in their units, where float32 may not resolve the window."""
        stretch, counts = problem.kernel.stretch, problem.rows.count
        theirs = isinstance(problem.kernel, Custom) or isinstance(problem.base, Given)
        far = theirs and np.abs(problem.host.atom_origin * stretch).max() > 100
        far |= problem.kernel.theta is not None and np.abs(problem.host.covariates).max(initial=0) > 1000
        return bool(far or problem.events > 3e5 or counts.max() > 1e4 or np.abs(np.log10(stretch)).sum() > 15)

    def _constants(self, problem: Problem) -> dict[str, Any]:
        fixed = fixed_by_name(("mass", "scale", problem.kernel.width_name), problem.prior[:3])
        if problem.regression is not None and not problem.coefficients:
            fixed["coefficients"] = problem.regression.centre
        varying = "scale" if problem.relative_scale is not None else ""
        return {name: value for name, value in fixed.items() if name not in ("", varying)}

    def _has_margin(self, problem: Problem) -> bool:
        """Whether the base may reach beyond the window only to keep the intensity from sagging at its edges."""
        free_kernel = not (problem.kernel.closed or isinstance(problem.kernel, Threshold))
        return self.base is None and free_kernel and problem.prior.total is None

    def _time_scale(self, problem: Problem) -> TimeScale | None:
        scale = problem.host.time_scale
        return None if scale is None or scale.is_identity else scale

    def _adapt(self, state: State, info: Info, iteration: Array) -> State:
        return hyper.adapt(state, info, iteration)

    def _keep(self, key: random.Key, state: State, problem: Problem) -> Draw:
        (measure_key, total_key), problem = random.split(key, 2), given(problem, state.whitened)
        return as_draw(total_key, problem, state, _SAMPLERS[problem.sampler].measure(measure_key, state, problem))

    def _terms(self, problem: Problem) -> int:
        return len(problem.slots) + len(problem.spare)

    def _parameters(self, draw: Draw, problem: Problem) -> dict[str, Array]:
        setting = setting_of(problem, draw.free)
        values = setting.mass, setting.scale, setting.kernel.width
        named = zip(("mass", "scale", problem.kernel.width_name), values, problem.prior.learned, strict=True)
        clusters = {"clusters": draw.clusters} if problem.sampler == "urn" else {}
        theta = {"coefficients": draw.theta} if problem.coefficients else {}
        return {name: value for name, value, learned in named if learned} | clusters | theta

    def _expected(self, draw: Draw, problem: Problem) -> Draw:
        return draw._replace(log_weights=draw.log_means, log_total=jnp.zeros_like(draw.log_total))

    def _shape_only(self, draw: Draw, problem: Problem) -> Draw:
        return draw._replace(log_total=-draw.log_weights.max())

    def _evaluate(self, draw: Draw, problem: Problem, x: Array) -> Array:
        kernel, weights = _parts(draw, problem)
        bare = x.ndim < 2 or (len(draw.atoms) == 1 and kernel.theta is None and x.shape[1] > 1)  # no axis of axes
        layout = x.shape if bare else x.shape[:-1]
        places = _with_covariates(x.reshape(math.prod(layout), -1).T, problem)
        slope = 1.0
        if (scale := problem.host.time_scale) is not None:
            places, slope = scale.rescale(places), scale.slope(places[0])
        values = kernel.value(places[:, :, None], draw.atoms[:, None])
        return (slope * jnp.dot(values, weights, precision="highest")).reshape(layout)

    def _evaluate_grid(self, draw: Draw, problem: Problem, x: Array, y: Array) -> Array:
        kernel, weights = _parts(draw, problem)
        if not kernel.separable:
            return super()._evaluate_grid(draw, problem, x, y)
        across, up = (kernel.factor(axis, line[:, None], draw.atoms[axis]) for axis, line in enumerate((x, y)))
        return jnp.dot(across * weights, up.T, precision="highest")

    def _integrate(self, draw: Draw, problem: Problem, intervals: Array) -> Array:
        kernel, weights = _parts(draw, problem)
        if (scale := problem.host.time_scale) is not None:
            intervals = scale.rescale(intervals)
        lower, upper = (
            _with_covariates(ends, problem)[..., None]
            for ends in jnp.moveaxis(intervals.reshape(len(intervals), 2, -1), 0, 2)
        )
        return jnp.dot(kernel.integral(lower, upper, draw.atoms[:, None]), weights, precision="highest")

    def _polygon(self, outline: Outline, problem: Problem, parameters: dict[str, np.ndarray]) -> Any:
        widths = parameters.get(problem.kernel.width_name, problem.kernel.width)
        return regions.of_polygon(outline, 1.0, problem.kernel, (np.min(widths), np.max(widths)))

    def _integrate_polygon(self, draw: Draw, problem: Problem, polygon: Any) -> Array:
        kernel, weights = _parts(draw, problem)
        return jnp.dot(polygon.integral(kernel, draw.atoms), weights, precision="highest")

    def _cells(self, raster: Raster, problem: Problem, region: Outline | Pieces) -> Any:
        """Prepare a polygon, or one box, for `_integrate_cells`, on the host."""
        return exposure.of_raster(raster, problem.kernel, region, 1.0)

    def _integrate_cells(self, draw: Draw, problem: Problem, cells: Any) -> Array:
        """Integrate the intensity at the raster's covariates and the mean marks."""
        assert problem.regression is not None
        return self._integrate_polygon(
            draw, problem, cells.at(replace(problem.regression, population=None).risk(draw.theta))
        )

    def _theta(self, draw: Draw, problem: Problem) -> Array:
        return draw.theta

    def _total(self, draw: Draw, problem: Problem) -> tuple[Array, Array, Array] | None:
        if problem.prior.total is None:
            return None
        return jnp.exp(draw.log_total), *total_law(problem, setting_of(problem, draw.free))

    def _mixing(self, draw: Draw, problem: Problem) -> tuple[Array, Array, Array]:
        """The mixing measure: (atoms, axes) places in the user's numbers, their weights, and the weights' means."""
        host, (kernel, weights) = problem.host, _parts(draw, problem)
        places = host.atom_origin + jnp.clip(draw.atoms.T, *host.limits) / kernel.stretch
        if problem.prior.total is None:
            return places, weights, jnp.exp(draw.log_means)
        covered = problem.exposure.integral(kernel, draw.atoms)
        return places, weights * covered, jnp.exp(draw.log_means) * covered


def _parts(draw: Draw, problem: Problem) -> tuple[Form, Array]:
    kernel = setting_of(problem, draw.free).kernel
    kernel = kernel if kernel.theta is None else replace(kernel, theta=draw.theta)
    return kernel, jnp.exp(draw.log_weights + draw.log_total)


def _with_covariates(coordinates: Array, problem: Problem) -> Array:
    """Append the mean covariates to (axes, places), if the kernel takes covariates and none are there."""
    if problem.kernel.theta is None or len(coordinates) > len(problem.kernel.stretch):
        return coordinates
    mean = problem.host.covariates[:, None]
    return jnp.concatenate([coordinates, jnp.broadcast_to(mean, (len(mean), coordinates.shape[1]))])
