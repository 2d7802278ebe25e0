"""The default priors of a mixture's mass and scale, and where their chains start."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpp.hyperparameters import Start, starting_point
from jaxpp.models.level import FEW_EVENTS, VAGUE, LevelPrior
from jaxpp.numerics.priors import Hyperparameter, ShiftedGamma, ShiftedLogNormal, is_learned
from jaxpp.papers.mixture.arguments import Arguments
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers.target import Prior
from jaxpp.papers.mixture.smoothing import Smoothing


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
    level, least_mass = _level_and_least_mass(arguments, observed)
    mass = ShiftedGamma(typical, least_mass) if arguments.mass is None else arguments.mass
    mass = mass if anchor is None else anchor.mass
    start_mass = starting_point(mass, least_mass + typical)
    # The expected total is this exposure, times the scale, times the gamma shape of the weights' sum.
    exposure = mean_exposure if total_count is None else total_count.replicates
    guess = max(observed.events, 1) / exposure
    scale: Hyperparameter
    if anchor is not None:
        scale, power = anchor.scale, anchor.scale_power
    elif arguments.scale is None:
        scale = ShiftedLogNormal(level.mean - np.log(exposure), level.sd)
        power = -1.0 if total_count is None else -total_count.of_mass
    else:
        scale, power = arguments.scale, 0.0
    prior = Prior(mass, scale, kernel.prior, power, kernel.unit, kernel.power, total_count)
    return Hyperpriors(prior, start_mass, starting_point(scale, guess / start_mass.value ** (1 + power)))


def _level_and_least_mass(arguments: Arguments, observed: Observed) -> tuple[LevelPrior, float]:
    """Return the prior from which the scale's default follows, and the floor of the mass's.

    A gamma process with little mass is nearly always close to 0, whatever its scale. With few events, a small mass
    would thus undo the vague prior on the level, so the mass gets a floor. More events may truly call for a small mass,
    under which a vague scale would run away. They get a wide prior about their own number, which they far outweigh.
    """
    if arguments.level != VAGUE or arguments.scale is not None:
        return arguments.level, arguments.least_mass
    if observed.events >= FEW_EVENTS:
        return LevelPrior.centred_on(int(observed.events), sd=1.5), arguments.least_mass
    return VAGUE, 3.0 * observed.axes**2 if arguments.total_count is None else arguments.least_mass


def _typical_mass(observed: Observed, kernel: Smoothing, dilution: float) -> float:
    axes, events = observed.axes, max(observed.events, 1)
    typical = min(dilution * axes * events ** (axes / (axes + 2)), 200)
    if kernel.form.local and not is_learned(kernel.prior):
        # No more than the copies of the kernel that fill the window.
        with jax.enable_x64(True):
            spread = float(kernel.form.spread(0)) * observed.length[0]
        typical = min(typical, 3 + dilution * (observed.side / (2 * spread)) ** axes)
    return typical
