"""The posterior that every mixture sampler targets, and what the data make of an atom.

With the weights integrated out, an atom at v that holds e events contributes tilt(v)^e and its events' kernel values,
where tilt = beta / (1 + beta f) is the paper's beta*. Every part of the shape measure contributes exp(-decay), where
decay = log(1 + beta f). The shrinkage prior has the same form, with tilt = 1 / (the kernel's integral) and no decay.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form
from jaxpp.kernels.regions import Region
from jaxpp.models.coefficients import Coefficients
from jaxpp.numerics import random
from jaxpp.numerics.priors import Hyperparameter, constrain, is_learned
from jaxpp.numerics.special import log_rising
from jaxpp.papers.mixture.likelihood.at_risk import AtRisk
from jaxpp.papers.mixture.likelihood.event_rows import EventRows
from jaxpp.papers.mixture.likelihood.relative_risks import RelativeRisks
from jaxpp.papers.mixture.samplers.base import Base, Lookup


class TotalCountPrior(NamedTuple):
    """The shrinkage prior's total count is Gamma(`of_mass` x mass + `offset`, scale), seen in `replicates` runs."""

    of_mass: float
    offset: float
    replicates: float


class Learned(NamedTuple):
    """Whether each hyperparameter is learned."""

    mass: bool
    scale: bool
    width: bool


class Prior(NamedTuple):
    """The hyperparameters are `mass`, `scale` x mass^`scale_power`, and `width_unit` x `width`^`width_power`."""

    mass: Hyperparameter
    scale: Hyperparameter
    width: Hyperparameter
    scale_power: float
    width_unit: float
    width_power: float
    total_count: TotalCountPrior | None  # for the shrinkage prior

    @property
    def hyperparameters(self) -> tuple[Hyperparameter, Hyperparameter, Hyperparameter]:
        return self.mass, self.scale, self.width

    @property
    def learned(self) -> Learned:
        return Learned(*map(is_learned, self.hyperparameters))


class Starts(NamedTuple):
    """A few states that reach every event. Each field has its own number of them."""

    atoms: Array  # (starts, axes, slots)
    labels: Array  # (starts, rows) each row's slot
    free: Array  # (starts, learned) the hyperparameters, unconstrained


class Quadrature(NamedTuple):
    """A rule that integrates against the base."""

    nodes: Array  # (axes, nodes)
    weights: Array  # (nodes,) which sum to 1


class Proportional(NamedTuple):
    """Covariates that multiply the intensity. They leave the labels alone, and enter through the exposure."""

    risks: RelativeRisks
    at_risk: AtRisk  # turns the units' relative risks into the exposure


class Target(NamedTuple):
    """The data and the prior, on the unit box."""

    rows: EventRows  # the events
    events: Array  # () their number
    kernel: Form  # at a typical width
    exposure: Region  # what was watched, at the host's guess of any coefficients
    coefficients: Coefficients | None  # the prior of theta
    proportional: Proportional | None  # if there is a theta and this is None, theta goes to the user's kernel
    base: Base  # the distribution of an atom's place
    relative_scale: Lookup | None  # the scale's dependence on that place
    quadrature: Quadrature | None  # if the posterior of the hyperparameters needs the decay's integral over the base
    prior: Prior  # of the hyperparameters
    slots: Array  # 1 for each atom that may be used, then 0
    starts: Starts  # where chains may begin
    supported_widths: Array  # (2,) the range that the data's resolution and the exposure's tables support

    @property
    def learned_coefficients(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.learned

    def theta(self, whitened: Array) -> Array:
        """Return the coefficients, of which there may be none."""
        return whitened if self.coefficients is None else self.coefficients.theta(whitened)

    def given(self, whitened: Array) -> "Target":
        """Put in the coefficients. All moves but theirs then see a target without covariates."""
        if self.coefficients is None:
            return self
        if self.proportional is None:
            return self._replace(kernel=replace(self.kernel, theta=self.theta(whitened)))
        return self._replace(exposure=self.proportional.at_risk.at(self.proportional.risks.at(self.theta(whitened))))


class Setting(NamedTuple):
    """The hyperparameters' values."""

    mass: Array
    scale: Array
    kernel: Form
    log_prior: Array


class Sites(NamedTuple):
    """Atoms, and what is costly to work out about them."""

    atoms: Array  # (axes, slots) their places
    log_base: Array  # (slots,) the log density of the base there
    exposure: Array  # (slots,) the kernel's integral against the exposure, the paper's f
    relative_scale: Array  # (slots,) the scale's factor there


def setting_of(target: Target, free: Array) -> Setting:
    """Constrain the hyperparameters."""
    prior = target.prior
    (mass, scale, width), log_prior = constrain(prior.hyperparameters, free)
    kernel = target.kernel.at_width(prior.width_unit * width**prior.width_power)
    # The shrinkage prior's infinite scale stays out of the product, or the force on the mass would be NaN.
    finite = scale < jnp.inf
    scale = jnp.where(finite, jnp.where(finite, scale, 1) * mass**prior.scale_power, jnp.inf)
    return Setting(mass, scale, kernel, log_prior)


def relative_scale(target: Target, atoms: Array) -> Array:
    """Evaluate the scale's dependence on position."""
    return jnp.ones_like(atoms[0]) if target.relative_scale is None else target.relative_scale.at(atoms)


def locate(target: Target, setting: Setting, atoms: Array) -> Sites:
    """Work out what the samplers need to know of these atoms."""
    exposure = target.exposure.integral(setting.kernel, atoms)
    return Sites(atoms, target.base.log_density(atoms), exposure, relative_scale(target, atoms))


def weigh(target: Target, setting: Setting, exposure: Array, relative: Array) -> tuple[Array, Array]:
    """Return the log tilt and the decay."""
    if target.prior.total_count is not None:
        return jnp.where(exposure > 1e-30, -jnp.log(exposure), -jnp.inf), jnp.zeros_like(exposure)
    scale = setting.scale * relative
    decay = jnp.log1p(scale * exposure)
    return jnp.log(scale) - decay, decay


def log_tilt(target: Target, setting: Setting, sites: Sites) -> Array:
    """Return the log tilt alone."""
    return weigh(target, setting, sites.exposure, sites.relative_scale)[0]


def fresh_atoms(key: random.Key, target: Target, uniforms: Array) -> Array:
    """Draw from the base, with a key that no other draw shares."""
    return target.base.place(random.fold_in(key, -1), uniforms)


def node_exposure(target: Target, setting: Setting) -> Array:
    """Evaluate the exposure at the quadrature's nodes, if there is one."""
    if target.quadrature is None:
        return target.slots[:0]
    return target.exposure.integral(setting.kernel, target.quadrature.nodes)


def count_term(target: Target, setting: Setting) -> Array:
    """The log probability of the total count under the shrinkage prior. An infinite scale leaves it flat."""
    count_prior = target.prior.total_count
    assert count_prior is not None
    finite = setting.scale < jnp.inf
    shape, seen = (
        count_prior.of_mass * setting.mass + count_prior.offset,
        count_prior.replicates * jnp.where(finite, setting.scale, 1),
    )
    count = log_rising(shape, target.events) - shape * jnp.log1p(seen) - target.events * jnp.log1p(1 / seen)
    return jnp.where(finite, count, 0)
