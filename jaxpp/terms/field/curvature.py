"""What the points say about the modes of a map's field, near the pilot estimate.

Modes are measured in their prior sds, so a precision here is the data's over the prior's.
"""

from typing import NamedTuple

import numpy as np

from jaxpp.numerics.spectral import Spectrum

_STRONG = 15.0  # The precision above which a leading mode is combined with others.
_FEW_LEADING, _MANY_LEADING, _MANY_CELLS = 256, 512, 8000


class Combinations(NamedTuple):
    """Combinations of the leading modes that the data tell apart."""

    modes: np.ndarray  # (leading,) in C order, and the constant mode first
    vectors: np.ndarray  # (leading, leading) with a column for each combination
    precision: np.ndarray  # (leading,) as in `Observations`
    weight: np.ndarray  # (leading,) the same

    def of(self, values: np.ndarray) -> np.ndarray:
        """Combine values whose last two axes are the modes."""
        x_wave, y_wave = np.unravel_index(self.modes, values.shape[-2:])
        return values[..., x_wave, y_wave] @ self.vectors


class Curvature:
    """`scales` are the modes' prior sds, and `expected` the cells' counts."""

    def __init__(self, spectrum: Spectrum, scales: np.ndarray, expected: np.ndarray) -> None:
        self._x, self._y, self._spacing = map(np.asarray, (spectrum.x_waves, spectrum.y_waves, spectrum.weights))
        self._scales, self._expected = scales, expected
        self._diagonal = scales**2 * (self._x.T**2 @ expected @ self._y**2)
        self.precision, self.weight = self._averaged(np.ones_like(expected)), self._averaged(expected)

    def onto_modes(self, in_cells: np.ndarray) -> np.ndarray:
        """Turn a gradient in the cells' log levels into one in the modes."""
        return self._scales * (self._x.T @ in_cells @ self._y)

    def combinations(self, sensitivity: np.ndarray) -> Combinations:
        """Combine the longest waves. `sensitivity` is the change in each log variance with the log lengthscale."""
        count = min(self._scales.size, _FEW_LEADING if self._expected.size < _MANY_CELLS else _MANY_LEADING)
        densities = (self._scales**2 / self._spacing).ravel()
        modes = np.append(0, 1 + np.argsort(-densities[1:], kind="stable")[: count - 1])
        vectors, precision, weight = np.eye(count), self.precision.ravel()[modes], self.weight.ravel()[modes]
        if len(strong := np.flatnonzero((self._diagonal / self._spacing).ravel()[modes] > _STRONG)):
            # A crowded cell says only so much about these modes, since the others can make up for them there.
            of_others = np.delete(self._scales**2 / (1 + self.precision), modes[strong]).sum()
            matrix = self._among(modes[strong], np.minimum(self._expected, 0.5 / max(of_others, 1e-300)))
            # Among the combinations that the data cannot see, the eigenvectors are arbitrary. The small added diagonal
            # breaks those ties, so that each combines modes whose prior variances respond alike to the lengthscale.
            found = np.linalg.eigh(matrix + np.diag(0.02 * sensitivity.ravel()[modes[strong]]))[1]
            vectors[np.ix_(strong, strong)] = found
            precision[strong] = np.maximum(np.sum(found * (matrix @ found), axis=0), 0)
            weight[strong] = np.maximum(precision[strong], weight[strong] @ found**2)
        return Combinations(modes, vectors, precision, weight)

    def solve(self, gradient: np.ndarray, leading: Combinations) -> np.ndarray:
        """Multiply by the modes' posterior covariance, by conjugate gradients."""
        from scipy.sparse.linalg import LinearOperator, cg

        def times_precision(flat: np.ndarray) -> np.ndarray:
            field = self._x @ (self._scales * flat.reshape(gradient.shape)) @ self._y.T
            return flat + self.onto_modes(self._expected * field).ravel()

        def times_rough_covariance(flat: np.ndarray) -> np.ndarray:
            result = flat / (1 + self._diagonal.ravel())
            result[leading.modes] = leading.vectors @ (flat[leading.modes] @ leading.vectors / (1 + leading.precision))
            return result

        exact, rough = (
            LinearOperator((gradient.size,) * 2, each) for each in (times_precision, times_rough_covariance)
        )
        return cg(exact, gradient.ravel(), rtol=1e-6, maxiter=300, M=rough)[0]

    def _averaged(self, weights: np.ndarray) -> np.ndarray:
        """Return the precision at which a mode's variance is the average of what each cell's count would give it."""
        crowding = self._expected.ravel() / self._expected.mean()
        group = np.rint(2 * np.log(np.maximum(1e6 * crowding, 1))).astype(int)  # of cells with similar counts
        shares = np.bincount(group, weights.ravel()) / weights.sum()
        means = np.bincount(group, crowding) / np.maximum(np.bincount(group), 1)
        variance = sum(share / (1 + mean * self._diagonal) for share, mean in zip(shares, means, strict=True) if share)
        return np.maximum(1 / variance - 1, 0)

    def _among(self, modes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return the precision matrix of a few modes. Those with the same wave along y share most of the work."""
        x_wave, y_wave = np.unravel_index(modes, self._scales.shape)
        x, y = self._x[:, x_wave] * self._scales[x_wave, y_wave], self._y[:, y_wave]
        matrix = np.empty((len(modes), len(modes)))
        for wave in np.unique(y_wave):
            matrix[y_wave == wave] = x[:, y_wave == wave].T @ (x * ((expected * self._y[:, wave]) @ y))
        return matrix
