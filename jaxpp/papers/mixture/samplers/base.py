"""The base distribution H of the atoms, and the scale's dependence on position."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import product
from jaxpp.numerics.arrays import count_below, fusion_barrier, look_up
from jaxpp.numerics.priors import Distribution
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import as_pytree


class Base(Protocol):
    """A distribution of places in and around the unit box."""

    def place(self, key: Key, uniforms: Array) -> Array:
        """Draw (axes, atoms), from uniforms of that shape or else from the key."""
        ...

    def log_density(self, atoms: Array) -> Array:
        """Evaluate the density at (axes, atoms)."""
        ...


class Even(NamedTuple):
    """Uniform on a few boxes that do not overlap."""

    lower: Array  # (axes, boxes)
    upper: Array
    shares: Array  # running shares of the volume from 0, padded for a search
    log_height: Array

    def place(self, key: Key, uniforms: Array) -> Array:
        if self.lower.shape[1] == 1:
            return self.lower + uniforms * (self.upper - self.lower)
        box, left = _piece(self.shares, uniforms[0])
        return self.lower[:, box] + uniforms.at[0].set(left) * (self.upper - self.lower)[:, box]

    def log_density(self, atoms: Array) -> Array:
        inside = product(
            (row >= low[:, None]) & (row <= high[:, None]) for row, low, high in zip(atoms, *self[:2], strict=True)
        )
        return jnp.where(inside.any(axis=0), self.log_height, -jnp.inf)


class Tiled(NamedTuple):
    """Uniform on a polygon."""

    corners: Array  # (triangles, 3, 2)
    shares: Array
    log_height: Array
    bands: Array  # (bands, 4, edges): each edge that meets a level band, as lowest y, highest y, x there, and slope

    def place(self, key: Key, uniforms: Array) -> Array:
        triangle, left = _piece(self.shares, uniforms[0])
        first, second, third = jnp.moveaxis(look_up(self.corners, triangle), 0, -1)
        return first + jnp.sqrt(left) * (second - first + uniforms[1] * (third - second))

    def log_density(self, atoms: Array) -> Array:
        x, y = atoms[:, :, None]
        band = jnp.clip(atoms[1] * len(self.bands), 0, len(self.bands) - 1).astype(jnp.int32)
        bottom, top, start, slope = jnp.moveaxis(look_up(self.bands, band), 1, 0)
        crossed = (bottom <= y) & (y < top) & (x < start + slope * (y - bottom))
        return jnp.where(crossed.sum(axis=1, dtype=jnp.int32) % 2 == 1, self.log_height, -jnp.inf)


@as_pytree
@dataclass(frozen=True)
class Given:
    """A NumPyro distribution in the user's units. On a circle it may reach a turn to either side."""

    distribution: Distribution
    origin: Array  # (axes,) the user's coordinates of position 0
    stretch: Array  # (axes,) unit-box lengths for one of the user's
    closed: bool = field(metadata={"static": True})

    def place(self, key: Key, uniforms: Array) -> Array:
        from numpyro.distributions import Normal, Uniform

        if type(self.distribution) in (Normal, Uniform):  # Their quantiles cost less than a draw by `jax.random`.
            drawn = self.distribution.icdf(uniforms.T)  # type: ignore[attr-defined]
        else:
            drawn = self.distribution.sample(key, uniforms.shape[1:]).reshape(uniforms.shape[::-1])
        atoms = ((drawn - self.origin) * self.stretch).T.astype(uniforms.dtype)
        return atoms - jnp.floor(atoms) if self.closed else atoms

    def log_density(self, atoms: Array) -> Array:
        if self.closed:
            return jax.nn.logsumexp(jnp.stack([self._unwrapped(atoms + turn) for turn in (-1, 0, 1)]), axis=0)
        return self._unwrapped(atoms)

    def _unwrapped(self, atoms: Array) -> Array:
        count = atoms.shape[1]
        values = (self.origin + atoms.T / self.stretch).reshape(count, *self.distribution.shape())
        log_density = jnp.where(self.distribution.support(values), self.distribution.log_prob(values), -jnp.inf)
        return log_density.reshape(count, -1).sum(axis=1).astype(atoms.dtype) - jnp.log(self.stretch).sum()


class Lookup(NamedTuple):
    """A function of position, interpolated linearly between knots and constant beyond them."""

    knots: Array  # (axes, knots + 1), ending in infinity
    values: Array  # flattened

    def at(self, atoms: Array) -> Array:
        size, cells, shares = self.knots.shape[1] - 1, [], []
        for knots, row in zip(self.knots, atoms, strict=True):
            cells.append(cell := fusion_barrier(jnp.clip(count_below(knots, row) - 1, 0, size - 2)))
            below, above = look_up(knots, cell), look_up(knots, cell + 1)
            shares.append(jnp.clip((row - below) / (above - below), 0, 1))
        result = jnp.zeros_like(atoms[0])
        for corner in itertools.product((0, 1), repeat=len(cells)):
            index = sum((cell + side) * size**axis for axis, (cell, side) in enumerate(zip(cells, corner, strict=True)))
            weight = product(share if side else 1 - share for share, side in zip(shares, corner, strict=True))
            result += weight * look_up(self.values, index)  # type: ignore[arg-type]
        return result


def _piece(shares: Array, uniforms: Array) -> tuple[Array, Array]:
    """Choose among pieces by their running shares, and return the uniform that is left within the piece."""
    piece = fusion_barrier(count_below(shares, uniforms) - 1)
    below, above = look_up(shares, piece), look_up(shares, piece + 1)
    return piece, (uniforms - below) / (above - below)
