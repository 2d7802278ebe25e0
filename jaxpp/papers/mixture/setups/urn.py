"""Setting up the Pólya urn. Its slots are only room for clusters, and `atoms` counts the fresh atoms of a draw."""

import numpy as np
from jax import Array
from jax.tree_util import register_static

from jaxpp.models.protocols import Parameters
from jaxpp.numerics.arrays import capacity_for
from jaxpp.papers.mixture.samplers import urn
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.target import Quadrature, Target
from jaxpp.papers.mixture.setups.setup import (
    MOST_CHOSEN,
    Cost,
    Parts,
    Setup,
    Shortage,
    expected_clusters,
    integral_cost,
    mask,
    with_quadrature,
    with_slots,
)

_LARGE_CLUSTER = 5  # events on average, from which splits and merges pay


@register_static
class UrnSetup(Setup[urn.Problem]):
    name = "urn"
    sampler = urn
    bundles = False

    def assemble(self, target: Target, parts: Parts) -> urn.Problem:
        spare = parts.atoms or _spare_for(2 * parts.mass if target.prior.learned.mass else parts.mass)
        splits = _splits_pay(target, parts.mass) if parts.structure.splits is None else parts.structure.splits
        return _problem(target, parts.quadrature, spare, splits=splits)

    def taking_over(self, target: Target, quadrature: Quadrature, mass: float) -> urn.Problem:
        """Pose the target of another sampler, whose run found this mass."""
        events, starting_clusters = float(target.events), int(target.starts.labels.max()) + 1
        slots = self.bucket(max(self._ample(mass, events), starting_clusters), events)
        target = with_slots(target, mask(slots))
        return _problem(target, quadrature, _spare_for(2 * mass), splits=_splits_pay(target, mass))

    def needed(self, mass: float, events: float) -> float:
        """With so many slots, the urn rarely runs out."""
        clusters = expected_clusters(mass, events)
        return clusters + 3 * clusters**0.5 + 4

    def _ample(self, mass: float, events: float) -> float:
        """Return the slots for a new run, whose mass may turn out larger than the last run's."""
        return 1.3 * self.needed(mass, events)

    def cost(self, problem: urn.Problem) -> Cost:
        rows, slots, each = len(problem.target.rows.counts), len(problem.target.slots), integral_cost(problem.target)
        nanoseconds = 20_000 + rows * (40 + 1.5 * slots) + 4 * each * (slots + len(problem.quadrature.weights))
        return Cost(nanoseconds, slots + len(problem.spare), needs_many_chains=True)

    def given_slots(self, atoms: int | None) -> int | None:
        return None

    def atoms(self, problem: urn.Problem) -> int:
        return int(problem.spare.sum())

    def bucket(self, wanted: float, events: float) -> int:
        """There are never more clusters than events."""
        return capacity_for(int(min(wanted, max(events, 1))))

    def coarse_slots(self, slots: Array, capacity: int) -> Array:
        return mask(capacity)

    def parameters(self, target: Target, latents: Latents) -> dict[str, Array]:
        return {"clusters": (latents.sizes > 0).sum(dtype=np.int32), "at_capacity": urn.is_full(target, latents)}

    def facts(self, averages: Parameters, problem: urn.Problem) -> dict[str, object]:
        return {"capacity": int(problem.target.slots.sum())}

    def shortage(self, averages: Parameters, problem: urn.Problem, *, may_grow: bool) -> Shortage | None:
        """The slots may always grow, since the posterior does not depend on them."""
        target, mass, atoms = problem.target, float(averages["summary.mass"]), self.atoms(problem)

        def retry(slots: int, mass: float) -> urn.Problem:
            spare = mask(max(_spare_for(mass), len(problem.spare))) if may_grow else problem.spare
            return problem._replace(target=with_slots(target, mask(slots)), spare=spare)

        if averages["at_capacity"]:
            events = float(target.events)
            wanted = max(1.5 * int(target.slots.sum()), self._ample(mass, events))
            return Shortage(atoms, wanted, retry(self.bucket(wanted, events), mass))
        if atoms >= 2 * mass:
            return None
        return Shortage(
            atoms, 2 * mass, retry(len(target.slots), 2 * mass) if may_grow and atoms < MOST_CHOSEN else None
        )


def _problem(target: Target, quadrature: Quadrature, spare: int, *, splits: bool) -> urn.Problem:
    return urn.Problem(with_quadrature(target, quadrature), mask(spare), quadrature, () if splits else None)


def _splits_pay(target: Target, mass: float) -> bool:
    events, kernel = float(target.events), target.kernel
    return kernel.local and kernel.positive and events > _LARGE_CLUSTER * expected_clusters(mass, events)


def _spare_for(mass: float) -> int:
    """The number of fresh atoms in the urn's draw of the measure."""
    return int(np.clip(2 ** np.ceil(np.log2(4 * mass)), 64, MOST_CHOSEN))
