"""A Matérn 3/2 process at ordered points, exactly and in time linear in their number.

With r = sqrt(3) / lengthscale, u = f + f' / r is an Ornstein-Uhlenbeck process that drives f. So (u, f) is Markov, and
a path is two scalar autoregressions on two normals a point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.recurrences import autoregress
from jaxpp.numerics.special import horner


class MarkovSteps(NamedTuple):
    """From one point to the next, u and f decay, f gains `distance` x `decay` x u, and two normals w add noise."""

    distance: Array  # times r
    decay: Array
    first_into_drive: Array  # the factor of w[0] in u
    first_into_path: Array  # the factor of w[0] in f
    second_into_path: Array  # the factor of w[1] in f


def markov_steps(gaps: Array, lengthscale: Array, *, closed: bool) -> MarkovSteps:
    """Take `gaps` as `matern_path` does."""
    used = gaps > 0
    distance = jnp.where(used, 3**0.5 * gaps / lengthscale, 1)
    if not closed:  # The first point is so far from any before it that it has the stationary distribution.
        used, distance = used.at[0].set(True), distance.at[0].set(40)
    first, second, third = _gamma_cdfs(2 * distance)
    spread = jnp.sqrt(2 * first)
    factors = distance, spread, second / spread, jnp.sqrt(third - second**2 / (2 * first))
    distance, *noise = (jnp.where(used, each, 0) for each in factors)
    return MarkovSteps(distance, jnp.exp(-distance), *noise)


def matern_path(white: Array, gaps: Array, lengthscale: Array, *, closed: bool) -> Array:
    """Map (2, points) standard normals to a path with unit amplitude.

    `gaps[k]` is the distance from the point before, and 0 for padding, which repeats the last value. On a line
    `gaps[0]` is ignored. If `closed` it reaches round to the last point, and the covariance is the Matérn's summed over
    every way round the circle, scaled back to unit variance.
    """
    steps = markov_steps(gaps, lengthscale, closed=closed)
    distance, decay, drive_noise = steps.distance, steps.decay, steps.first_into_drive * white[0]
    path_noise = steps.first_into_path * white[0] + steps.second_into_path * white[1]

    def solve(noise: Array) -> Array:
        values = _recur(decay, noise)
        if not closed:
            return values
        travelled = jnp.cumsum(distance)
        return values + jnp.exp(-travelled) * values[-1] / -jnp.expm1(-travelled[-1])

    path = solve(path_noise + distance * decay * jnp.roll(solve(drive_noise), 1))
    return path * closed_scale(distance.sum()) if closed else path


def closed_scale(turn: Array) -> Array:
    """Return the factor that gives unit variance to a process round a circle, whose length times r is `turn`."""
    lost = -jnp.expm1(-turn)
    return lost / jnp.sqrt(lost * (2 - lost) + 2 * turn * jnp.exp(-turn))


def matern_correlation(distance: AnyArray, turn: AnyArray | None = None) -> AnyArray:
    """Return (1 + r) exp(-r), where r is sqrt(3) times the distance. Lengths are in lengthscales.

    On a circle of length `turn`, that is summed over every way round, and scaled back to 1 at no distance.
    """
    xp, r = namespace(distance), 3**0.5 * distance
    if turn is None:
        return (1 + r) * xp.exp(-r)
    circuit = 3**0.5 * turn
    beyond = circuit * xp.exp(-circuit) / -xp.expm1(-circuit)  # what the geometric sum over whole turns adds to 1 + r

    def both_ways(near: AnyArray) -> AnyArray:
        return (1 + beyond + near) * xp.exp(-near) + (1 + beyond + circuit - near) * xp.exp(near - circuit)

    return both_ways(r) / both_ways(0 * circuit)


def _gamma_cdfs(x: Array) -> tuple[Array, Array, Array]:
    """The distribution functions of Gamma(1), Gamma(2) and Gamma(3), accurate near 0."""
    near, decay = jnp.minimum(x, 1), jnp.exp(-x)
    series = [1 / 6]
    for order in range(4, 16):
        series.append(series[-1] / order)
    third = jnp.where(x < 1, decay * near**3 * horner(series, near), 1 - decay * (1 + x * (1 + x / 2)))
    second = third + decay * x**2 / 2
    return second + decay * x, second, third


@jax.custom_vjp
def _recur(coupling: Array, noise: Array) -> Array:
    """`autoregress`, with a gradient that is one more autoregression, backwards."""
    return autoregress(coupling, noise)


def _recur_forward(coupling: Array, noise: Array) -> tuple[Array, tuple[Array, Array]]:
    values = autoregress(coupling, noise)
    return values, (coupling, values)


def _recur_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    coupling, values = saved
    adjoint = autoregress(jnp.roll(coupling, -1)[::-1], cotangent[::-1])[::-1]
    return adjoint * jnp.pad(values[:-1], (1, 0)), adjoint


_recur.defvjp(_recur_forward, _recur_backward)
