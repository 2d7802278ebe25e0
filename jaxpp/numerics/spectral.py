"""A Matérn 3/2 field on a lattice, as a sum of sines and cosines with independent normal weights, the *modes*.

Waves at evenly spaced frequencies would repeat after one window, and tie its opposite edges together. Closer
frequencies repeat only beyond a margin. A wave needs a margin of about its own length, so here the frequencies are
closest near zero. Thirteen more modes than cells on each axis then serve every lengthscale, and the variance is the
same in every cell. Lengths are in units of the window's longest side.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxpp.numerics.arrays import as_leaf, dot, sum_first_axis

_EXTRA_MODES = 13
_LONGEST = 1.25  # The margin stops growing for waves longer than this.
_ALIASES = 4.0  # Frequencies beyond the lattice's highest act like this many copies of one. It was fitted by trial.
_LEAST_SHARE = 1e-30  # keeps float32 from 0 / 0 at absurd lengthscales


class Axis(NamedTuple):
    """The waves along one axis: a constant, and then a sine and a cosine for each frequency."""

    waves: np.ndarray  # (cells, modes) at the cells' middles, each with a mean square near 1
    frequencies: np.ndarray  # (modes,) in radians
    weights: np.ndarray  # (modes,) the spacing of the frequencies, over what it would be with no margin

    @classmethod
    def of(cls, cells: int, length: float, read_in: int | None = None) -> "Axis":
        """Space the frequencies that so many cells can show. The waves may be `read_in` a greater number of cells."""
        if cells == 1:
            return cls(np.ones((1, 1)), np.zeros(1), np.ones(1))
        modes, highest = cells + _EXTRA_MODES + cells % 2, np.pi * cells / length
        margin = np.pi * (modes - cells) / np.arcsinh(highest * _LONGEST)  # in radians of each wave
        grid = np.append(0, np.geomspace(0.01, highest, 4096))
        pairs_below = (length * grid + margin * np.arcsinh(grid * _LONGEST)) / (2 * np.pi)
        number = np.arange(modes)
        frequencies = np.interp((number + 1) // 2, pairs_below, grid)
        middles = (np.arange(read_in or cells) + 0.5) / (read_in or cells)
        angles = np.outer(middles - 0.5, length * frequencies)
        waves = np.where(number % 2, np.sin(angles), np.cos(angles)) * np.where(number, 2**0.5, 1)
        return cls(waves, frequencies, length / (length + margin / np.hypot(frequencies, 1 / _LONGEST)))

    def resolved(self) -> np.ndarray:
        """Return the (cells, modes) variance that each mode gives to each cosine that fits the window itself.

        The window is too short to tell all the modes apart, but it does tell those cosines apart.
        """
        order = np.arange(cells := len(self.waves))
        cosines = np.cos(np.pi * np.outer(order, order + 0.5) / cells) * np.where(order, 2**0.5, 1)[:, None]
        return (cosines @ self.waves / cells) ** 2


class Spectrum(NamedTuple):
    """The modes have the axes (x modes, y modes), and the field (x cells, y cells)."""

    x_waves: Array
    y_waves: Array
    weights: Array  # of each mode in the integral over frequencies
    frequencies: Array  # each mode's squared frequency, over 3
    aliases: Array  # the same for the higher frequencies that look like it at the cells' middles

    @classmethod
    def of(cls, x: Axis, y: Axis) -> "Spectrum":
        """Combine two axes, on the host. An axis of one cell does not count, so that a line is covered too."""
        squared = x.frequencies[:, None] ** 2 + y.frequencies**2
        power = _power(len(x.waves), len(y.waves))
        tail = np.full(squared.shape, 1e-60)
        for x_shift, y_shift in itertools.product(_alias_shifts(x), _alias_shifts(y)):
            if x_shift or y_shift:
                tail += ((x.frequencies[:, None] + x_shift) ** 2 + (y.frequencies + y_shift) ** 2) ** -power
        aliases = (tail / _ALIASES) ** (-1 / power)
        return cls(*map(as_leaf, (x.waves, y.waves, np.outer(x.weights, y.weights), squared / 3, aliases / 3)))

    @property
    def cells_resolved(self) -> tuple[int, ...]:
        """The numbers of cells that call for as many modes as these."""
        return tuple(int(np.clip(len(each.T) - _EXTRA_MODES, 1, len(each))) for each in (self.x_waves, self.y_waves))

    def shares(self, lengthscale: Array) -> Array:
        """Return each mode's share of the field's variance."""
        density = self._decay(self.frequencies * lengthscale**2) + _ALIASES * self._decay(self.aliases * lengthscale**2)
        masses = self.weights * density
        return masses * (1 / sum_first_axis(masses.ravel())) + _LEAST_SHARE

    def field(self, modes: Array) -> Array:
        """Add up the waves at the cells' middles."""
        return dot(self.x_waves, dot(modes, self.y_waves.T))

    def _decay(self, squared: Array) -> Array:
        root = lax.rsqrt(1 + squared)
        return root ** round(2 * _power(len(self.x_waves), len(self.y_waves)))


def _power(*cells: int) -> float:
    """The spectral density falls with this power of the squared frequency."""
    return 1.5 + sum(each > 1 for each in cells) / 2


def _alias_shifts(axis: Axis) -> np.ndarray:
    if len(axis.waves) == 1:
        return np.zeros(1)
    highest = axis.frequencies[-1] + (axis.frequencies[-1] - axis.frequencies[-3]) / 2
    return 2 * highest * np.arange(-2, 3)
