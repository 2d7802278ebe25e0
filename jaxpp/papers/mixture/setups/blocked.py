"""Setting up the blocked Gibbs sampler."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_static

from jaxpp.kernels.form import Form
from jaxpp.kernels.indicator import Indicator
from jaxpp.models.prior_draws import log_gamma
from jaxpp.models.protocols import Parameters
from jaxpp.numerics import random
from jaxpp.numerics.arrays import padded_leaf
from jaxpp.papers.mixture.likelihood.binned import BinnedLikelihood
from jaxpp.papers.mixture.likelihood.condensed import condense
from jaxpp.papers.mixture.likelihood.event_rows import Places
from jaxpp.papers.mixture.samplers import blocked, marginal
from jaxpp.papers.mixture.samplers.allocate import tiles_for
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.marginal_hmc import FEWEST_EACH
from jaxpp.papers.mixture.samplers.target import Target, setting_of
from jaxpp.papers.mixture.setups.setup import (
    Cost,
    Parts,
    Setup,
    Shortage,
    allowed_mass,
    expected_clusters,
    integral_cost,
    sweep_cost,
)
from jaxpp.papers.mixture.setups.urn import UrnSetup

_ATOMS_FOR_URN = 192  # With these, truncation moves a smooth intensity by less than a default fit's Monte Carlo error.
FEWEST_FOR_HMC = 48  # events, or 16 times as many if the kernel's width is fixed
_NODES = {1: (32, 48, 80), 2: (16, 32)}  # the choices along each axis of its grid, for a smooth kernel
_NODES_A_SPREAD = 1.2  # with which the grid's forces can be trusted


@register_static
@dataclass(frozen=True)
class BlockedSetup(Setup[blocked.Problem]):
    # Whether it is built to take the urn's place on few events, with atoms to spare. Only `MarginalSetup` then runs.
    for_urn: bool = False

    name = "blocked"
    sampler = blocked

    @property
    def bundles(self) -> bool:
        return not self.for_urn

    def assemble(self, target: Target, parts: Parts) -> blocked.Problem:
        if (with_hmc := parts.structure.marginal_hmc) is None:
            with_hmc = _hmc_can_help(target, parts)
        binned = _binned(parts, target.kernel) if with_hmc else None
        return blocked.Problem(target, parts.layout, binned, quadrature=parts.quadrature if self.for_urn else None)

    def refined(self, problem: blocked.Problem, parts: Parts) -> tuple["BlockedSetup", blocked.Problem]:
        """Do without labels if the kernel is going to stay wide beside the grid of marginal HMC."""
        labels, observed = parts.structure.labels, parts.observed
        if problem.binned is None or not problem.target.kernel.positive:
            return self, problem
        if labels or (labels is None and (parts.spread or 0) * problem.binned.nodes[0] <= _NODES_A_SPREAD):
            return self, problem
        if observed.axes > 1 or observed.upper is not None:
            return MarginalSetup(self.for_urn), problem
        places, counts = condense(observed.lower[:, 0], problem.binned.nodes[0])
        room = int(np.prod(tiles_for(len(counts))))
        condensed = Places(padded_leaf(places[None], room), padded_leaf(counts, room))
        return MarginalSetup(self.for_urn), problem._replace(condensed=condensed)

    def needed(self, mass: float, events: float) -> float:
        return 2 * max(expected_clusters(mass, events), 1.5 * mass)

    def first_slots(self, mass: float, events: float, *, learned: bool, bundled: bool) -> int:
        """The error falls only as clusters / atoms, and on small data atoms are cheap."""
        needed = self.needed(allowed_mass(mass, events, learned=learned, bundled=bundled), events)
        cheap = _ATOMS_FOR_URN if self.for_urn else min(64 * expected_clusters(mass, events), 384, 2e4 / max(events, 1))
        return self.bucket(max(needed * (1.1 if learned else 1.5), cheap), events)

    def cost(self, problem: blocked.Problem) -> Cost:
        target, slots, events = problem.target, len(problem.target.slots), float(problem.target.events)
        with_hmc = problem.binned is not None and (len(target.kernel.stretch) == 1 or events > 3 * slots)
        hmc = slots * (2 * len(target.rows.counts) + 250 * events**0.5) if with_hmc else 0
        sliding = 400 * len(target.rows.counts) if with_hmc and isinstance(target.kernel, Indicator) else 0
        return Cost(sweep_cost(target, problem.layout) + sliding + hmc, slots, warms_quickly=with_hmc)

    def parameters(self, target: Target, latents: Latents) -> dict[str, Array]:
        """The capacity binds if the atoms are fewer than `needed` for this state's mass."""
        mass = setting_of(target, latents.free).mass
        return {"at_capacity": target.slots.sum() < mass * jnp.maximum(2 * jnp.log1p(target.events / mass), 3)}

    def has_marginal_hmc(self, problem: blocked.Problem) -> bool:
        return problem.binned is not None

    def facts(self, averages: Parameters, problem: blocked.Problem) -> dict[str, object]:
        facts = super().facts(averages, problem)
        if averages["hmc_tried"]:
            facts["glide_acceptance"] = averages["hmc_acceptance"] / averages["hmc_tried"]  # Programs read this name.
        return facts

    def prior_log_gammas(self, problem: blocked.Problem, mass: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """This sampler's prior has its own N atoms."""
        return log_gamma(rng, np.repeat(mass / self.atoms(problem), self.atoms(problem), axis=1))


@register_static
class MarginalSetup(BlockedSetup):
    """The same posterior and problem, sampled without labels. In the urn's place, it reports all that the urn does."""

    sampler = marginal

    def step(
        self, key: random.Key, state: marginal.State, problem: blocked.Problem
    ) -> tuple[marginal.State, marginal.Info]:
        if not self.for_urn:
            return marginal.step(key, state, problem)
        move_key, label_key = random.split(key, 2)
        state, info = marginal.step(move_key, state, problem)
        return marginal.with_labels(label_key, state, problem), info

    def cost(self, problem: blocked.Problem) -> Cost:
        target, slots = problem.target, len(problem.target.slots)
        assert problem.binned is not None
        leapfrog = 5_000 + slots * (20 + 2 * sum(problem.binned.nodes))
        ends = 2 * slots * (len((problem.condensed or target.rows).counts) + integral_cost(target))
        return Cost(ends + (8 + float(target.events) ** 0.5) * leapfrog, slots, warms_quickly=True)

    def coefficient_cost(self, target: Target) -> float:
        assert target.proportional is not None
        return integral_cost(target) * len(target.slots) + 10 * target.proportional.risks.design.size

    def parameters(self, target: Target, latents: Latents) -> dict[str, Array]:
        found = super().parameters(target, latents)
        if self.for_urn:
            found["clusters"] = (latents.members.sizes(target.rows, len(target.slots)) > 0).sum(dtype=np.int32)
        return found

    def facts(self, averages: Parameters, problem: blocked.Problem) -> dict[str, object]:
        return super().facts(averages, problem) | ({"capacity": self.atoms(problem)} if self.for_urn else {})

    def fallback(
        self, averages: Parameters, problem: blocked.Problem, shortage: Shortage | None
    ) -> tuple[Setup, object] | None:
        """The move stalls on tight clusters. If they are small, labels hold nothing back, and truncation shows."""
        is_stalled = averages.get("stalled", 0) > 0.05
        has_small_clusters = FEWEST_EACH * averages["summary.clusters"] > problem.target.events
        if self.for_urn and (is_stalled or has_small_clusters or shortage is not None):
            assert problem.quadrature is not None
            urn = UrnSetup()
            return urn, urn.taking_over(problem.target, problem.quadrature, float(averages["summary.mass"]))
        roomier = None if shortage is None else shortage.retry
        return (BlockedSetup(), roomier or problem) if is_stalled else None


def _hmc_can_help(target: Target, parts: Parts) -> bool:
    """It cannot on few events, or if the kernel is going to be narrower than its finest grid."""
    if parts.observed.events < FEWEST_FOR_HMC * (1 if target.prior.learned.width else 16):
        return False
    finest = _NODES.get(parts.observed.axes, [0])[-1]
    return parts.spread is None or not target.kernel.positive or parts.spread * finest > 0.75


def _binned(parts: Parts, kernel: Form) -> BinnedLikelihood | None:
    """Return None where a grid would cost more than it saves."""
    observed = parts.observed
    if observed.axes > (2 if kernel.positive else 1) or kernel.theta is not None:
        return None
    choices, spread = _NODES[observed.axes], parts.spread if parts.structure.labels is None else None
    nodes = next((each for each in choices if each * (spread or 0) > _NODES_A_SPREAD), choices[-1])
    nodes = nodes if kernel.positive else 400
    if observed.upper is None:
        return BinnedLikelihood.of_places(observed.lower, nodes)
    return BinnedLikelihood.of_intervals(np.hstack([observed.lower, observed.upper]), observed.counts, nodes)
