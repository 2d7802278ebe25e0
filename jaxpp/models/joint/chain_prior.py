"""The gamma chain on a line as the Laplace approximation sees it: a random walk with normal steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.models.joint.laplace import Approximation, Expansion
from jaxpp.numerics.arrays import as_leaf, pad, padded_leaf
from jaxpp.numerics.priors import Hyperparameter
from jaxpp.samplers.joint.chain_map import ChainMap, stiffness


class _Quadratic(NamedTuple):
    precision: np.ndarray
    gradient: np.ndarray  # of the log density, at the expansion's log levels


class ChainPrior(NamedTuple):
    hyperparameters: tuple[Hyperparameter, ...]  # (alpha,) or (alpha_zeta, alpha_psi)
    gamma_factors: np.ndarray  # (2, bins) as in `ChainMap`

    @property
    def grid_sides(self) -> tuple[int, ...]:
        return (96,) if len(self.hyperparameters) == 1 else (40, 40)

    def condition(self, expansion: Expansion, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (data, links), tension = self._parts(expansion), _stiffness_at(values)
        covariance = np.linalg.inv(data.precision + tension * links.precision)
        return expansion.log_levels + covariance @ (data.gradient + tension * links.gradient), np.diag(covariance)

    def log_evidence(self, expansion: Expansion, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        _, of_data, of_links = self._modes(expansion, values)
        shapes, steps = np.meshgrid(*axes, indexing="ij"), np.diff(expansion.log_levels)
        tension = stiffness(shapes[0], shapes[-1])
        precision, gradient = (data + tension[..., None] * links for data, links in zip(of_data, of_links, strict=True))
        energy = 4 * np.sum(np.logaddexp(steps / 2, -steps / 2) - np.log(2))  # of the links, at a stiffness of 1
        modes = np.sum(gradient**2 / precision - np.log(precision), axis=-1)
        return (modes + len(steps) * np.log(tension)) / 2 - tension * energy

    def level_map(self, approximation: Approximation, capacity: int) -> ChainMap:
        """Return what the sampler needs."""
        basis, of_data, of_links = self._modes(approximation.expansion, approximation.values)
        return ChainMap(
            gamma_factors=padded_leaf(self.gamma_factors, capacity),
            origin=padded_leaf(approximation.expansion.log_levels, capacity),
            basis=as_leaf(pad(pad(basis, capacity).T, capacity)),
            of_data=padded_leaf(of_data, capacity),
            of_links=padded_leaf(of_links, capacity),
        )

    def _parts(self, expansion: Expansion) -> tuple[_Quadratic, _Quadratic]:
        """Return the likelihood with the gamma factors, and the links at a stiffness of 1.

        A link's curvature is bounded from above, so that a jump cannot make Newton's method overshoot.
        """
        log_levels, (shapes, rates) = expansion.log_levels, self.gamma_factors
        fitted = rates * np.exp(np.where(rates > 0, log_levels, 0))
        data = _Quadratic(
            expansion.information + np.diag(np.maximum(fitted, shapes / 4)), expansion.gradient + (shapes - fitted)
        )
        steps, differences = np.diff(log_levels), np.diff(np.eye(len(log_levels)), axis=0)
        weights = np.tanh((np.abs(steps) + 1e-9) / 2) * 2 / (np.abs(steps) + 1e-9)
        return data, _Quadratic((differences.T * weights) @ differences, -(weights * steps) @ differences)

    def _modes(self, expansion: Expansion, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return as columns a basis that makes both parts diagonal, and each part's precision and gradient in it."""
        from scipy.linalg import eigh

        (data, links), tension = self._parts(expansion), _stiffness_at(values)
        linked, basis = eigh(links.precision, data.precision + tension * links.precision)
        linked = np.maximum(linked, 0)
        of_data = np.array([np.maximum(1 - tension * linked, 1e-12), data.gradient @ basis])
        return basis, of_data, np.array([linked, links.gradient @ basis])


def _stiffness_at(values: np.ndarray) -> float:
    """Beyond these limits, one part of the precision would be lost in the rounding of the other."""
    return float(np.clip(stiffness(values[:1], values[-1:])[0], 1e-6, 1e10))
