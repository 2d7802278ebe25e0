"""Giving the problems of several data sets one structure and one shape."""

from collections.abc import Sequence

import numpy as np

from jaxpp.numerics.trees import Padding
from jaxpp.papers.mixture.arguments import Arguments, Structure
from jaxpp.papers.mixture.build import Anchor, Problem, build, choose_setup, structure_of
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.setups.setup import with_slots

PADDING: Padding = {
    **dict.fromkeys(("x", "y", "rows.lower", "rows.upper", "nodes", "first", "shape", "corner", "spacing"), "edge"),
    **dict.fromkeys(("knots", "base.shares"), np.inf),
    "bands": "repeat rows",
    "starts.atoms": "wrap",
}


def alike(cases: Sequence[tuple[Arguments, Observed]], anchor: Anchor | None) -> list[Problem]:
    """All get the urn only if each has few enough events. A move or a layout that any data set needs, all get."""
    if len({choose_setup(*case) for case in cases}) > 1:
        cases = _under("blocked", cases)
    problems = [build(*case, anchor) for case in cases]
    if len({problem.setup.name for problem in problems}) > 1:  # All have few events, and only some are smooth.
        cases = _under("urn", cases)
        problems = [build(*case, anchor) for case in cases]
    structures = [structure_of(problem) for problem in problems]
    shared = Structure(*map(any, zip(*structures, strict=True)))
    grids = {problem.sampling.binned.nodes for problem in problems if problem.has_marginal_hmc}  # type: ignore[union-attr]
    for index, (arguments, observed) in enumerate(cases):
        if structures[index] != shared or len(grids) > 1:
            problems[index] = build(arguments._replace(structure=shared), observed, anchor)
    capacity = max(len(problem.target.slots) for problem in problems)
    targets = (with_slots(each.target, each.setup.coarse_slots(each.target.slots, capacity)) for each in problems)
    return [
        each._replace(sampling=each.sampling._replace(target=target))
        for each, target in zip(problems, targets, strict=True)
    ]


def _under(sampler: str, cases: Sequence[tuple[Arguments, Observed]]) -> list[tuple[Arguments, Observed]]:
    return [(arguments._replace(sampler=sampler), observed) for arguments, observed in cases]
