"""Whether chains still travel, or do not move at all. Arrays have the axes (run, quantity, chain, draw).

Many chains that started alike agree with each other long before they agree with the posterior, and together they reach
any effective sample size without moving. R-hat and the ESS see neither.
"""

import functools

import numpy as np

from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.posterior.diagnostics.statistics import moments

_CHANCE = 1e-6  # of a false alarm, for one quantity
_LEAST_DRIFT = 0.05  # standard deviations
_STILL = 1e-3  # of a lively chain's variance
_FEWEST_FOR_VARIANCE = 8  # draws. In fewer, only a chain that does not change at all counts as still.


def drifts(values: AnyArray) -> AnyArray:
    """Test the first third of each chain against its last, by Student's paired test across the chains.

    Chains are independent, so the test needs no autocorrelation, and it holds for discrete quantities too. Returns
    whether each (run, quantity) drifts.
    """
    xp, chains, third = namespace(values), values.shape[2], values.shape[3] // 3
    if chains < 4:
        return xp.zeros(values.shape[:2], bool)
    with np.errstate(all="ignore"):  # A level in a gap may overflow. Its ranks are tested as well.
        changes = xp.einsum("...i->...", values[..., -third:] - values[..., :third]).astype(float) / third
        size = xp.abs(changes.mean(axis=2))
        found = size > _critical_t(chains - 1) * changes.std(axis=2, ddof=1) / chains**0.5
        if xp is np and not found.any():
            return found
        return found & (size > _LEAST_DRIFT * values.std(axis=(2, 3), dtype=float))


def standing_still(scores: AnyArray) -> AnyArray:
    """Mark each (run, quantity, chain) that hardly changes over these draws, while another chain does."""
    (_, variances), (chains, draws) = moments(scores), scores.shape[2:]
    lively = namespace(scores).sort(variances)[..., int(0.9 * (chains - 1) + 0.5), None]
    still = variances <= _STILL * lively * (draws >= _FEWEST_FOR_VARIANCE)
    return still & ~still.all(axis=2, keepdims=True)


def stuck_chains(scores: np.ndarray, *, strict: bool) -> np.ndarray:
    """Count each run's chains in which some quantity stands still for half of the run, while it moves in the others.

    Any sampler rejects a few proposals in a row, and a discrete quantity may rest on its usual value. So chains count
    only if more of them stand still than the others' pace explains. Under `strict`, one chain counts if it rests on a
    value that no other has.
    """
    runs, _, chains, draws = scores.shape
    half, stuck = draws // 2, np.zeros((runs, chains), bool)
    for part in (scores[..., :half], scores[..., -half:]):
        still = standing_still(part)
        for run, quantity in np.argwhere(still.any(axis=2)):
            stuck[run] |= _beyond_chance(part[run, quantity], still[run, quantity], strict)
    return stuck.sum(axis=1)


def share_within_chains(scores: AnyArray) -> AnyArray:
    """Return for each run the smallest share of a quantity's variance that lies within the chains.

    If nothing varies, it is 0.
    """
    xp, (means, variances), draws = namespace(scores), moments(scores), scores.shape[3]
    within = variances.mean(axis=2)
    overall = within * (draws - 1) / draws + (means - means[..., :1]).var(axis=2)
    shares = xp.where(overall > 0, within / xp.where(overall > 0, overall, 1), np.inf).min(axis=1)
    return xp.where(shares < np.inf, shares, 0)


def _beyond_chance(draws: np.ndarray, still: np.ndarray, strict: bool) -> np.ndarray:
    """Of the chains that are `still` in one quantity's (chain, draw) values, mark those that should have moved."""
    from scipy.special import bdtrc

    moving = draws[~still]
    changed = np.diff(moving) != 0
    on_usual_value = still & np.isin(draws[:, 0], moving)
    on_own_value = still & ~on_usual_value
    stuck = np.zeros(len(draws), bool)
    departures = changed & np.isin(moving[:, :-1], draws[on_usual_value, 0])
    # Excursions from a discrete value come in bursts, so the pace of leaving it is discounted more.
    for group, moves, discount in ((on_own_value, changed, 2), (on_usual_value, departures, 4)):
        # These chains were picked for having moved, so the first move of each says nothing about the pace.
        pace = (moves.sum() - moves.any(axis=1).sum()) / moves.size / discount
        chance_of_staying = (1 - pace) ** changed.shape[1]
        stuck |= group & (bdtrc(group.sum() - 1, len(draws), chance_of_staying) < _CHANCE)
    continuous = len(np.unique(moving)) > changed.sum() / 2
    return stuck | (on_own_value & strict & continuous)


@functools.cache
def _critical_t(degrees_of_freedom: int) -> float:
    from scipy.special import stdtrit

    return float(-stdtrit(degrees_of_freedom, _CHANCE / 2))
