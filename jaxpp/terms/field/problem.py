"""The posterior of a log-Gaussian map, in coordinates in which it is close to a standard normal.

Suppose that the data gave a normal observation of each mode. Given the parameters, a mode's posterior would then be
normal, with a mean and an sd in closed form. A coordinate is the mode's distance from that mean, in those sds. This is
the centred form where the data are strong, and the non-centred form where they are weak. The observations come from
the host's approximation, and only change the coordinates: the posterior is exact whatever they are.

The margin, empty regions and crowds of points all correlate the modes. So the *leading* modes, which have the largest
variances, are observed in the combinations that the data tell apart. Modes are measured in the sds that their prior
has at the host's estimate of the parameters.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.data.lattice import Lattice
from jaxpp.likelihoods.lattice import CellCounts, Draw
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.mcmc.target import Point
from jaxpp.models.reports import RunPlan
from jaxpp.numerics.arrays import FixedMatrix, as_leaf, look_up, sum_first_axis, times_fixed
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.field.family import LatticeLevels
from jaxpp.terms.field.prior import Prior, Values
from jaxpp.terms.field.resolution import Resolution
from jaxpp.terms.problem import SAMPLERS, Posed


class White(NamedTuple):
    leading: Array  # (leading,) the combinations of the leading modes
    others: Array  # (x modes, y modes) Those in the places of the leading modes are spare standard normals.


class Observations(NamedTuple):
    """A mode of prior variance v gets the mean gradient / (1 / v + weight), and the variance 1 / (1 / v + precision).

    Two precisions are needed, since the points crowd into a part of the window. They decide the mean, while the empty
    parts keep the variance large.
    """

    precision: Array  # of each observation, averaged over the window
    weight: Array  # the same, averaged over the points
    gradient: Array  # of the log likelihood where the mode is 0, at the reference coefficients
    slopes: Array  # the change in `gradient` with each coefficient, which is on the first axis

    def gradient_at(self, theta_change: Array) -> Array:
        return self.gradient + sum(change * slope for change, slope in zip(theta_change, self.slopes, strict=True))


class Leading(NamedTuple):
    modes: Array  # (leading,) their places among all the modes, in C order. The first is the constant mode.
    combinations: FixedMatrix  # (leading, leading) orthogonal, with a row for each
    squares: FixedMatrix  # (leading, leading) the squares of its entries, with a column for each
    observations: Observations  # of the combinations


class Value(NamedTuple):
    """What a point stands for."""

    draw: Draw
    values: Values
    mean: Array  # () of the field, as the log of an intensity in the user's units


@as_pytree
@dataclass(frozen=True)
class Problem(Posed):
    prior: Prior  # of the field and the parameters
    likelihood: CellCounts  # with the host's estimate as its reference
    moments: Moments  # of the parameters' unconstrained coordinates
    amplitude: Array  # () the estimate of the amplitude
    scales: Array  # (x modes, y modes) the modes' prior sds at the estimate
    gains: Array  # (x modes, y modes) the estimate's squared amplitude, over each mode's prior variance there
    leading: Leading  # the modes that are observed in combinations
    others: Observations  # of the other modes, one by one
    slopes: Array  # (coefficients, columns, rows) the change in the log of a cell's expected count with each one
    sampler: str = field(metadata={"static": True})  # one of `SAMPLERS`

    @property
    def lattice(self) -> Lattice:
        return Lattice(*self.likelihood.counts.shape)

    @property
    def resolution(self) -> Resolution:
        return Resolution(Lattice(*self.prior.spectrum.cells_resolved), self.lattice)

    @property
    def scatter(self) -> White:
        """The field starts at its centre, since noise could give a crowded cell a huge level."""
        return White(jnp.zeros_like(self.leading.observations.gradient), jnp.zeros_like(self.scales))

    @property
    def least_sd(self) -> Array:
        return 1 / jnp.sqrt(25 + self.likelihood.counts.sum())

    def given(self, free: Array) -> Callable[[White], tuple[Array, Value]]:
        return functools.partial(_evaluate, self, free)

    def draw(self, point: Point) -> Draw:
        return point.value.draw

    def family(self) -> LatticeLevels:
        return LatticeLevels(0 * self.likelihood.expected)

    def parameters(self, point: Point) -> dict[str, Array]:
        return self.prior.learned(point.value.values, point.value.mean)

    def constants(self) -> Mapping[str, object]:
        return {"bins": np.array(self.lattice), **self.prior.fixed()}

    def run_plan(self) -> RunPlan:
        """One chain's cells fill the vector lanes, so there are few chains."""
        counts = self.likelihood.counts
        # float32 rounds each cell's expected count by itself, and the population's relative risk for all at once.
        rounded_together = np.linalg.norm(counts) if self.likelihood.population is None else counts.sum()
        return RunPlan(
            chains=4,
            warmup=SAMPLERS[self.sampler].WARMUP,
            draws=1024,
            most_draws=2048,
            fewest_draws=1024,
            most_steps=1 << 16,
            grows_gradually=True,
            few_chains=4,
            lanes=4,
            tunes_together=True,
            if_slow="A coarser lattice, through `bins`, is quicker.",
            needs_float64=bool(rounded_together > 2e5 or counts.sum() > 1e7),
        )

    def growth(self, point: Point) -> Array:
        """Return each cell's intensity at its own mean covariates, over that of the likelihood's reference. Pure."""
        change = jax.tree.map(jnp.subtract, point.value.draw, self.likelihood.reference)
        by_covariates = sum(each * slope for each, slope in zip(change.coefficients, self.slopes, strict=True))
        return jnp.exp(change.log_levels + by_covariates)

    def corrected_family(self, growth: np.ndarray, draws: Any) -> LatticeLevels:
        """Compare the average `growth` over all steps with that over the draws that were kept."""
        reference, kept = self.likelihood.reference, np.zeros(growth.shape)
        for index in np.ndindex(shape := draws.log_levels.shape[:2]):
            by_covariates = np.tensordot(draws.coefficients[index] - reference.coefficients, self.slopes, 1)
            kept += np.exp(draws.log_levels[index] - reference.log_levels + by_covariates, dtype=float)
        correction = np.log(growth / (kept / np.prod(shape)))
        # Far outside a polygon, a level may have overflowed float32. The stored draws are all that is known there.
        return LatticeLevels(as_leaf(np.where(np.isfinite(correction), correction, 0)))


def _evaluate(problem: Problem, free: Array, white: White) -> tuple[Array, Value]:
    prior, leading = problem.prior, problem.leading
    values, log_prior = prior.constrain(free)
    theta_change = values.coefficients - problem.likelihood.reference.coefficients
    variances = prior.shares(values.lengthscale) * problem.gains * (values.amplitude / problem.amplitude) ** 2
    others, others_log_ratio = _one_by_one(white.others, variances, problem.others, theta_change)

    of_field = look_up(variances.ravel(), leading.modes)
    of_mean = 0 if prior.mean_variance is None else prior.mean_variance / problem.scales[0, 0] ** 2
    with_mean = of_field + of_mean * (leading.modes == 0)
    combined, leading_log_ratio = _in_combinations(white.leading, with_mean, leading, theta_change)

    modes = others.ravel().at[leading.modes].set(combined, unique_indices=True, mode="promise_in_bounds")
    draw = Draw(prior.log_levels(problem.scales * modes.reshape(others.shape)), values.coefficients)
    log_ratio = problem.likelihood.evaluate(draw)[0] + others_log_ratio + leading_log_ratio + log_prior
    if prior.mean_variance is None:
        return log_ratio, Value(draw, values, prior.level - prior.log_volume)

    # The data see only the sum of the mean and the field's own constant mode. A spare normal tells them apart.
    share = of_mean / with_mean[0]
    mean = problem.scales[0, 0] * (share * combined[0] + jnp.sqrt(share * of_field[0]) * white.others[0, 0])
    # So far the mean's prior was centred on 0. This is the log of its true density over that one.
    log_ratio += prior.mean_offset * (mean - prior.mean_offset / 2) / prior.mean_variance
    return log_ratio, Value(draw, values, prior.level - prior.log_volume + mean)


def _one_by_one(white: Array, variances: Array, observed: Observations, theta_change: Array) -> tuple[Array, Array]:
    """Return the modes, and the log of their prior times the Jacobian over a standard normal."""
    sd, shrinkage = jnp.sqrt(variances), lax.rsqrt(1 + observed.precision * variances)
    in_prior_sds = sd * observed.gradient_at(theta_change) / (1 + observed.weight * variances) + shrinkage * white
    terms = (white - in_prior_sds) * (white + in_prior_sds) / 2 + jnp.log(shrinkage)
    return sd * in_prior_sds, sum_first_axis(terms.ravel())


def _in_combinations(white: Array, variances: Array, leading: Leading, theta_change: Array) -> tuple[Array, Array]:
    """The same for the leading modes. Only the choice of coordinates takes the combinations as independent."""
    observed = leading.observations
    of_prior = times_fixed(1 / variances, leading.squares)
    sd, mean = (
        lax.rsqrt(of_prior + observed.precision),
        observed.gradient_at(theta_change) / (of_prior + observed.weight),
    )
    modes = times_fixed(mean + sd * white, leading.combinations)
    return modes, sum_first_axis((white**2 - modes**2 / variances + jnp.log(sd**2 / variances)) / 2)
