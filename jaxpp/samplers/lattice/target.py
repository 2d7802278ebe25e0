"""The posterior of a log-Gaussian map, in coordinates in which it is close to a standard normal.

Suppose that the data gave a normal observation of each mode. Given the parameters, a mode's posterior would then be
normal, with a mean and an sd in closed form. A coordinate is the mode's distance from that mean, in those sds. This is
the centred form where the data are strong, and the non-centred form where they are weak. The observations come from
the host's approximation, and only change the coordinates: the posterior is exact whatever they are.

The margin, empty regions and crowds of points all correlate the modes. So the *leading* modes, which have the largest
variances, are observed in the combinations that the data tell apart. Modes are measured in the sds that their prior
has at the host's estimate of the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.likelihoods.lattice import CellCounts, Draw
from jaxpp.numerics.arrays import FixedMatrix, dot, look_up, sum_first_axis, times_fixed
from jaxpp.samplers.lattice.prior import Prior, Values


class Position(NamedTuple):
    parameters: Array  # (learned,) their unconstrained coordinates, whitened
    leading: Array  # (leading,) the combinations of the leading modes
    others: Array  # (x modes, y modes) Those in the places of the leading modes are spare standard normals.


class Observations(NamedTuple):
    """Where the points crowd, the data say more about a mode. Its sd depends on all places, and its mean on those."""

    precision: Array  # of each observation, averaged over the window
    weight: Array  # the same, averaged over the points
    pull: Array  # each observation times its weight, at the likelihood's reference coefficients
    slopes: Array  # the change in `pull` with each coefficient, which is on the first axis

    def pull_at(self, theta_change: Array) -> Array:
        return self.pull + sum(change * slope for change, slope in zip(theta_change, self.slopes, strict=True))


class Leading(NamedTuple):
    modes: Array  # (leading,) their places among all the modes, in C order. The first is the constant mode.
    combinations: FixedMatrix  # (leading, leading) orthogonal, with a row for each
    squares: FixedMatrix  # (leading, leading) the squares of its entries, with a column for each
    observations: Observations  # of the combinations


class Problem(NamedTuple):
    prior: Prior  # of the field and the parameters
    likelihood: CellCounts  # with the host's estimate as its reference
    centre: Array  # (learned,) the estimate of the parameters' unconstrained coordinates
    root: Array  # (learned, learned) a square root of its covariance
    amplitude: Array  # () the estimate of the amplitude
    scales: Array  # (x modes, y modes) the modes' prior sds at the estimate
    gains: Array  # (x modes, y modes) the estimate's squared amplitude, over each mode's prior variance there
    leading: Leading  # the modes that are observed in combinations
    others: Observations  # of the other modes, one by one
    slopes: Array  # (coefficients, columns, rows) the change in the log of a cell's expected count with each one


class Point(NamedTuple):
    """What a position stands for."""

    draw: Draw
    values: Values
    mean: Array  # () of the field, as the log of an intensity in the user's units


def evaluate(position: Position, problem: Problem) -> tuple[Array, Point]:
    """Return the log of the posterior density over that of a standard normal, up to a constant, and the point."""
    prior, leading = problem.prior, problem.leading
    values, log_prior = prior.constrain(problem.centre + dot(problem.root, position.parameters))
    theta_change = values.coefficients - problem.likelihood.reference.coefficients
    variances = prior.shares(values.lengthscale) * problem.gains * (values.amplitude / problem.amplitude) ** 2
    others, others_log_ratio = _one_by_one(position.others, variances, problem.others, theta_change)

    of_field, of_mean = look_up(variances.ravel(), leading.modes), prior.mean_variance / problem.scales[0, 0] ** 2
    with_mean = of_field + of_mean * (leading.modes == 0)
    combined, leading_log_ratio = _in_combinations(position.leading, with_mean, leading, theta_change)

    modes = others.ravel().at[leading.modes].set(combined, unique_indices=True, mode="promise_in_bounds")
    draw = Draw(prior.log_levels(problem.scales * modes.reshape(others.shape)), values.coefficients)
    log_ratio = problem.likelihood.evaluate(draw)[0] + others_log_ratio + leading_log_ratio
    log_ratio += log_prior + dot(position.parameters, position.parameters) / 2

    # The data see only the sum of the mean and the field's own constant mode. A spare normal tells them apart.
    share = of_mean / with_mean[0]
    mean = problem.scales[0, 0] * (share * combined[0] + jnp.sqrt(share * of_field[0]) * position.others[0, 0])
    # So far the mean's prior was centred on 0. This is the log of its true density over that one.
    log_ratio += prior.mean_offset * (mean - prior.mean_offset / 2) / prior.mean_variance
    return log_ratio, Point(draw, values, prior.level - prior.log_volume + mean)


def _one_by_one(white: Array, variances: Array, observed: Observations, theta_change: Array) -> tuple[Array, Array]:
    """Return the modes, and the log of their prior times the Jacobian over a standard normal."""
    sd, shrinkage = jnp.sqrt(variances), lax.rsqrt(1 + observed.precision * variances)
    in_prior_sds = sd * observed.pull_at(theta_change) / (1 + observed.weight * variances) + shrinkage * white
    terms = (white - in_prior_sds) * (white + in_prior_sds) / 2 + jnp.log(shrinkage)
    return sd * in_prior_sds, sum_first_axis(terms.ravel())


def _in_combinations(white: Array, variances: Array, leading: Leading, theta_change: Array) -> tuple[Array, Array]:
    """The same for the leading modes. Only the choice of coordinates takes the combinations as independent."""
    observed = leading.observations
    of_prior = times_fixed(1 / variances, leading.squares)
    sd, mean = lax.rsqrt(of_prior + observed.precision), observed.pull_at(theta_change) / (of_prior + observed.weight)
    modes = times_fixed(mean + sd * white, leading.combinations)
    return modes, sum_first_axis((white**2 - modes**2 / variances + jnp.log(sd**2 / variances)) / 2)
