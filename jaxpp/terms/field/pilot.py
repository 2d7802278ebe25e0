"""A first estimate of a log-Gaussian map, from which its lattice and the sampler's coordinates are chosen.

Optax's L-BFGS finds the mode of a variational bound on the parameters' posterior, over the field's mean and the
parameters at once. The field's covariance is approximated as by Whittle, cell by cell: as if the whole window expected
as many points as that cell, which would make the modes independent. Laplace's approximation would be simpler, but it
takes a sparse, clustered pattern for white noise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.hyperparameters import free_coordinates, starting_point
from jaxpp.likelihoods.lattice import CellCounts, Draw
from jaxpp.numerics.arrays import as_leaf, cast, dot
from jaxpp.numerics.priors import is_learned
from jaxpp.numerics.spectral import Axis
from jaxpp.terms.field.prior import Prior, Values

_BANDS = 16
_MOST_ITERATIONS, _PATIENCE, _TOLERANCE = 400, 10, 0.03  # It stops when so many iterations gain less than that.


class Bands(NamedTuple):
    """Groups of modes with similar frequencies, so that the determinant costs a few logs for each cell."""

    x_pooling: Array  # (columns, x modes)
    y_pooling: Array  # (rows, y modes)
    members: Array  # (bands, cells) averages the pooled modes of each band
    sizes: Array  # (bands,) their numbers

    @classmethod
    def of(cls, x: Axis, y: Axis) -> "Bands":
        """Make the bands wider as the frequency rises."""
        x_pooling, y_pooling = x.resolved(), y.resolved()
        # Each axis's cosines are evenly spaced up to its highest frequency.
        x_frequencies, y_frequencies = (np.linspace(0, each.frequencies[-1], len(each.waves)) for each in (x, y))
        radii = np.hypot(x_frequencies[:, None], y_frequencies)
        rank = np.argsort(np.argsort(radii, axis=None))
        ends = np.unique(np.rint(np.geomspace(1, len(rank), _BANDS)))
        members = np.searchsorted(ends, rank, "right") == np.arange(len(ends))[:, None]
        sizes = members.sum(axis=1).astype(float)
        return cls(*map(as_leaf, (x_pooling, y_pooling, members / sizes[:, None], sizes)))

    def variances(self, of_modes: Array) -> Array:
        """Return the average variance of a pooled mode in each band."""
        return dot(self.members, dot(self.x_pooling, dot(of_modes, self.y_pooling.T)).ravel())


class Pilot(NamedTuple):
    """The estimate, in float64 on the host."""

    free: np.ndarray  # (learned,) the parameters' unconstrained coordinates
    values: Values
    modes: np.ndarray  # (x modes, y modes)
    variances: np.ndarray  # (x modes, y modes) their prior variances
    draw: Draw
    uncertainty: np.ndarray  # (columns, rows) the posterior variance of each cell's log level
    expected: np.ndarray  # (columns, rows) the posterior mean of each cell's expected count
    sensitivity: np.ndarray  # (x modes, y modes) the change in each log variance with the log lengthscale
    information: np.ndarray  # (learned, learned) about `free`, from the prior and from the field's spectrum
    theta_jacobian: np.ndarray  # (coefficients, learned)


class _Search(NamedTuple):
    """What is fixed during the search. Its unknowns are the field and the parameters, each scaled to an sd near 1."""

    prior: Prior
    likelihood: CellCounts
    bands: Bands
    start: Array  # (learned,) the parameters' unconstrained coordinates
    scales: Array  # (learned,)

    def unpack(self, unknowns: Array) -> tuple[Array, Array]:
        free = self.start + self.scales * unknowns[: len(self.start)]
        return free, unknowns[len(self.start) :].reshape(self.prior.spectrum.weights.shape)


def find_pilot(prior: Prior, likelihood: CellCounts, bands: Bands, lengthscale: float, amplitude: float) -> Pilot:
    """Search from a flat field, with the hyperparameters near these guesses."""
    hyperparameters = free_coordinates(*map(starting_point, prior.hyperparameters, (lengthscale, amplitude)))
    theta, theta_scales = _coefficients_start(prior)
    start, scales = np.append(hyperparameters, theta), np.append(np.full(len(hyperparameters), 0.1), theta_scales)
    with jax.enable_x64(True):
        search = jax.device_put(cast(_Search(prior, likelihood, bands, as_leaf(start), as_leaf(scales)), np.float64))
        unknowns = as_leaf(np.zeros(len(start) + prior.spectrum.weights.size))
        state, losses = _begin(unknowns), [np.inf] * _PATIENCE
        for _ in range(_MOST_ITERATIONS):
            unknowns, state, loss = _improve(unknowns, state, search)
            losses.append(float(loss))
            if not losses[-1] < losses[-1 - _PATIENCE] - _TOLERANCE:
                break
        return Pilot(**jax.device_get(_describe(unknowns, search)))


def _coefficients_start(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Return the unconstrained coordinates of the Poisson regression with no field, and their scales."""
    from numpyro.distributions import biject_to

    if (coefficients := prior.coefficients) is None or not coefficients.learned:
        return np.empty(0), np.empty(0)
    centre, sd = np.asarray(coefficients.centre), np.linalg.norm(coefficients.root, axis=1)
    if not is_learned(coefficients.prior):
        return centre, sd
    with jax.enable_x64(True):
        inverse = biject_to(coefficients.prior.support).inv
        free, change = jax.device_get(jax.jvp(inverse, (centre,), (sd,)))
    return free, np.where(change == sd, sd, np.minimum(np.abs(change), 0.3))


def _optimiser() -> Any:
    import optax

    return optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, decrease_factor=0.4, increase_factor=10))


def _field(white: Array, values: Values, search: _Search) -> tuple[Array, Array, Draw]:
    """Return the modes' prior variances, the modes in their prior sds, and the draw."""
    variances = search.prior.variances(values)
    in_prior_sds = white * jax.lax.rsqrt(1 + search.likelihood.counts.sum() * variances)
    log_levels = search.prior.log_levels(jnp.sqrt(variances) * in_prior_sds)
    return variances, in_prior_sds, Draw(log_levels, values.coefficients)


def _uncertainty(in_bands: Array, expected: Array, bands: Bands) -> tuple[Array, Array]:
    """Return each cell's posterior variance, and for each band and cell the share of the prior variance that is left.

    That variance raises the count that a cell expects on average, which in turn lowers it. One round is enough.
    """

    def given(counts: Array) -> tuple[Array, Array]:
        left = 1 / (1 + in_bands[:, None] * (counts.size * counts))
        return dot(bands.sizes * in_bands, left), left

    half = given(expected.ravel())[0] / 2
    return given(expected.ravel() * (1 + half + half**2 / 2))


def _mean_over_median(uncertainty: Array) -> Array:
    """Return exp(variance / 2), as for a log-normal. It stays finite far outside a window, where it multiplies 0."""
    return jnp.exp(jnp.minimum(uncertainty / 2, 100))


def _loss(unknowns: Array, search: _Search) -> Array:
    free, white = search.unpack(unknowns)
    values, log_prior = search.prior.constrain(free)
    variances, in_prior_sds, draw = _field(white, values, search)
    log_likelihood, expected = search.likelihood.evaluate(draw)
    uncertainty, left = _uncertainty(search.bands.variances(variances), expected, search.bands)
    log_likelihood -= dot(expected.ravel(), _mean_over_median(uncertainty) - 1)
    from_prior = jnp.sum(in_prior_sds**2) + dot(search.bands.sizes, left - 1 - jnp.log(left)).mean()
    log_prior += search.prior.mean_offset * in_prior_sds[0, 0] * jax.lax.rsqrt(variances[0, 0])
    loss = from_prior / 2 - log_likelihood - log_prior
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


@jax.jit
def _begin(unknowns: Array) -> Any:
    """A weak type in the first state would make `_improve` compile twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), _optimiser().init(unknowns))


@functools.partial(jax.jit, donate_argnames="state")
def _improve(unknowns: Array, state: Any, search: _Search) -> tuple[Array, Any, Array]:
    objective = jax.jit(functools.partial(_loss, search=search))
    loss, gradient = jax.value_and_grad(objective)(unknowns)
    change, state = _optimiser().update(gradient, state, unknowns, value=loss, grad=gradient, value_fn=objective)
    return jnp.where(jnp.isfinite(change).all(), unknowns + change, unknowns), state, loss


@jax.jit
def _describe(unknowns: Array, search: _Search) -> dict[str, Any]:
    """Return the fields of a `Pilot`."""
    prior, bands, (free, white) = search.prior, search.bands, search.unpack(unknowns)
    values = prior.constrain(free)[0]
    variances, in_prior_sds, draw = _field(white, values, search)
    expected = search.likelihood.evaluate(draw)[1]
    uncertainty, left = _uncertainty(in_bands := bands.variances(variances), expected, bands)

    def log_variances(log_lengthscale: Array) -> Array:
        return jnp.log(prior.variances(values._replace(lengthscale=jnp.exp(log_lengthscale))))

    sensitivity = jax.jacfwd(log_variances)(jnp.log(values.lengthscale))
    # Fisher's information, had each band been observed with normal noise.
    jacobian = jax.jacfwd(lambda free: prior.constrain(free)[0])(free)
    of_field = values.amplitude**2 * prior.shares(values.lengthscale)
    slopes = jnp.outer(bands.variances(sensitivity * variances), jacobian.lengthscale / values.lengthscale)
    slopes += jnp.outer(bands.variances(2 * of_field), jacobian.amplitude / values.amplitude)
    weights = bands.sizes * jnp.mean((1 - left) ** 2, axis=1) / (2 * in_bands**2)
    information = dot(slopes.T * weights, slopes) - jax.hessian(lambda free: prior.constrain(free)[1])(free)
    uncertainty = uncertainty.reshape(expected.shape)
    return {
        "free": free,
        "values": values,
        "modes": jnp.sqrt(variances) * in_prior_sds,
        "variances": variances,
        "draw": draw,
        "uncertainty": uncertainty,
        "expected": expected * _mean_over_median(uncertainty),
        "sensitivity": sensitivity,
        "information": information,
        "theta_jacobian": jacobian.coefficients,
    }
