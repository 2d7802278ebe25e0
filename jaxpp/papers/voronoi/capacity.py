"""How many cells a state has room for. Every move pays for every slot, and every change of size compiles again."""

import jax
import numpy as np

from jaxpp.numerics.arrays import as_leaf, pad
from jaxpp.papers.voronoi.cells import Exposure, Problem
from jaxpp.papers.voronoi.target import State

LARGEST = 4096
_STEP_PENALTY = 5.0  # of log likelihood, for each step of the first estimate
_CELLS_A_STEP = 1.35  # Sites cannot put edges just anywhere, so it takes more cells than that estimate has steps.


def for_any_events(cells: float, events: int) -> int:
    """Cover the prior's tail, and the cube root of the events by which the best number of steps grows."""
    wanted = cells + 5 * cells**0.5 + 1.2 * events ** (1 / 3)
    return rounded_up(wanted, 8 if wanted <= 48 else 24)


def for_posterior(problem: Problem) -> int:
    """Cover the prior's tail, beyond the steps that these very events call for."""
    cells = float(problem.likely_cells)
    wanted = max(cells, _CELLS_A_STEP * _steps_needed(problem)) + 5 * cells**0.5 + 2
    return rounded_up(min(wanted, LARGEST), 4 if wanted <= 48 else 12)


def after_binding(capacity: int, share: float) -> int:
    """Say how far to grow, given the `share` of steps in which the capacity bound."""
    return 2 * capacity + 8 if share > 0.05 else rounded_up(1.25 * capacity + 2, 4)


def rounded_up(wanted: float, step: int) -> int:
    """Round up to a multiple, so that similar problems share compiled code."""
    return step * int(np.ceil(wanted / step))


def with_room(problem: Problem, capacity: int) -> Problem:
    """Return the problem with this capacity."""
    return problem._replace(room=as_leaf(np.zeros(capacity)))


def states_for(problem: Problem, states: State) -> State:
    """Add empty slots for a roomier problem. The states are on the host, and their first axis is the chains."""
    extra = len(problem.room) - states.log_levels.shape[1]
    grown = jax.tree.map(lambda leaf: pad(leaf, leaf.shape[1] + extra) if leaf.ndim > 1 else leaf, states)
    return grown._replace(free=states.free)


def _steps_needed(problem: Problem) -> int:
    """Count the steps of the step function with the best penalised likelihood, by dynamic programming.

    A step with N events and the exposure E scores N log(N / E), less the penalty. Edges may lie on an even grid, which
    serves empty stretches, or at quantiles of the events.
    """
    times = np.asarray(problem.times)[: int(problem.events)]
    edges = np.union1d(np.linspace(0, 1, 129), times[:: 1 + int(len(times) ** (2 / 3) / 16)])
    events, exposure = np.searchsorted(times, edges), edges
    if isinstance(table := problem.exposure, Exposure):
        in_use = np.isfinite(table.knots)
        exposure = np.interp(edges, table.knots[in_use], table.running[in_use])
    best, steps = np.zeros(len(edges)), np.zeros(len(edges), int)
    for end in range(1, len(edges)):
        counts, lengths = events[end] - events[:end], np.maximum(exposure[end] - exposure[:end], 1e-9 * exposure[-1])
        scores = best[:end] + counts * np.log(np.maximum(counts, 1) / lengths) - _STEP_PENALTY
        best[end], steps[end] = scores.max(), steps[scores.argmax()] + 1
    return int(steps[-1])
