"""How long a mixture runs, in what precision, and how its problem is padded to share a compiled call."""

import jax
import numpy as np

from jaxpp.kernels.custom import Custom
from jaxpp.models.reports import RunPlan
from jaxpp.numerics.arrays import padded_leaf
from jaxpp.papers.mixture.build import Problem
from jaxpp.papers.mixture.samplers.base import Given
from jaxpp.papers.mixture.setups.setup import with_slots

_BUDGET = 400e9  # roughly the nanoseconds of one core after which an open-ended run gives up
_KEPT_ATOMS = 1 << 21
_SHORT = 7e9  # nanoseconds of sampling, under which quicker compiling saves more than its slower code costs
_IF_SLOW = {  # by the number of axes
    1: "GammaChain() is far quicker.",
    2: "LogGaussian() often predicts a map better, and is quick with few `bins`.",
}


def run_plan(problem: Problem) -> RunPlan:
    """Costly steps get few chains, which saves on warm-up. Their events fill the vector lanes."""
    target, cost = problem.target, problem.setup.cost(problem.sampling)
    nanoseconds, learns = cost.nanoseconds, any(target.prior.learned)
    if target.coefficients is not None:
        nanoseconds += problem.setup.coefficient_cost(target)
    chains = 32 if cost.needs_many_chains or nanoseconds < 100_000 else 4
    # Every query sums over all stored atoms. Draws of learned hyperparameters are too correlated to be worth as many.
    kept_atoms = _KEPT_ATOMS // 2 if learns else _KEPT_ATOMS
    most_draws = int(np.clip(kept_atoms // cost.atoms, 2048, 1 << 15 if len(target.kernel.stretch) == 1 else 4096))
    steps = int(_BUDGET / nanoseconds / chains)
    draws = int(np.clip(steps * chains // 16, 64, most_draws))
    # Without marginal HMC, a learned width takes 30 to 60 sweeps for an effective sample.
    usual_steps = 0 if cost.warms_quickly or not target.prior.learned.width else 16_384 if chains > 4 else 32_768
    return RunPlan(
        chains=chains,
        warmup=int(np.clip(steps // 8, 20, 200 if learns and not cost.warms_quickly else 100)),
        draws=draws,
        most_draws=most_draws,
        most_steps=steps * chains,
        few_chains=32 if cost.needs_many_chains else 4,
        lanes=chains,
        needs_float64=_needs_float64(problem),
        is_short=nanoseconds * max(usual_steps, draws) < _SHORT,
        grows_gradually=True,
        usual_steps=usual_steps,
        if_slow=_IF_SLOW.get(len(target.kernel.stretch), ""),
    )


def coarsened(problem: Problem) -> Problem:
    """Pad the rows and the slots to powers of two."""
    target = problem.target
    rows, slots = len(target.rows.counts), len(target.slots)
    room, capacity = (max(least, 1 << (size - 1).bit_length()) for size, least in ((rows, 64), (slots, 32)))
    room = room if room <= 1024 else rows
    padded = jax.tree.map(lambda leaf: leaf.take(np.arange(room), axis=-1, mode="clip"), target.rows)
    target = target._replace(
        rows=padded._replace(counts=padded_leaf(np.asarray(target.rows.counts), room)),
        starts=target.starts._replace(labels=padded_leaf(np.asarray(target.starts.labels), room)),
    )
    target = with_slots(target, problem.setup.coarse_slots(target.slots, capacity))
    return problem._replace(sampling=problem.sampling._replace(target=target))


def _needs_float64(problem: Problem) -> bool:
    """A user's kernel or base works in their units, where float32 may not resolve the window."""
    target, frame, stretch = problem.target, problem.frame, problem.target.kernel.stretch
    theirs = isinstance(target.kernel, Custom) or isinstance(target.base, Given)
    far = theirs and np.abs(frame.atom_origin * stretch).max() > 100
    far |= target.kernel.theta is not None and np.abs(frame.covariates).max(initial=0) > 1000
    return bool(far or target.events > 3e5 or target.rows.counts.max() > 1e4 or np.abs(np.log10(stretch)).sum() > 15)
