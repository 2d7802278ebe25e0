"""The subjects' own frailties. Given a draw, each has a gamma distribution.

That is exact for a gamma frailty. Under another likelihood it has the right mean and variance. An interval-censored
event is taken to lie half way through its interval's expected count, which is only nearly right.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.risks import effects_of
from jaxpp.posterior.views.subjects import by_subject, in_intervals

_MOST_VALUES, _MOST_FOR_LIMITS = 20_000_000, 400_000  # draws times rows, and draws times subjects
_FEWEST_DRAWS, _HALVINGS = 32, 16


def frailty_table(data: SubjectData, draws: Draws) -> pd.DataFrame:
    """Summarise each subject's mixture of those gammas. With many subjects, it is over fewer of the draws."""
    draws, parts = draws.spread(max(_MOST_VALUES // len(data.exit), _FEWEST_DRAWS)), []
    stride = -(-draws.size // max(_MOST_FOR_LIMITS // data.subjects, _FEWEST_DRAWS))
    for shape, rate in _gammas(data, draws):
        mean = shape / rate
        sd = np.sqrt(mean.var(axis=0) + np.mean(mean / rate, axis=0))
        limits = (_quantile(shape[::stride], rate[::stride], share) for share in (0.025, 0.975))
        parts.append(np.column_stack([mean.mean(axis=0), sd, *limits]))
    return pd.DataFrame(np.vstack(parts), pd.Index(data.labels, name="subject"), ["mean", "sd", "lower", "upper"])


def conditional_means(data: SubjectData, draws: Draws) -> np.ndarray:
    """Return (draws, rows): the mean frailty of each row's subject."""
    return np.hstack([shape / rate for shape, rate in _gammas(data, draws)])[:, data.subject]


def drawn(data: SubjectData, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """Return (draws, rows): a draw of the frailty of each row's subject. None is so small that it would round to 0."""
    by_subjects = np.hstack([rng.gamma(shape, 1 / rate) for shape, rate in _gammas(data, draws)])
    return np.maximum(by_subjects, 1e-12)[:, data.subject]


def of_fitted_subjects(
    data: SubjectData, expected: np.ndarray, likelihood: Likelihood, rng: np.random.Generator
) -> np.ndarray:
    """Draw the frailty of each row's subject, given their events and their rows' `expected` counts."""
    shape, rate = likelihood.conditional(*(np.bincount(data.subject, each)[None] for each in (data.tally, expected)))
    return rng.gamma(shape, 1 / rate)[0, data.subject]


def _gammas(data: SubjectData, draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (draws, subjects) shapes and rates, for some subjects at a time."""
    effects = effects_of(data, draws)
    for block in by_subject(effects, data):
        events, expected = block.events, block.expected
        if (censored := data.in_intervals[block.rows]).any():
            events, expected = events + censored, expected.copy()
            expected[:, censored] += in_intervals(effects, data, block.rows[censored]) / 2
        yield draws.likelihood.conditional(events, expected)


def _quantile(shape: np.ndarray, rate: np.ndarray, share: float) -> np.ndarray:
    """Find a mixture's quantile, by bisecting its log between the quantiles of its parts."""
    from scipy.special import gammainc, gammaincinv

    distinct, which = np.unique(shape, return_inverse=True)
    parts = np.log(np.maximum(gammaincinv(distinct, share)[which].reshape(shape.shape) / rate, 1e-300))
    low, high = parts.min(axis=0), parts.max(axis=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        under = gammainc(shape, rate * np.exp(middle)).mean(axis=0) < share
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return np.exp((low + high) / 2)
