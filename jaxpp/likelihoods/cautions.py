"""Trouble in the data that the partial likelihood shows, whatever the prior."""

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.partial import PRIOR_SD, RiskSets, risk_sets_of
from jaxpp.notes import Kind, Note

_UNRESOLVED = 0.1  # the relative error in a subject's expected count that spreading events over intervals may leave


def likelihood_cautions(data: Data, *, is_poisson: bool = True) -> list[Note]:
    """Name covariates that separate the events, and say if the subjects' repeated events are overdispersed."""
    repeated = isinstance(data, SubjectData) and not data.fatal and is_poisson
    risk_sets = risk_sets_of(data) if data.covariate_sets or repeated else []
    found = [_separation(sets, part.coding.names) for sets, part in zip(risk_sets, data.covariate_sets, strict=False)]
    if isinstance(data, SubjectData) and repeated:
        found.append(_overdispersion(risk_sets[0], data))
    return [Note(message, Kind.CAUTION) for message in found if message]


def _separation(sets: RiskSets, names: list[str]) -> str | None:
    """A coefficient that keeps growing as its prior widens has a likelihood with no peak."""
    zero, spread, reach = np.zeros(len(names)), sets.spread, np.ptp(sets.winsorised, axis=0)
    wide, wider = (sets.mode(zero, factor / spread)[0] * reach for factor in (100, 1000))
    if not len(loose := np.flatnonzero((np.abs(wider - wide) > 2) | (np.abs(wider) > 300))):
        return None
    return (
        f"{', '.join(repr(names[index]) for index in loose)} separates the events: the likelihood keeps rising as the "
        "coefficient grows, so only its prior bounds it. Merge a level that has no events, or choose that prior."
    )


def _overdispersion(sets: RiskSets, data: SubjectData) -> str | None:
    """Dean and Lawless's (1989) score test on each subject's total, at three standard errors."""
    if not sets.events.any():
        return None
    theta = sets.mode(0 * sets.observed, PRIOR_SD / sets.spread)[0] if len(sets.observed) else sets.observed
    counts, expected = (np.bincount(data.subject, each) for each in (data.tally, sets.evaluate(theta)[3]))
    excess, squares = np.sum((counts - expected) ** 2 - counts), np.sum(expected**2)
    if excess <= max(3 * np.sqrt((2 + 4 / len(counts)) * squares), data.unknown_times * _UNRESOLVED**2 * squares):
        return None
    return (
        f"The subjects' counts are overdispersed: they vary {1 + excess / counts.sum():.1f} times as much as Poisson "
        "counts would. Subjects differ beyond their covariates, so the intervals are too narrow. To allow for that, "
        "use GammaChain(frailty=True) or LogGaussian(frailty=True)."
    )
