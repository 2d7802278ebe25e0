"""A map from standard normal coordinates to an approximation of the gamma chain's posterior.

It only shapes proposals and starting points. A poor approximation costs speed and never changes the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.numerics.arrays import fusion_barrier, interpolate, pad
from jaxpp.numerics.recurrences import autoregress


class LaplaceTable(NamedTuple):
    """Gaussian approximations to the log levels on a grid of log alpha, and the smoothing's mean and spread.

    With y = log level - centre, bin k has y[k] = coupling[k] y[k - 1] + anchor[k] y[0] + scale[k] z[k].
    """

    start: Array  # () log alpha at the first row
    spacing: Array  # ()
    centre: Array  # (rows, capacity)
    coupling: Array  # (rows, capacity)
    anchor: Array | None  # (rows, capacity), on a circle
    log_scale: Array  # (rows, capacity)
    mean: Array  # (learned,)
    root: Array  # (learned, learned) a square root of the covariance
    inverse_root: Array  # (learned, learned)
    quantiles: Array | None  # as in `crank_nicolson.Moments`, if one shape is learned

    def padded(self, capacity: int) -> "LaplaceTable":
        """Extend the rows, on the host."""
        rows = {name: getattr(self, name) for name in ("centre", "coupling", "anchor", "log_scale")}
        return self._replace(**jax.tree.map(lambda values: pad(np.asarray(values), capacity), rows))


class Gaussian(NamedTuple):
    """The Laplace approximation at one value of alpha."""

    centre: Array
    coupling: Array
    anchor: Array | None
    log_scale: Array


def gaussian_at(table: LaplaceTable, log_alpha: Array) -> Gaussian:
    """Interpolate between the Laplace approximation's rows."""
    row = fusion_barrier((log_alpha - table.start) / table.spacing)
    anchor = None if table.anchor is None else interpolate(table.anchor, row)
    centre, coupling, log_scale = (interpolate(rows, row) for rows in (table.centre, table.coupling, table.log_scale))
    return Gaussian(centre, coupling, anchor, log_scale)


def colour_levels(white: Array, gaussian: Gaussian) -> Array:
    """Map standard normals to log levels. The log Jacobian is the sum of `gaussian.log_scale`."""
    noise = white * jnp.exp(gaussian.log_scale)
    if gaussian.anchor is not None:
        noise += gaussian.anchor * noise[0]
    return gaussian.centre + autoregress(gaussian.coupling, noise)


def whiten_levels(log_levels: Array, gaussian: Gaussian) -> Array:
    """Invert `colour_levels`."""
    deviation = log_levels - gaussian.centre
    noise = deviation - gaussian.coupling * jnp.pad(deviation[:-1], (1, 0))
    if gaussian.anchor is not None:
        noise -= gaussian.anchor * deviation[0]
    return noise * jnp.exp(-gaussian.log_scale)
