"""The functions of which every term of `Additive` is made. Each takes (places, axes), on NumPy or in JAX."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array

from jaxpp.models.prior_draws import log_gamma
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.learnable import Value
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.linear import Constant
from jaxpp.terms.penalised import Basis, Penalised
from jaxpp.terms.random_walk import step_energy, step_log_density, step_strength

Spectrum = Callable[[np.ndarray], np.ndarray]  # from the lengths of frequencies to variances, up to a factor


def matern(knee: float, axes: int = 1) -> Spectrum:
    """The spectrum of a Matérn 3/2 process, whose lengthscale is 0.28 / `knee`."""
    return lambda frequency: (knee**2 + frequency**2) ** -(1.5 + axes / 2)


def half_plane(periods: np.ndarray, most: int) -> np.ndarray:
    """Return the (2, waves) frequencies of a surface with these periods, the lowest first. An axis has `most`."""
    pairs = np.array([(across, up) for across in range(most) for up in range(1 - most, most) if (across, up) > (0, 0)])
    return (pairs / periods)[np.argsort(np.hypot(*(pairs * (periods.max() / periods)).T), kind="stable")].T


@as_pytree
@dataclass(frozen=True, kw_only=True)
class Waves(Basis):
    """A stationary Gaussian process as a Fourier series: each frequency f has a cos(2 pi f x) and a sin(2 pi f x).

    The amplitudes a follow the process's spectrum. From each function a straight line is taken away, which centres it.
    """

    frequencies: Array  # (axes, waves) from the lowest up, so that fewer waves have the first of the weights
    amplitudes: Array  # (waves,)
    centring: Array  # (1 + axes, 2 waves) the lines' constants and slopes

    of_time = False

    @classmethod
    def of(cls, size: Value, frequencies: np.ndarray, spectrum: Spectrum, waves: int) -> Self:
        """Keep the first `waves`. All of the `frequencies` together would give an sd of 1 over the unit interval."""
        variances = spectrum(np.linalg.norm(frequencies, axis=0))
        about_the_mean = 1 - np.prod(np.sinc(frequencies), axis=0) ** 2
        amplitudes = np.sqrt(variances / (variances @ about_the_mean))
        centring = np.zeros((1 + len(frequencies), 2 * waves))
        arrays = {"frequencies": frequencies, "amplitudes": amplitudes, "centring": centring}
        return cls(size=size, **{name: as_leaf(each) for name, each in arrays.items()}).first(waves)

    def __len__(self) -> int:
        return len(self.amplitudes)

    def first(self, waves: int) -> Self:
        """Keep only the longest waves."""
        frequencies, centring = self.frequencies[:, :waves], self.centring[:, : 2 * waves]
        return replace(self, frequencies=frequencies, amplitudes=self.amplitudes[:waves], centring=centring)

    def centred_over(self, where: np.ndarray, weights: np.ndarray, *, with_slopes: bool) -> Self:
        """Make each function's weighted mean 0, and perhaps its slopes too."""
        lines, root = np.column_stack([np.ones(len(where)), where * with_slopes]), np.sqrt(weights)[:, None]
        return replace(self, centring=np.linalg.pinv(root * lines) @ (root * self.functions(where)) + self.centring)

    def functions(self, where: AnyArray) -> AnyArray:
        xp = namespace(where, self.frequencies)
        angles = 2 * np.pi * ((where[:, :, None] * self.frequencies).sum(axis=1) % 1)
        pairs = xp.stack([xp.cos(angles), xp.sin(angles)], axis=-1) * self.amplitudes[:, None]
        return pairs.reshape(len(where), -1) - self.centring[0] - (where[:, :, None] * self.centring[1:]).sum(axis=1)


@as_pytree
@dataclass(frozen=True, kw_only=True)
class Changing(Basis):
    """A surface that changes: each wave of a map, times each cos(pi j t) for j from 1. Those average 0 over time.

    A place is (x, y, t). The amplitudes follow a spectrum in all three, so that fine detail also changes faster.
    """

    frequencies: Array  # (2, waves)
    gains: Array  # (cosines, 2 waves) the amplitude of each product
    centring: Array  # (3, 2 waves) as for `Waves`

    of_time = False

    @classmethod
    def of(cls, size: Value, frequencies: np.ndarray, spectrum: Spectrum, cosines: int) -> Self:
        """Scale them all to an sd of 1."""
        lengths = np.hypot(np.linalg.norm(frequencies, axis=0), (1 + np.arange(cosines))[:, None] / 2)
        gains = np.sqrt(2 * spectrum(lengths) / spectrum(lengths).sum()).repeat(2, axis=1)
        centring = np.zeros((3, gains.shape[1]))
        return cls(size=size, frequencies=as_leaf(frequencies), gains=as_leaf(gains), centring=as_leaf(centring))

    @property
    def in_space(self) -> Waves:
        """The waves of the map, each with the amplitude 1."""
        return Waves(frequencies=self.frequencies, amplitudes=1 + 0 * self.frequencies[0], centring=self.centring)

    def in_time(self, times: AnyArray) -> AnyArray:
        """Return the (times, cosines)."""
        return namespace(times).cos(np.pi * times[:, None] * np.arange(1, len(self.gains) + 1, dtype=times.dtype)[None])

    def functions(self, where: AnyArray) -> AnyArray:
        products = self.in_time(where[:, 2])[:, :, None] * self.in_space.functions(where[:, :2])[:, None]
        return (products * self.gains[None]).reshape(len(where), -1)

    def weights_at(self, time: float, weights: np.ndarray) -> np.ndarray:
        """Turn (draws, functions) weights into those of the map's waves at one time."""
        factors = self.in_time(np.array([time]))[0, :, None] * self.gains
        return np.einsum("dcw,cw->dw", weights.reshape(len(weights), *factors.shape), factors)


@as_pytree
@dataclass(frozen=True, kw_only=True)
class Steps(Penalised):
    """The gamma chain, with its steps as the weights.

    Over n bins, steps of the variance 2 / (alpha - 1/2) give a walk whose sd about its mean is `size`, if
    alpha = 1/2 + n / (3 size^2). Beyond the window one step stands for several bins, and is scaled by their root.
    """

    size: Value
    bins: Array  # () n
    edges: Array  # (steps,)
    scales: Array  # (steps,)
    centring: Array  # (steps,) the share of the rows that lie after each edge

    hyperparameters = ("size",)
    of_time = False

    @classmethod
    def between(cls, size: Value, edges: np.ndarray, reach: tuple[float, float], where: np.ndarray) -> Self:
        """Take the bins' edges from 0 to 1, and the places of the rows."""
        bins = len(edges) - 1
        before = np.linspace(0, reach[0], min(bins, 8), endpoint=False)
        after = np.linspace(1, reach[1], min(bins, 24), endpoint=False)
        spanned = -reach[0] * bins / len(before), 1, (reach[1] - 1) * bins / len(after)
        scales = np.repeat(np.sqrt(spanned), [len(before), bins - 1, len(after)])
        edges = np.concatenate([before[::-1], edges[1:-1], after])
        later = 1 - np.searchsorted(np.sort(where), edges) / len(where)
        arrays = {"bins": np.array(float(bins)), "edges": edges, "scales": scales, "centring": later}
        return cls(size=size, **{name: as_leaf(each) for name, each in arrays.items()})

    def functions(self, where: AnyArray) -> AnyArray:
        return self.scales * ((where >= self.edges) - self.centring)

    def strengths(self) -> AnyArray:
        return step_strength(self._alpha)

    def energy(self, contrasts: AnyArray) -> tuple[AnyArray, AnyArray]:
        return step_energy(contrasts)

    def log_prior(self, weights: Array) -> Array:
        return step_log_density(weights, (self._alpha,))

    def draw(self, rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
        alpha = np.broadcast_to(self._alpha, (draws, size))
        return log_gamma(rng, alpha) - log_gamma(rng, alpha)

    @property
    def _alpha(self) -> AnyArray:
        return 0.5 + self.bins / (3 * self.size**2 + 1e-12)


@as_pytree
@dataclass(frozen=True)
class Offsets(Basis):
    """One number for each level of a covariate."""

    of_time = False

    def functions(self, where: AnyArray) -> AnyArray:
        return np.ones((len(where), 1))


@as_pytree
@dataclass(frozen=True)
class Intercept(Constant):
    """The overall level, as a coefficient."""

    of_time = False
