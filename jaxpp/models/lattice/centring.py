"""From the pilot estimate to the sampler's coordinates: the normal observations that stand in for the points."""

import numpy as np

from jaxpp.likelihoods.lattice import CellCounts
from jaxpp.models.lattice.pilot import Pilot
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.blas import one_blas_thread
from jaxpp.samplers.lattice.prior import Prior
from jaxpp.samplers.lattice.target import Leading, Observations, Problem

_STRONG = 2.0  # The data's precision over the prior's, above which a leading mode is combined with others.
PW=1
_GROUPS = 32  # of cells that expect similar counts


@one_blas_thread()
def problem_of(prior: Prior, likelihood: CellCounts, pilot: Pilot, *, centred: bool = True) -> Problem:
    """Choose the coordinates. Unless they are `centred` on the data, they are those of the non-centred prior."""
    likelihood = likelihood.around(pilot.draw)
    # The posterior mean of a cell's expected count is above its value at the mean log level.
    expected = np.asarray(likelihood.expected) * np.exp(np.minimum(pilot.uncertainty / 2, 100))
    curvature = _Curvature(prior, np.sqrt(pilot.variances), expected)
    chosen, combinations, precision = curvature.leading(pilot.sensitivity)

    # Where the coefficients rise, the field falls by as much of their effect as it can follow.
    pushes = np.reshape(
        [curvature.onto_modes(expected * each) for each in likelihood.slopes()], (-1, *pilot.modes.shape)
    )
    shifts = np.reshape([curvature.solve(each, chosen, combinations, precision) for each in pushes], pushes.shape)
    about_theta = likelihood.information(expected) - np.tensordot(pushes, shifts, ((1, 2), (1, 2)))
    information = pilot.information + pilot.theta_jacobian.T @ about_theta @ pilot.theta_jacobian

    modes, gradient = pilot.modes / curvature.scales, curvature.onto_modes(likelihood.counts - expected)

    def combined(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-2], modes.size)[..., chosen] @ combinations

    in_combinations = _observations(precision, combined(modes), combined(gradient), combined(shifts))
    is_other = ~np.isin(np.arange(modes.size), chosen).reshape(modes.shape) & centred
    one_by_one = _observations(curvature.typical, modes, gradient, shifts)
    if not centred:
        chosen, combinations = chosen[:1], np.eye(1)
        in_combinations = Observations._make(0 * each[..., :1] for each in in_combinations)
    return Problem(
        prior=prior,
        likelihood=likelihood,
        centre=as_leaf(pilot.free),
        root=as_leaf(_root_of_inverse(information, prior.learned_hyperparameters)),
        amplitude=pilot.values.amplitude,
        scales=as_leaf(curvature.scales),
        gains=pilot.values.amplitude**2 / pilot.variances,
        leading=Leading(*map(as_leaf, (chosen.astype(np.int32), combinations, combinations**2)), in_combinations),
        others=Observations._make(each * is_other for each in one_by_one),
        slopes=as_leaf(likelihood.slopes()),
    )


class _Curvature:
    """The likelihood's information about the modes, which are measured in their prior sds."""

    def __init__(self, prior: Prior, scales: np.ndarray, expected: np.ndarray) -> None:
        self._x, self._y = np.asarray(prior.spectrum.x_waves), np.asarray(prior.spectrum.y_waves)
        self.scales, self._expected, self._weights = scales, expected, np.asarray(prior.spectrum.weights)
        self.diagonal = scales**2 * (self._x.T**2 @ expected @ self._y**2)
        # A wave that crosses full and empty places is as uncertain as their average, which the diagonal understates.
        groups = np.array_split(np.sort(expected, axis=None) / expected.mean(), min(_GROUPS, expected.size))
        variance = sum(len(group) / (1 + group.mean() * self.diagonal) for group in groups) / expected.size
        self.typical = np.maximum(1 / variance - 1, 0)

    def onto_modes(self, in_cells: np.ndarray) -> np.ndarray:
        """Turn a gradient in the cells' log levels into one in the modes."""
        return self.scales * (self._x.T @ in_cells @ self._y)

    def leading(self, sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Choose the leading modes. Return them, the combinations that the data tell apart, and their precisions."""
        count = min(self.scales.size, 256 if self._expected.size < 8000 else 512)
        chosen = np.append(0, 1 + np.argsort(-(self.scales**2/self._weights**PW).ravel()[1:], kind="stable")[: count - 1])
        combinations, precision = np.eye(count), self.typical.ravel()[chosen]
        if len(strong := np.flatnonzero((self.diagonal/self._weights**PW).ravel()[chosen] > _STRONG)):
            matrix = self._among(chosen[strong])
            # Combinations that the data cannot see are arbitrary. The best keep to modes whose priors change alike.
            vectors = np.linalg.eigh(matrix + np.diag(0.004 * sensitivity.ravel()[chosen[strong]]))[1]
            combinations[np.ix_(strong, strong)] = vectors
            precision[strong] = np.maximum(np.sum(vectors * (matrix @ vectors), axis=0), 0)
        return chosen, combinations, precision

    def solve(
        self, push: np.ndarray, chosen: np.ndarray, combinations: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """Multiply by the modes' posterior covariance, by conjugate gradients. What `leading` found speeds them up."""
        from scipy.sparse.linalg import LinearOperator, cg

        def times_precision(flat: np.ndarray) -> np.ndarray:
            field = self._x @ (self.scales * flat.reshape(push.shape)) @ self._y.T
            return flat + self.onto_modes(self._expected * field).ravel()

        def times_rough_covariance(flat: np.ndarray) -> np.ndarray:
            result = flat / (1 + self.diagonal.ravel())
            result[chosen] = combinations @ (flat[chosen] @ combinations / (1 + precision))
            return result

        exact, rough = (LinearOperator((push.size,) * 2, each) for each in (times_precision, times_rough_covariance))
        return cg(exact, push.ravel(), rtol=1e-6, maxiter=300, M=rough)[0]

    def _among(self, modes: np.ndarray) -> np.ndarray:
        """Return the matrix for a few modes. Those with one wave along y share most of the work."""
        x_wave, y_wave = np.unravel_index(modes, self.scales.shape)
        x, y, matrix = self._x[:, x_wave] * self.scales[x_wave, y_wave], self._y[:, y_wave], np.empty((len(modes),) * 2)
        for wave in np.unique(y_wave):
            matrix[y_wave == wave] = x[:, y_wave == wave].T @ (x * ((self._expected * self._y[:, wave]) @ y))
        return matrix


def _observations(precision: np.ndarray, modes: np.ndarray, gradient: np.ndarray, shifts: np.ndarray) -> Observations:
    return Observations(*map(as_leaf, (precision, precision * modes + gradient, -(1 + precision) * shifts)))


def _root_of_inverse(information: np.ndarray, hyperparameters: int) -> np.ndarray:
    """Return the principal axes, each as long as its sd. A hyperparameter whose posterior is flat gets an sd of 2."""
    information = information + np.diag(0.25 * (np.arange(len(information)) < hyperparameters))
    scales = np.maximum(np.abs(np.diag(information)), 1e-200) ** -0.5
    correlation, root = information * np.outer(scales, scales), np.zeros_like(information)
    for part in (slice(hyperparameters), slice(hyperparameters, None)):
        values, vectors = np.linalg.eigh(correlation[part, part])
        root[part, part] = scales[part, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-9))
    return root
