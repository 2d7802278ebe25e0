"""Whether chains are still travelling, or not moving at all. Arrays have the axes (chain, draw, quantity).

Many chains that started alike agree with each other long before they agree with the posterior, and together they reach
any effective sample size without moving. R-hat and the ESS see neither.
"""

import functools

import numpy as np

_CHANCE = 1e-6  # of a false alarm, for one quantity
_LEAST_DRIFT = 0.05  # standard deviations
_STILL = 1e-3  # of a lively chain's variance
_FEWEST_FOR_VARIANCE = 8  # draws. In fewer, only a chain that does not change at all counts as still.


def drifts(values: np.ndarray) -> bool:
    """Test the first third of each chain against its last, by Student's paired test across the chains.

    Chains are independent, so the test needs no autocorrelation, and it holds for discrete quantities too.
    """
    chains, third = len(values), values.shape[1] // 3
    if chains < 4:
        return False
    with np.errstate(all="ignore"):  # A level in a gap may overflow. Its ranks are tested as well.
        changes = values[:, -third:].mean(axis=1, dtype=float) - values[:, :third].mean(axis=1, dtype=float)
        size = np.abs(changes.mean(axis=0))
        significant = size > _critical_t(chains - 1) * changes.std(axis=0, ddof=1) / chains**0.5
        return bool(np.any(size[significant] > _LEAST_DRIFT * values[..., significant].std(axis=(0, 1), dtype=float)))


def stuck_chains(scores: np.ndarray, *, strict: bool) -> int:
    """Count the chains in which some quantity stands still for half of the run, while it moves in the others.

    Any sampler rejects a few proposals in a row, and a discrete quantity may rest on its usual value. So chains count
    only if more of them stand still than the others' pace explains. Under `strict`, one chain counts if it rests on a
    value that no other has.
    """
    half, stuck = scores.shape[1] // 2, np.zeros(len(scores), bool)
    for part in (scores[:, :half], scores[:, -half:]):
        variances = np.where(np.ptp(part, axis=1) > 0, part.var(axis=1), 0)
        lively = np.sort(variances, axis=0)[int(0.9 * (len(part) - 1) + 0.5)]
        still = variances <= _STILL * lively * (half >= _FEWEST_FOR_VARIANCE)
        for quantity in np.flatnonzero(still.any(axis=0) & ~still.all(axis=0)):
            stuck |= _beyond_chance(part[..., quantity], still[:, quantity], strict)
    return int(stuck.sum())


def share_within_chains(scores: np.ndarray) -> float:
    """Return the smallest share of a quantity's variance that lies within the chains. If nothing varies, it is 0."""
    varying = scores[..., np.ptp(scores, axis=(0, 1)) > 0]
    return float((varying.var(axis=1, ddof=1).mean(axis=0) / varying.var(axis=(0, 1))).min()) if varying.size else 0.0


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
