"""The default priors of a mixture's mass and scale, and where their chains start."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpp.hyperparameters import Start, starting_point
from jaxpp.models.mixture.arguments import Arguments
from jaxpp.models.mixture.observed import Observed
from jaxpp.models.mixture.smoothing import Smoothing
from jaxpp.numerics.priors import Hyperparameter, ShiftedGamma, ShiftedLogNormal, is_learned
from jaxpp.samplers.mixture.target import Prior


class Hyperpriors(NamedTuple):
    prior: Prior
    mass: Start
    scale: Start


def hyperpriors(
    arguments: Arguments,
    observed: Observed,
    kernel: Smoothing,
    mean_exposure: float,
    dilution: float,
    anchor: Prior | None,
) -> Hyperpriors:
    """Resolve the defaults, or take them from `anchor`. `mean_exposure` is over the base."""
    total_count, typical = arguments.total_count, _typical_mass(observed, kernel, dilution)
    mass = ShiftedGamma(typical, arguments.least_mass) if arguments.mass is None else arguments.mass
    mass = mass if anchor is None else anchor.mass
    start_mass = starting_point(mass, arguments.least_mass + typical)
    # This is a guess at the scale times the prior's shape.
    guess = max(observed.events, 1) / (mean_exposure if total_count is None else total_count.replicates)
    scale: Hyperparameter
    if anchor is not None:
        scale, power = anchor.scale, anchor.scale_power
    elif arguments.scale is None:
        scale, power = ShiftedLogNormal(np.log(guess), 1.5), -1.0 if total_count is None else -total_count.of_mass
    else:
        scale, power = arguments.scale, 0.0
    prior = Prior(mass, scale, kernel.prior, power, kernel.unit, kernel.power, total_count)
    return Hyperpriors(prior, start_mass, starting_point(scale, guess / start_mass.value ** (1 + power)))


def _typical_mass(observed: Observed, kernel: Smoothing, dilution: float) -> float:
    axes, events = observed.axes, max(observed.events, 1)
    typical = min(dilution * axes * events ** (axes / (axes + 2)), 200)
    if kernel.form.local and not is_learned(kernel.prior):
        # No more than the copies of the kernel that fill the window.
        with jax.enable_x64(True):
            spread = float(kernel.form.spread(0)) * observed.length[0]
        typical = min(typical, 3 + dilution * (observed.side / (2 * spread)) ** axes)
    return typical
