"""What the mixture models ask about a sampler, so that they need not know which one it is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxpp.kernels.regions import Boxes
from jaxpp.models.prior_draws import log_gamma
from jaxpp.models.protocols import Parameters
from jaxpp.numerics.arrays import capacity_for, padded_leaf
from jaxpp.numerics.random import Key
from jaxpp.papers.mixture.arguments import Structure
from jaxpp.papers.mixture.likelihood.at_risk import Cells, Nodes
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers import blocked, stick, urn
from jaxpp.papers.mixture.samplers.allocate import Layout
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.target import Quadrature, Target

Own = TypeVar("Own", urn.Problem, blocked.Problem, stick.Problem)

MOST_CHOSEN = 8192  # atoms, unless the user asks for more


class Parts(NamedTuple):
    """What a sampler's problem may be made of, beside the target."""

    observed: Observed
    layout: Layout
    quadrature: Quadrature
    mass: float  # at which the chains start
    atoms: int | None  # as the user gave them
    structure: Structure  # the choices of moves that are not left to the data
    spread: float | None  # that a local kernel is likely to have along the longest axis, if that can be told


class Cost(NamedTuple):
    """What sets the length of a run."""

    nanoseconds: float  # of one core, roughly, for one step of one chain
    atoms: int  # in a stored draw
    needs_many_chains: bool = False  # whether only chains fill the vector lanes, and not events
    warms_quickly: bool = False  # whether the hyperparameters find their posterior in few steps


class Shortage(NamedTuple):
    """A run had too little room."""

    atoms: int  # that it had
    wanted: float  # by the mass that it found
    retry: urn.Problem | blocked.Problem | stick.Problem | None  # with more room, if the library may give that


@dataclass(frozen=True)
class Setup(ABC, Generic[Own]):
    """The defaults here suit the samplers whose slots are all of the prior's atoms."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def sampler(self) -> ModuleType:
        """The module with `State`, `init`, `step`, `adapt` and `measure`."""

    @property
    def bundles(self) -> bool:
        """Whether a row may hold many events."""
        return True

    def step(self, key: Key, state: Any, problem: Own) -> tuple[Any, Any]:
        """Make the sampler's step. Pure."""
        return self.sampler.step(key, state, problem)

    @abstractmethod
    def assemble(self, target: Target, parts: Parts) -> Own:
        """Return the sampler's problem."""

    @abstractmethod
    def needed(self, mass: float, events: float) -> float:
        """Return the fewest slots with which the sampler is close to the full prior."""

    @abstractmethod
    def cost(self, problem: Own) -> Cost:
        """Estimate the cost of a step."""

    def coefficient_cost(self, target: Target) -> float:
        """Estimate the nanoseconds that the coefficients add to a step."""
        design = 1 if target.proportional is None else target.proportional.risks.design.size
        return 10 * integral_cost(target) * len(target.slots) + 100 * design**0.9

    def refined(self, problem: Own, parts: Parts) -> tuple["Setup", Own]:
        """Return the variant of this sampler that suits the problem, and that variant's problem."""
        return self, problem

    def fallback(self, averages: Parameters, problem: Own, shortage: Shortage | None) -> "tuple[Setup, Any] | None":
        """Return another sampler and its problem, if a run with these averages shows that this one does not suit."""
        return None

    def given_slots(self, atoms: int | None) -> int | None:
        """Return the number of slots that the user's `atoms` fixes, if it does."""
        return atoms

    def atoms(self, problem: Own) -> int:
        """Return the value of `atoms` that gives this problem's prior."""
        return int(problem.target.slots.sum())

    def bucket(self, wanted: float, events: float) -> int:
        """Round a number of slots up to one of a few."""
        return capacity_for(int(np.clip(wanted, 32, MOST_CHOSEN)))

    def first_slots(self, mass: float, events: float, *, learned: bool, bundled: bool) -> int:
        """Choose the slots before sampling."""
        return self.bucket(
            1.1 * self.needed(allowed_mass(mass, events, learned=learned, bundled=bundled), events), events
        )

    def coarse_slots(self, slots: Array, capacity: int) -> Array:
        """Pad the slots towards `capacity`, without changing the prior."""
        return padded_leaf(np.asarray(slots), capacity if capacity <= 512 else len(slots))

    @abstractmethod
    def parameters(self, target: Target, latents: Latents) -> dict[str, Array]:
        """Return `at_capacity`, and whatever the sampler adds to the learned parameters. Pure."""

    def has_marginal_hmc(self, problem: Own) -> bool:
        """Whether the sampler makes that move on this problem."""
        return False

    def facts(self, averages: Parameters, problem: Own) -> dict[str, object]:
        """Return what the sampler adds to the diagnostics."""
        return {"atoms": self.atoms(problem)}

    def shortage(self, averages: Parameters, problem: Own, *, may_grow: bool) -> Shortage | None:
        """Say whether a run with these averages had too few slots."""
        atoms, events = self.atoms(problem), float(problem.target.events)
        wanted = self.needed(float(averages["summary.mass"]), events)
        if atoms >= wanted and averages.get("at_capacity", 0) < 0.1:
            return None
        if not may_grow or atoms >= MOST_CHOSEN:
            return Shortage(atoms, wanted, None)
        slots = mask(self.bucket(1.5 * max(wanted, atoms), events))
        return Shortage(atoms, wanted, problem._replace(target=with_slots(problem.target, slots)))

    def prior_log_gammas(self, problem: Own, mass: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the weights of the prior that the sampler targets, for a column of masses.

        For the full gamma process, sticks are broken until e^-16 is left.
        """
        waits = rng.exponential(size=(len(mass), 1 << int(np.clip(16 * mass.max(), 63, 8191)).bit_length())) / mass
        return log_gamma(rng, mass) + np.log(-np.expm1(-waits)) + waits - np.cumsum(waits, axis=1)


def expected_clusters(mass: float, events: float) -> float:
    """The prior's expected number of clusters."""
    return mass * np.log1p(events / mass)


def allowed_mass(mass: float, events: float, *, learned: bool, bundled: bool) -> float:
    """Leave room for a `learned` mass to double, unless with thousands of `bundled` events a second run costs less."""
    return 2 * mass if learned and not (bundled and events > 2000) else mass


def mask(count: int) -> Array:
    """Mark `count` slots as in use."""
    return padded_leaf(np.ones(count), 8 * -(-count // 8))


def with_slots(target: Target, slots: Array) -> Target:
    """Give the target other slots."""
    atoms = target.starts.atoms.take(np.arange(len(slots)), axis=-1, mode="wrap")
    return target._replace(slots=slots, starts=target.starts._replace(atoms=atoms))


def with_quadrature(target: Target, quadrature: Quadrature) -> Target:
    """Under the full gamma process, whatever is learned depends on the decay's integral over the base."""
    learns = any(target.prior.learned) or target.learned_coefficients > 0
    return target._replace(quadrature=quadrature) if learns and target.prior.total_count is None else target


def integral_cost(target: Target) -> float:
    """Roughly the nanoseconds that one atom's exposure takes."""
    region = target.exposure
    if isinstance(region, Cells):
        return 0.05 * region.weight.size + 2 * sum(region.weight.shape)
    if isinstance(region, Boxes):
        return 10 * region.lower.size
    return region.weight.size if isinstance(region, Nodes) else 50


def sweep_cost(target: Target, layout: Layout) -> float:
    """Roughly the nanoseconds that it takes to draw all labels at once, and then to move the atoms."""
    rows, slots = len(target.rows.counts), len(target.slots)
    seen = slots if slots <= 256 or not target.kernel.local else 100 + slots / 32
    return 10_000 + (150 + 3 * integral_cost(target)) * slots + rows * seen * (90 if layout.bundled else 1.5)
