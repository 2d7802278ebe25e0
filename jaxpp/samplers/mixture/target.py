"""What the three samplers share: the problem, the state, and what the data make of an atom.

With the weights integrated out, an atom at v that holds e events contributes tilt(v)^e and its events' kernel values,
where tilt = beta / (1 + beta f) is the paper's beta*. Every part of the shape measure contributes exp(-decay), where
decay = log(1 + beta f). The shrinkage prior has the same form, with tilt = 1 / (the kernel's integral) and no decay.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form
from jaxpp.numerics import random
from jaxpp.numerics.priors import constrain, is_learned
from jaxpp.samplers.mixture.regression import Regression
from jaxpp.samplers.mixture.rows import Labels, Rows, Shares


class Total(NamedTuple):
    """The shrinkage prior's total count is Gamma(`of_mass` x mass + `offset`, scale), seen in `replicates` runs."""

    of_mass: Any
    offset: Any
    replicates: Any


class Prior(NamedTuple):
    """The hyperparameters are `mass`, `scale` x mass^`scale_power`, and `width_unit` x `width`^`width_power`."""

    mass: Any
    scale: Any
    width: Any
    scale_power: Any
    width_unit: Any
    width_power: Any
    total: Total | None

    @property
    def learned(self) -> tuple[bool, ...]:
        return tuple(map(is_learned, self[:3]))


class Starts(NamedTuple):
    """A few states that reach every event, along the first axis."""

    atoms: Any
    labels: Any
    free: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    rows: Rows  # sorted along `axis`
    sketch: Any  # a Sketch, if the blocked sampler is to glide
    events: Any
    kernel: Form
    exposure: Any  # a region
    regression: Regression | None
    base: Any
    relative_scale: Any  # a Lookup, or None
    nodes: Any  # (axes, nodes) and their weights, which integrate against the base
    node_weights: Any
    prior: Prior
    slots: Any  # 1 for each atom in use, then 0
    spare: Any  # likewise for the urn's fresh atoms
    starts: Starts
    widths: Any  # the range of widths that the data's resolution and the exposure's tables support
    host: Any  # what only the model reads
    axis: int = field(metadata={"static": True})
    sampler: str = field(metadata={"static": True})
    bundled: bool = field(metadata={"static": True})  # whether a row may hold many events

    @property
    def coefficients(self) -> int:
        """How many are learned."""
        return 0 if self.regression is None else self.regression.root.shape[1]

    def exposed_to(self, risk: Array) -> "Problem":
        """Give the units these relative risks."""
        assert self.regression is not None
        return replace(self, exposure=self.regression.at_risk.at(risk))


class Setting(NamedTuple):
    """The hyperparameters' values."""

    mass: Array
    scale: Array
    kernel: Form
    log_prior: Array


class Sites(NamedTuple):
    """Atoms, and what is costly to work out about them."""

    atoms: Array  # (axes, slots)
    log_base: Array
    exposure: Array
    relative_scale: Array


class State(NamedTuple):
    members: Labels | Shares
    sizes: Array
    sites: Sites
    node_exposure: Array
    log_gammas: Array  # the weights before their tilt; the urn integrates them out
    free: Array
    whitened: Array  # the coefficients
    moments: Array  # their running means and variances, from warm-up
    step_sizes: Array
    sweep: Array


class Info(NamedTuple):
    acceptance: Array  # of the moves of mass, scale, width, the glide, and the coefficients
    glided: Array
    mass: Array
    width: Array
    clusters: Array
    at_capacity: Array
    unsupported_width: Array


def given(problem: Problem, whitened: Array) -> Problem:
    """Put in the coefficients. All moves but theirs then see a problem without covariates."""
    if (regression := problem.regression) is None:
        return problem
    theta = regression.theta(whitened)
    if regression.proportional:
        return problem.exposed_to(regression.risk(theta))
    return replace(problem, kernel=replace(problem.kernel, theta=theta))


def setting_of(problem: Problem, free: Array) -> Setting:
    """Constrain the hyperparameters."""
    prior = problem.prior
    (mass, scale, width), log_prior = constrain(prior[:3], free)
    kernel = problem.kernel.at_width(prior.width_unit * width**prior.width_power)
    return Setting(mass, scale * mass**prior.scale_power, kernel, log_prior)


def relative_scale(problem: Problem, atoms: Array) -> Array:
    """Evaluate the scale's dependence on position."""
    return jnp.ones_like(atoms[0]) if problem.relative_scale is None else problem.relative_scale.at(atoms)


def locate(problem: Problem, setting: Setting, atoms: Array) -> Sites:
    """Work out what the samplers need to know of these atoms."""
    exposure = problem.exposure.integral(setting.kernel, atoms)
    return Sites(atoms, problem.base.log_density(atoms), exposure, relative_scale(problem, atoms))


def weigh(problem: Problem, setting: Setting, exposure: Array, relative: Array) -> tuple[Array, Array]:
    """Return the log tilt and the decay."""
    if problem.prior.total is not None:
        return jnp.where(exposure > 1e-30, -jnp.log(exposure), -jnp.inf), jnp.zeros_like(exposure)
    scale = setting.scale * relative
    decay = jnp.log1p(scale * exposure)
    return jnp.log(scale) - decay, decay


def log_tilt(problem: Problem, setting: Setting, sites: Sites) -> Array:
    """Return the log tilt alone."""
    return weigh(problem, setting, sites.exposure, sites.relative_scale)[0]


def fresh_atoms(key: random.Key, problem: Problem, uniforms: Array) -> Array:
    """Draw from the base, with a key that no other draw shares."""
    return problem.base.place(random.fold_in(key, -1), uniforms)


def uses_nodes(problem: Problem) -> bool:
    """Whether the posterior of the hyperparameters needs the integral of the decay."""
    return (
        problem.sampler != "blocked"
        and problem.prior.total is None
        and (any(problem.prior.learned) or problem.coefficients > 0)
    )


def node_exposure(problem: Problem, setting: Setting) -> Array:
    """Evaluate the exposure at the nodes, if they are needed."""
    return problem.exposure.integral(setting.kernel, problem.nodes) if uses_nodes(problem) else problem.slots[:0]


def init(key: random.Key, problem: Problem) -> State:
    """Take one of the starts, with its mass, scale and coefficients disturbed."""
    dtype, capacity = problem.slots.dtype, len(problem.slots)
    uniforms = random.uniform(key, 3 + problem.coefficients, dtype)
    whitened = jnp.zeros(0, dtype) if problem.regression is None else problem.regression.start(uniforms[3:])
    problem = given(problem, whitened)
    atoms, labels, free = (part[(uniforms[0] * len(part)).astype(jnp.int32)] for part in problem.starts)
    loose = sum(problem.prior.learned[:2])
    free = free.at[:loose].add(uniforms[1 : 1 + loose] - 0.5)
    setting, members = setting_of(problem, free), Labels(labels)
    sizes = members.sums(problem.rows, problem.rows.count[None], capacity)[0]
    held = Shares(jax.nn.one_hot(labels, capacity, dtype=dtype).T * problem.rows.count) if problem.bundled else members
    log_gammas = jnp.log(problem.slots * (sizes + setting.mass / problem.slots.sum()))
    sites, at_nodes = locate(problem, setting, atoms), node_exposure(problem, setting)
    steps = jnp.stack([1, 1, (1 + problem.events) ** -0.5, 1, 1]).astype(dtype) / 2
    moments = jnp.stack([whitened, jnp.ones_like(whitened)])
    return State(held, sizes, sites, at_nodes, log_gammas, free, whitened, moments, steps, jnp.zeros((), jnp.int32))


def report(problem: Problem, state: State, acceptance: Array, at_capacity: Array, glided: Array | None = None) -> Info:
    """Describe a finished step."""
    setting = setting_of(problem, state.free)
    width = setting.kernel.width
    unsupported = (width < problem.widths[0]) | (width > problem.widths[1])
    return Info(
        acceptance,
        jnp.zeros((), bool) if glided is None else glided,
        setting.mass,
        width,
        jnp.sum(state.sizes > 0),
        at_capacity,
        unsupported,
    )
