"""The blocked sampler's posterior with the labels summed out, in the coordinates of marginal HMC.

The weights' total is integrated out, so only their shares remain. With N atoms, each share is in proportion to
G exp(-E / mass), which is Gamma(mass / N) if G ~ Gamma(1 + mass / N) and E ~ N x Exponential(1). The prior of the
`exponentials` E does not involve the mass, so holding them lets it move freely.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.indicator import Window
from jaxpp.kernels.regions import GriddedRegion
from jaxpp.numerics.arrays import dot, sum_first_axis
from jaxpp.numerics.special import log_gamma_normaliser, log_rising
from jaxpp.papers.mixture.likelihood.binned import BinnedLikelihood, for_smooth
from jaxpp.papers.mixture.likelihood.event_rows import Places
from jaxpp.papers.mixture.samplers.allocate import intensities
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.on_grid import intensity_on_grid
from jaxpp.papers.mixture.samplers.target import Setting, Sites, Target, count_term, locate, setting_of, weigh


class Point(NamedTuple):
    log_gammas: Array  # (slots,) log G
    atoms: Array  # (axes, slots) their places
    free: Array  # (learned,) the hyperparameters, unconstrained


class Exact(NamedTuple):
    """The exact density at a point, and that point as a state holds it."""

    terms: tuple[Array, Array]  # of the log density but for the events': one for the whole, and one a slot
    rates: Array  # (rows,) whose logs are the events' terms
    sites: Sites
    sizes: Array  # (slots,) the events that each atom would expect to hold
    log_gammas: Array  # (slots,) the weights before their tilt, if the total's gamma variate were 1
    free: Array
    mass: Array


def exact(target: Target, exponentials: Array, point: Point) -> Exact:
    """Evaluate the density against the target's rows."""
    setting = setting_of(target, point.free)
    sites, log_shares = (
        locate(target, setting, point.atoms),
        jax.nn.log_softmax(point.log_gammas - exponentials / setting.mass),
    )
    weights = weights_of(target, jnp.exp(log_shares), sites)
    exposure = dot(weights, sites.exposure)
    whole, each = _prior_terms(target, setting, point, sites)
    of_total, factor = total_terms(target, setting, exposure)
    rates, sizes = intensities(target.rows, setting.kernel, point.atoms, weights)
    decay = weigh(target, setting, sites.exposure, sites.relative_scale)[1]
    log_gammas = (
        log_shares + decay - weigh(target, setting, exposure, jnp.ones_like(exposure))[1] + jnp.log(target.slots)
    )
    return Exact((whole + of_total, each), rates * factor, sites, sizes, log_gammas, point.free, setting.mass)


def binned_log_density(
    target: Target, binned: BinnedLikelihood, latents: Latents, exponentials: Array
) -> Callable[[Point], Array]:
    """Return an approximation whose gradient is cheap. A kernel that is not smooth keeps its atoms and its width."""
    setting, atoms = setting_of(target, latents.free), latents.sites.atoms
    if type(setting.kernel) is Window and isinstance(target.rows, Places):
        places, counts = _stretches(target.rows, setting.kernel, atoms)
        binned, lines = BinnedLikelihood(counts, None), [places]
    else:
        lines = [jnp.linspace(0, 1, count, dtype=atoms.dtype) for count in binned.nodes]
    on_grid, grid_exposure = intensity_on_grid(lines, setting.kernel, atoms), None
    fixed = None if setting.kernel.positive else locate(target, setting, atoms)
    binned = binned.for_smooth() if fixed is None else binned
    if fixed is None and target.prior.total_count is None and isinstance(target.exposure, GriddedRegion):
        grid_exposure = for_smooth(target.exposure.on_grid(binned.nodes), len(atoms)).ravel()

    excess = exponentials - exponentials.min()  # Only the shares matter, and this way their terms cannot all underflow.

    def log_density(point: Point) -> Array:
        now = setting_of(target, point.free)
        sites = fixed or locate(target, now, point.atoms)
        units = jnp.exp(point.log_gammas - excess / now.mass)
        weights = weights_of(target, units / sum_first_axis(units), sites)
        intensity = on_grid(now.kernel, point.atoms, weights)
        exposure = dot(weights, sites.exposure) if grid_exposure is None else dot(grid_exposure, intensity.ravel())
        (whole, each), (of_total, factor) = _prior_terms(target, now, point, sites), total_terms(target, now, exposure)
        of_events = binned.log_likelihood(intensity) + target.events * jnp.log(factor)
        return whole + of_total + sum_first_axis(each) + of_events

    return log_density


def _stretches(rows: Places, kernel: Window, atoms: Array) -> tuple[Array, Array]:
    """Between the rectangles' edges the intensity is constant. Return each stretch's first event, and its count."""
    ordered = jnp.where(rows.counts > 0, rows.x[0], jnp.inf)
    firsts = jnp.searchsorted(
        ordered, jnp.sort(jnp.concatenate(kernel.intervals(0, atoms[0])[0])), method="scan_unrolled"
    )
    return rows.x[0].at[firsts].get(mode="clip"), jnp.diff(firsts, append=firsts[-1]).astype(ordered.dtype)


def weights_of(target: Target, shares: Array, sites: Sites) -> Array:
    """Return what multiplies each atom's kernel, but for a factor that all have in common."""
    if target.prior.total_count is None:
        return shares * sites.relative_scale
    return shares / jnp.maximum(sites.exposure, 1e-30)


def _prior_terms(target: Target, setting: Setting, point: Point, sites: Sites) -> tuple[Array, Array]:
    """Return the log prior of a point, as one term for the whole and one a slot."""
    atoms = target.slots.sum()
    shape = 1 + setting.mass / atoms
    log_normaliser = log_gamma_normaliser(shape)
    each = target.slots * (shape * point.log_gammas - jnp.exp(point.log_gammas) + sites.log_base)
    return setting.log_prior + atoms * log_normaliser, each


def total_terms(target: Target, setting: Setting, exposure: Array) -> tuple[Array, Array]:
    """Integrate the total out, given the shares' mean `exposure`. Returns a log term, and a factor for each event."""
    if target.prior.total_count is not None:
        return count_term(target, setting), jnp.ones_like(exposure)
    log_term = log_rising(setting.mass, target.events) - setting.mass * jnp.log1p(setting.scale * exposure)
    return log_term, 1 / (exposure + 1 / setting.scale)
