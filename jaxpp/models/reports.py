"""What a model tells the engine, before, during and after a run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpp.notes import Note

TOO_NARROW = "This posterior is too narrow for float32, so the draws may be wrong."


class RunPlan(NamedTuple):
    """Default sizes of a run."""

    chains: int = 64
    warmup: int = 500
    draws: int = 1 << 15  # over all chains, before convergence is first checked
    most_draws: float = np.inf  # over all chains, beyond which an open-ended run thins
    fewest_draws: int = 0  # over all chains, that it needs in order to converge, and keeps whatever their size
    most_steps: float = np.inf  # over all chains, at which an open-ended run gives up
    grows_gradually: bool = False  # whether steps cost so much more than checks that a run should not simply double
    few_chains: int = 8  # for each of many fits
    lanes: int = 32  # how many chains of different fits are worth running in one call on a CPU
    tunes_together: bool = False  # whether chains in one call learn from each other, so that none should run alone
    ess_a_chain: float = 1.5  # before an open-ended run may end. Chains that never move would have 1.
    step_bytes: float = 0  # of memory that one chain's step works in, if that can be much
    needs_float64: bool = False  # whether float32 is too coarse for this posterior
    needs_wide_calls: bool = False  # whether a chain costs far more in a narrow call, so that a fit makes only two
    is_short: bool = False  # whether a default run is so quick that its loop should be compiled with less effort
    usual_steps: float = 0  # over all chains, in fewer than which a run seldom converges
    if_slow: str = ""  # what to try instead, if a fit is going to take long


class Review(NamedTuple):
    """What a model makes of its sampler's reports."""

    facts: Mapping[str, object]  # for `Posterior.diagnostics`
    notes: tuple[Note, ...] = ()
    retry: object = None  # a roomier problem, if this run's draws must be thrown away
    # From that problem and the chains' states to states for it, if the chains need not start again.
    carry_over: Callable[[Any, Any], Any] | None = None
    hopeless: bool = False  # whether running longer cannot help
    # From the draws that a thinned run kept to their family, if the steps in between can improve on their means.
    family_of_thinned: Callable[[Any], Any] | None = None


class Defaults(NamedTuple):
    """What a model has to say, after a fit, about the parts of its prior that the user left to it."""

    notes: tuple[Note, ...] = ()
    remedy: str | None = None  # what to try if the fit does not follow the data. None if the prior is the user's own.
