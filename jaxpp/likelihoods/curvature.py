"""The gradient and the information of the subjects' log likelihood, in NumPy, so that nothing need be compiled."""

from typing import NamedTuple

import numpy as np

from jaxpp.likelihoods import frailty
from jaxpp.likelihoods.subjects import Schedule, Subjects, Visits


class Curvature(NamedTuple):
    """The coordinates are the log levels, and then theta."""

    gradient: np.ndarray
    information: np.ndarray
    expected: np.ndarray  # with a frailty, each subject's expected count
    with_variance: np.ndarray  # the derivative of the gradient with respect to the frailty's variance


def curvature(subjects: Subjects, log_levels: np.ndarray, theta: np.ndarray, variance: float | None) -> Curvature:
    """Take unpadded `subjects`. A panel gets the expected information, since the observed one need not be positive."""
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
    observed, of_levels = np.asarray(subjects.counts), np.diag(fitted)
    if subjects.visits is not None and subjects.schedule is not None:
        observed, of_levels = _shared_out(subjects.visits, levels), _of_visits(subjects.schedule, levels, risks)
    information = np.block([[of_levels, cross], [cross.T, (design * by_unit) @ design.T]]) - lost
    gradient = np.concatenate([observed - fitted, subjects.at_events - design @ by_unit])
    return Curvature(gradient, information, by_subject, with_variance)


def _shared_out(visits: Visits, levels: np.ndarray) -> np.ndarray:
    """Return the visits' counts as the levels would share them out over the bins."""
    shares = np.asarray(visits.shares)
    return levels * (shares @ (np.asarray(visits.counts) / (levels @ shares)))


def _of_visits(schedule: Schedule, levels: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """Return the expected information about the log levels, when only each visit's sum over the bins is seen."""
    in_bins = levels[:, None] * schedule.exposure
    at_risk = np.bincount(schedule.intervals, risks[schedule.units])
    return (in_bins * (at_risk / np.maximum(in_bins.sum(axis=0), 1e-300))) @ in_bins.T
