"""Judging one run in compiled code, by the rule in `convergence`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.numerics.arrays import look_up
from jaxpp.numerics.either import AnyArray
from jaxpp.numerics.forms import map_tiles
from jaxpp.numerics.quantiles import bracket_quantile
from jaxpp.posterior.diagnostics import movement
from jaxpp.posterior.diagnostics.convergence import Verdict, measures
from jaxpp.posterior.diagnostics.statistics import half_rank_quantiles

_LEVELS = 256  # on each side of the median: 16 to each doubling of the distance from it
_NEAREST = 2.0**-11  # sds from the median, at which the first level lies


def judge_run(watched: Array, ess_a_chain: float | None) -> Verdict:
    """Take the axes (quantity, chain, draw), and return a verdict of arrays.

    Its `stuck` counts every chain that stands still. Only the host can say whether that is beyond chance.
    """
    quantities, _, draws = watched.shape
    scores, folded = (each.reshape(1, *watched.shape) for each in rounded_scores(watched.reshape(quantities, -1)))
    verdict = measures(scores, folded, movement.drifts(watched[None]).any(axis=1), ess_a_chain)
    still = movement.standing_still(scores[..., : draws // 2]) | movement.standing_still(scores[..., -(draws // 2) :])
    rhat: AnyArray = jnp.where(jnp.isnan(watched).any(), jnp.nan, verdict.rhat)
    verdict = verdict._replace(rhat=rhat, stuck=still.any(axis=1).sum(axis=1))
    return jax.tree.map(lambda each: each[0], verdict)


def rounded_scores(rows: Array) -> tuple[Array, Array]:
    """Approximate `statistics.normal_scores`, by counting the draws at each of some levels.

    A level is a distance from the median, rounded to its leading bits. So a long tail crowds no level, and the levels
    of the two sides fold onto each other.
    """
    mean, sd = rows.mean(axis=1), rows.std(axis=1)
    lower, _ = bracket_quantile(rows, 0.5, mean - sd, mean + sd, halvings=12)  # A median is within an sd of the mean.
    from_median = rows - jnp.where(rows >= lower[:, None], rows, jnp.inf).min(axis=1, keepdims=True)
    in_sds = jnp.abs(from_median) * (1 / jnp.where(sd > 0, sd, 1))[:, None]
    distance = jnp.clip(_leading_bits(in_sds) - _leading_bits(jnp.asarray(_NEAREST)), 0, _LEVELS - 1)
    level = _LEVELS + jnp.where(from_median >= 0, distance, -1 - distance)

    counts = map_tiles(_count, level)
    folded_counts = counts[:, _LEVELS:] + counts[:, _LEVELS - 1 :: -1]
    return _scores(counts, level), _scores(folded_counts, distance)


def _count(level: Array) -> Array:
    return jnp.zeros(2 * _LEVELS, jnp.int32).at[level].add(1, mode="promise_in_bounds", wrap_negative_indices=False)


def _scores(counts: Array, level: Array) -> Array:
    """Give each draw the normal quantile of its level's mean rank. Outside a loop, a CPU would find that for each."""
    twice_rank = jnp.clip(2 * jnp.cumsum(counts, axis=1) - counts - 1, 0, 2 * level.shape[1] - 2)
    quantiles = look_up(jnp.asarray(half_rank_quantiles(level.shape[1], np.dtype(float))), twice_rank)
    return map_tiles(lambda row: look_up(*row), (quantiles, level))


def _leading_bits(positive: Array) -> Array:
    """Return the exponent and four more bits, which rise with the number."""
    return lax.bitcast_convert_type(positive.astype(jnp.float32), jnp.int32) >> 19
