"""From the pilot estimate to the sampler's coordinates: the normal observations that stand in for the points."""

import numpy as np

from jaxpp.likelihoods.lattice import CellCounts
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.numerics.arrays import FixedMatrix, as_leaf
from jaxpp.numerics.blas import one_blas_thread
from jaxpp.terms.field.curvature import Curvature
from jaxpp.terms.field.pilot import Pilot
from jaxpp.terms.field.prior import Prior
from jaxpp.terms.field.problem import Leading, Observations, Problem


@one_blas_thread()
def problem_of(prior: Prior, likelihood: CellCounts, pilot: Pilot, *, by_nuts: bool) -> Problem:
    """Choose the coordinates. For NUTS they are those of the non-centred prior."""
    likelihood, scales = likelihood.around(pilot.draw), np.sqrt(pilot.variances)
    curvature, slopes = Curvature(prior.spectrum, scales, pilot.expected), likelihood.slopes()
    leading = curvature.combinations(pilot.sensitivity)

    # With H the information between modes and coefficients, and P the modes' posterior precision, a change d in the
    # coefficients moves the modes by -P^-1 H d. The coefficients keep the Schur complement, which is less by H' P^-1 H.
    cross = np.reshape([curvature.onto_modes(pilot.expected * each) for each in slopes], (-1, *scales.shape))
    solved = np.reshape([curvature.solve(each, leading) for each in cross], cross.shape)
    about_theta = likelihood.information(pilot.expected) - np.tensordot(cross, solved, ((1, 2), (1, 2)))
    information = pilot.information + pilot.theta_jacobian.T @ about_theta @ pilot.theta_jacobian

    of_modes = pilot.modes / scales, curvature.onto_modes(np.subtract(likelihood.counts, pilot.expected)), solved
    in_combinations = _observations(leading.precision, leading.weight, *map(leading.of, of_modes))
    one_by_one = _observations(curvature.precision, curvature.weight, *of_modes)
    modes, vectors = leading.modes.astype(np.int32), leading.vectors
    is_other = ~np.isin(np.arange(scales.size), modes).reshape(scales.shape) & (not by_nuts)
    if by_nuts:
        modes, vectors = modes[:1], np.eye(1)
        in_combinations = Observations._make(0 * each[..., :1] for each in in_combinations)
    root = _root_of_inverse(information, prior.learned_hyperparameters)
    return Problem(
        prior=prior,
        likelihood=likelihood,
        moments=Moments(*map(as_leaf, (pilot.free, root, np.linalg.inv(root)))),
        amplitude=pilot.values.amplitude,
        scales=as_leaf(scales),
        gains=pilot.values.amplitude**2 / pilot.variances,
        leading=Leading(as_leaf(modes), FixedMatrix.of(vectors.T), FixedMatrix.of(vectors**2), in_combinations),
        others=Observations._make(each * is_other for each in one_by_one),
        slopes=as_leaf(slopes),
        sampler="nuts" if by_nuts else "chees",
    )


def _observations(
    precision: np.ndarray, weight: np.ndarray, modes: np.ndarray, gradient: np.ndarray, solved: np.ndarray
) -> Observations:
    """An observation lies one Newton step of the likelihood beyond the pilot's mode."""
    return Observations(*map(as_leaf, (precision, weight, weight * modes + gradient, -(1 + weight) * solved)))


def _root_of_inverse(information: np.ndarray, hyperparameters: int) -> np.ndarray:
    """Return the principal axes, each as long as its sd. A hyperparameter whose posterior is flat gets an sd of 2."""
    information = information + np.diag(0.25 * (np.arange(len(information)) < hyperparameters))
    scales = np.maximum(np.abs(np.diag(information)), 1e-200) ** -0.5
    correlation, root = information * np.outer(scales, scales), np.zeros_like(information)
    for part in (slice(hyperparameters), slice(hyperparameters, None)):
        values, vectors = np.linalg.eigh(correlation[part, part])
        root[part, part] = scales[part, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-9))
    return root
