"""What a mixture's run says about its number of atoms and its kernel's width."""

import numpy as np

from jaxpp.models.protocols import Parameters
from jaxpp.models.reports import Review
from jaxpp.notes import Kind, Note
from jaxpp.papers.mixture.build import Problem


def review(averages: Parameters, problem: Problem, *, chosen: bool) -> Review:
    """Ask for another sampler, or for more atoms if the library had `chosen` too few; else say that they were."""
    setup, target = problem.setup, problem.target
    facts = {"sampler": setup.name, **setup.facts(averages, problem.sampling), "clusters": averages["summary.clusters"]}
    for name, learned in target.prior.learned._asdict().items():
        if learned:
            facts[f"{name}_acceptance"] = averages[f"acceptance.walks.{name}"]
    if target.learned_coefficients:
        facts["coefficient_acceptance"] = averages["acceptance.coefficients"]
    if averages["summary.unsupported_width"] > 0.05:
        trouble = (
            "The kernel has become narrower than these data support: it has closed in on ties, or is too fine for "
            "its integral over a polygon or the subjects at risk. Fix its width, or give its prior a lower bound."
        )
        return Review(facts, (Note(trouble, Kind.TROUBLE),), hopeless=True)
    shortage = setup.shortage(averages, problem.sampling, may_grow=chosen)
    if fallback := setup.fallback(averages, problem.sampling, shortage):
        return Review(facts, retry=Problem(*fallback, problem.frame))
    if shortage is not None and shortage.retry is not None:
        return Review(facts, retry=problem._replace(sampling=shortage.retry))
    if shortage is None:
        return Review(facts)
    atoms, wanted, mass, events = shortage.atoms, shortage.wanted, averages["summary.mass"], float(target.events)
    trouble = (
        f"{atoms:,} atoms are too few for a mass of about {mass:.3g} and {events:,.0f} events, so the results depend "
        f"on their number. Set atoms to at least {int(np.ceil(1.5 * max(wanted, atoms))):,}"
    ) + ("." if chosen else ", or leave it unset.")
    return Review(facts, (Note(trouble, Kind.TROUBLE),))
