"""How many atoms a mixture gets, whether they were enough, and how long it runs."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpp.kernels.at_risk import Cells, Nodes
from jaxpp.kernels.regions import Boxes
from jaxpp.models.base import Effort, Review
from jaxpp.numerics.arrays import capacity_for, pad
from jaxpp.samplers.mixture.target import Problem

MOST_CHOSEN = 8192  # atoms, unless the user asks for more
_BUDGET = 400e9  # roughly the nanoseconds of one core after which an open-ended run gives up
_KEPT_ATOMS = 1 << 21


def expected_clusters(mass: float, events: float) -> float:
    """The prior's expected number of clusters."""
    return mass * np.log1p(events / mass)


def needed(sampler: str, mass: float, events: float) -> float:
    """The fewest slots with which a sampler is close to the full prior; for the urn, with which it rarely runs out."""
    clusters = expected_clusters(mass, events)
    if sampler == "urn":
        return clusters + 3 * clusters**0.5 + 4
    # The share of the measure beyond N sticks is about exp(-N / mass).
    return 1 + mass * (np.log1p(events) + 3) if sampler == "stick" else 2 * max(clusters, 1.5 * mass)


def slots_for(sampler: str, wanted: float, events: float) -> int:
    """Round up to a bucket. The urn never needs more slots than events."""
    if sampler == "urn":
        return capacity_for(int(min(wanted, max(events, 1))))
    return capacity_for(int(np.clip(wanted, 32, MOST_CHOSEN)))


def first_slots(sampler: str, mass: float, events: float, *, learned: bool, bundled: bool) -> int:
    """Choose the slots before sampling, with room for a `learned` mass to double.

    With thousands of `bundled` events that room costs more than running again, should it be needed.
    """
    room = 2 if learned and not (bundled and events > 2000) else 1
    wanted = needed(sampler, room * mass, events) * (1.5 if sampler == "blocked" and not learned else 1.1)
    if sampler == "blocked":  # Its error falls only as clusters / atoms, and on small data atoms are cheap.
        wanted = max(wanted, min(64 * expected_clusters(mass, events), 384, 2e4 / max(events, 1)))
    return slots_for(sampler, wanted, events)


def mask(count: int) -> np.ndarray:
    """Mark `count` slots as in use."""
    return pad(np.ones(count), 8 * -(-count // 8))


def spare_for(mass: float) -> int:
    """The number of fresh atoms in the urn's draw of the measure."""
    return int(np.clip(2 ** np.ceil(np.log2(4 * mass)), 64, MOST_CHOSEN))


def effort(problem: Problem) -> Effort:
    """The urn needs many chains to fill the vector lanes. The others fill them with events, and save on warm-up."""
    rows, slots = len(problem.rows.count), len(problem.slots)
    each = _integral_cost(problem.exposure)
    if problem.sampler == "urn":
        cost = 20_000 + rows * (150 + 2.5 * slots + each) + 5 * each * (slots + len(problem.node_weights))
    else:
        seen = slots if slots <= 256 or not problem.kernel.local else 256 + slots / 16
        cost = 10_000 + (300 + 6 * each) * slots + rows * seen * (90 if problem.bundled else 1.5)
    gliding = problem.sketch is not None and (len(problem.kernel.stretch) == 1 or problem.events > 3 * slots)
    cost += gliding * slots * (2 * rows + 250 * problem.events**0.5)
    if problem.regression is not None:
        cost += 10 * each * slots + 100 * np.size(problem.regression.design) ** 0.9
    chains = 32 if problem.sampler == "urn" or cost < 100_000 else 4
    # Every query sums over all stored atoms. Draws of learned hyperparameters are too correlated to be worth as many.
    kept, most = _KEPT_ATOMS >> any(problem.prior.learned), 1 << 15 if len(problem.kernel.stretch) == 1 else 4096
    most_draws = int(np.clip(kept // (slots + len(problem.spare)), 2048, most))
    steps = int(_BUDGET / cost / chains)
    warmup = int(np.clip(steps // 8, 20, 300 if any(problem.prior.learned) and not gliding else 100))
    first, lanes = int(np.clip(steps * chains // 16, 64, most_draws)), 32 if chains == 32 else 4
    return Effort(chains, warmup, first, most_draws, steps * chains, 32 if problem.sampler == "urn" else 4, lanes)


def _integral_cost(region: Any) -> float:
    """Roughly the nanoseconds that one atom's exposure takes."""
    if isinstance(region, Cells):
        return 0.05 * region.weight.size + 2 * sum(region.weight.shape)
    return (
        10 * region.lower.size if isinstance(region, Boxes) else region.weight.size if isinstance(region, Nodes) else 50
    )


def review(averages: dict[str, Any], steps: int, problem: Problem, *, chosen: bool) -> Review:
    """Ask for more slots if they were too few and the library had `chosen` their number; else say so."""
    sampler, atoms, mass, events = problem.sampler, int(problem.slots.sum()), averages["mass"], float(problem.events)
    facts = {"sampler": sampler, "capacity" if sampler == "urn" else "atoms": atoms, "clusters": averages["clusters"]}
    names = zip(("mass", "scale", "width"), averages["acceptance"][:3], problem.prior.learned, strict=True)
    facts |= {f"{name}_acceptance": rate for name, rate, learned in names if learned}
    if problem.coefficients:
        facts["coefficient_acceptance"] = averages["acceptance"][4]
    if averages["glided"]:
        facts["glide_acceptance"] = averages["acceptance"][3] / averages["glided"]
    if averages["unsupported_width"] > 0.05:
        trouble = (
            "The kernel has become narrower than these data support: it has closed in on ties, or is too fine for "
            "its integral over a polygon or the subjects at risk. Fix its width, or give its prior a lower bound."
        )
        return Review(facts, trouble=trouble, hopeless=True)
    wanted = needed(sampler, mass, events)
    if sampler == "urn":
        if averages["at_capacity"]:
            return Review(
                facts, retry=_resized(problem, slots_for(sampler, max(1.5 * atoms, 1.3 * wanted), events), mass)
            )
        if problem.spare.sum() >= 2 * mass:
            return Review(facts)
        atoms, wanted = int(problem.spare.sum()), 2 * mass
        if chosen and atoms < MOST_CHOSEN:
            return Review(facts, retry=_resized(problem, len(problem.slots), 2 * mass))
    elif atoms >= wanted and averages["at_capacity"] < 0.1:
        return Review(facts)
    elif chosen and atoms < MOST_CHOSEN:
        return Review(facts, retry=_resized(problem, slots_for(sampler, 1.5 * max(wanted, atoms), events), mass))
    trouble = (
        f"{atoms:,} atoms are too few for a mass of about {mass:.3g} and {events:,.0f} events, so the results depend "
        f"on their number. Set atoms to at least {int(np.ceil(1.5 * max(wanted, atoms))):,}"
    ) + ("." if chosen else ", or leave it unset.")
    return Review(facts, trouble=trouble)


def coarsened(problem: Problem) -> Problem:
    """Pad rows and slots to powers of two. Only the urn uses the further slots, and it does not depend on them."""
    rows, slots, starts = len(problem.rows.count), len(problem.slots), problem.starts
    room, capacity = (max(least, 1 << (size - 1).bit_length()) for size, least in ((rows, 64), (slots, 32)))
    room = room if room <= 1024 else rows
    padded = jax.tree.map(lambda leaf: leaf.take(np.arange(room), axis=-1, mode="clip"), problem.rows)
    padded, starts = (
        padded._replace(count=pad(problem.rows.count, room)),
        starts._replace(labels=pad(starts.labels, room)),
    )
    problem = dataclasses.replace(problem, rows=padded, starts=starts)
    return _with_slots(
        problem,
        mask(capacity) if problem.sampler == "urn" else pad(problem.slots, capacity if capacity <= 512 else slots),
    )


def _resized(problem: Problem, count: int, mass: float) -> Problem:
    spare = mask(max(spare_for(mass), len(problem.spare))) if problem.host.spare_chosen else problem.spare
    return _with_slots(dataclasses.replace(problem, spare=spare), mask(count))


def _with_slots(problem: Problem, slots: np.ndarray) -> Problem:
    starts = problem.starts._replace(atoms=problem.starts.atoms.take(np.arange(len(slots)), axis=-1, mode="wrap"))
    return dataclasses.replace(problem, slots=slots, starts=starts)
