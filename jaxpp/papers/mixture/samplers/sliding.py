"""Sliding the atoms of a 0/1 kernel along a line, with the labels summed out.

Given its events, such an atom can move only until an edge of its kernel meets one of them. Without labels it can go
anywhere that other atoms cover for it. But rectangles that make a level curve lie end to end, and moving one alone
opens a gap. So a move may also take along every atom that is a whole number of widths away, or all such atoms
on one side, which changes just one gap.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.kernels.form import wrap
from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot, sum_first_axis
from jaxpp.papers.mixture.likelihood.event_rows import across
from jaxpp.papers.mixture.samplers.allocate import intensities
from jaxpp.papers.mixture.samplers.atoms import settle
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.marginal_target import total_terms, weights_of
from jaxpp.papers.mixture.samplers.target import Sites, Target, setting_of

_MOVERS, _ATTEMPTS = 16, 64
_ALONE = 0.2  # the share of attempts that move just one atom


def slide(key: random.Key, target: Target, latents: Latents, log_shares: Array) -> Latents:
    """Move some of the heaviest atoms. Their shares stay as they are, and the labels become stale."""
    setting, rows, shares = setting_of(target, latents.free), target.rows, jnp.exp(log_shares)
    uniforms = random.uniform(key, len(shares) + 6 * _ATTEMPTS, shares.dtype)
    _, movers = lax.top_k(log_shares - jnp.log(-jnp.log(uniforms[: len(shares)])), min(_MOVERS, len(shares)))
    resting = weights_of(target, shares.at[movers].set(0), latents.sites)
    rest_of_rates = intensities(rows, setting.kernel, latents.sites.atoms, resting)[0]
    rest_of_exposure = dot(resting, latents.sites.exposure)
    period = 2 * 3**0.5 * setting.kernel.spread(0) if setting.kernel.local else jnp.ones_like(setting.mass)

    def evaluate(sites: Sites) -> tuple[Sites, Array, Array]:
        """Return the sites, the rates whose logs are the events' terms, and the rest of the log density."""
        weights = weights_of(target, shares[movers], sites)
        of_total, factor = total_terms(target, setting, rest_of_exposure + dot(weights, sites.exposure))
        rates = rest_of_rates + dot(weights, across(rows).value(setting.kernel, sites.atoms[:, :, None]))
        return sites, rates * factor, of_total + sum_first_axis(sites.log_base)

    def attempt(current: tuple[Sites, Array, Array], row: Array) -> tuple[tuple[Sites, Array, Array], None]:
        (sites, rates, others), (choice, slack, flank, size, side, decision) = current, row
        leader = (choice**2 * len(movers)).astype(jnp.int32)
        tolerance = jnp.where(setting.kernel.local & (slack > _ALONE), 0.15 * 0.05 ** ((1 - slack) / (1 - _ALONE)), 0)
        flank = jnp.floor(3 * flank) - 1  # those on the left, all, or those on the right

        def in_step(places: Array) -> Array:
            offsets = (places - places[leader]) / period
            return (jnp.abs(wrap(offsets)) <= tolerance) & (flank * offsets >= -tolerance)

        distance = period * (4 + target.events / 4) ** -size * jnp.where(side < 0.5, -1, 1)
        moving = in_step(sites.atoms[0])
        places = sites.atoms + jnp.where(moving, distance, 0)
        proposed = evaluate(settle(target, setting, places))
        log_ratio = sum_first_axis(jnp.where(rows.counts > 0, rows.counts * jnp.log(proposed[1] / rates), 0))
        reversible = jnp.all(in_step(proposed[0].atoms[0]) == moving)
        log_ratio = jnp.where(reversible, log_ratio + proposed[2] - others, -jnp.inf)
        return accept_or_reject(decision, log_ratio, proposed, current)[0], None

    start = evaluate(jax.tree.map(lambda leaf: leaf[..., movers], latents.sites))
    (sites, _, _), _ = lax.scan(attempt, start, uniforms[len(shares) :].reshape(_ATTEMPTS, 6))
    return latents._replace(
        sites=jax.tree.map(lambda whole, part: whole.at[..., movers].set(part), latents.sites, sites)
    )
