"""The gradient and the information of the subjects' log likelihood, in NumPy, so that nothing need be compiled."""

from typing import NamedTuple

import numpy as np

from jaxpp.likelihoods import frailty
from jaxpp.likelihoods.subjects import Subjects


class Curvature(NamedTuple):
    """The coordinates are the log levels, and then theta."""

    gradient: np.ndarray
    information: np.ndarray
    expected: np.ndarray  # with a frailty, each subject's expected count
    with_variance: np.ndarray  # the derivative of the gradient with respect to the frailty's variance


def curvature(subjects: Subjects, log_levels: np.ndarray, theta: np.ndarray, variance: float | None) -> Curvature:
    """Take unpadded `subjects`. For a panel the information is approximate."""
    exposure, design = np.asarray(subjects.exposure), np.asarray(subjects.design)
    levels, risks = np.exp(log_levels - subjects.typical), np.exp(theta @ design)
    baselines, size = levels @ exposure, len(levels) + len(theta)
    lost, with_variance, by_subject = np.zeros((size, size)), np.zeros(size), np.empty(0)
    if subjects.owners is not None and variance is not None:
        from scipy.sparse import csr_array

        owner, events = np.asarray(subjects.owners.of_units), np.asarray(subjects.owners.events)
        summing = csr_array((risks, (owner, np.arange(len(owner)))))
        by_subject = summing @ baselines
        slopes = np.hstack([summing @ exposure.T * levels, summing @ (design * baselines).T])  # of those counts
        shape, rate = frailty.conditional(variance, events, by_subject)
        with_variance = ((by_subject - events) / (1 + variance * by_subject) ** 2) @ slopes
        slopes *= (np.sqrt(shape) / rate)[:, None]
        lost, risks = slopes.T @ slopes, risks * (shape / rate)[owner]  # What the unknown frailties could explain.

    fitted, by_unit = levels * (exposure @ risks), baselines * risks
    cross = levels[:, None] * (exposure @ (design * risks).T)
    information = np.block([[np.diag(fitted), cross], [cross.T, (design * by_unit) @ design.T]]) - lost
    observed = np.asarray(subjects.counts)
    if subjects.visits is not None:
        spread, hidden = _spread_over_bins(subjects, levels, fitted)
        observed = observed + spread
        information[: len(levels), : len(levels)] -= hidden
    gradient = np.concatenate([observed - fitted, subjects.at_events - design @ by_unit])
    return Curvature(gradient, information, by_subject, with_variance)


def _spread_over_bins(subjects: Subjects, levels: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the visits' counts as the levels would share them out, and the information lost with their times.

    Where a bin is given more than its `fitted` count, the loss is scaled down, so that some information is left.
    """
    assert subjects.visits is not None
    chances, counts = levels[:, None] * np.asarray(subjects.visits.shares), np.asarray(subjects.visits.counts)
    chances /= chances.sum(axis=0)
    spread = chances @ counts
    together = (chances * counts) @ chances.T
    kept = np.minimum(1, fitted / np.maximum(spread, 1e-300))
    together *= np.sqrt(kept[:, None] * kept)
    return spread, np.diag(together.sum(axis=1)) - together
