"""How long chains run, and how many of their steps are kept."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.engine.chains import Chains
from jaxpp.engine.cores import memory_size
from jaxpp.engine.loop import Output
from jaxpp.engine.progress import Progress
from jaxpp.models.base import Effort, Review
from jaxpp.posterior.diagnostics import LARGEST_RHAT, Verdict, judge

STORAGE_BUDGET = 256 << 20  # bytes of kept draws, when the engine chooses their number
MOST_STEPS = 1 << 16  # kept or thinned steps a chain, at which an open-ended run gives up
_FEWEST_DRAWS = 16


class Plan(NamedTuple):
    """The user's choices. None leaves one to the engine."""

    num_warmup: int | None
    num_samples: int | None
    thinning: int | None


class Run(NamedTuple):
    """What came of a plan."""

    output: Output
    steps: int  # a chain, after warm-up
    warmup: int
    thinning: int
    verdict: Verdict
    review: Review


def run(
    chains: Chains, plan: Plan, effort: Effort, progress: Progress, inspect: Callable[[dict[str, Any], int], Review]
) -> Run:
    """Warm up, then sample the given number of draws, or else double the run until it has converged.

    `inspect` is the model's review of the steps so far, and may end the run.
    """
    draws = plan.num_samples or _first_draws(chains, effort.draws)
    _check_memory(chains, draws)
    warmup, thinning = effort.warmup if plan.num_warmup is None else plan.num_warmup, plan.thinning or 1

    def warm_up(steps: int) -> None:
        progress.expect(steps * chains.count, "warming up")
        chains.warm_up(steps, progress.report)

    def sample(count: int) -> Output:
        progress.expect(count * thinning * chains.count, "sampling")
        return chains.sample(count, thinning, progress.report)

    warm_up(warmup)
    output = sample(draws)
    while True:
        verdict, steps = judge(output.watched), chains.steps - warmup
        full = 2 * draws * chains.count * chains.draw_bytes > STORAGE_BUDGET
        full |= 2 * draws * chains.count > effort.most_draws and not plan.thinning
        review = inspect(_averages(output.totals, steps), steps * chains.count)
        at_limit = plan.num_samples or steps >= min(MOST_STEPS, effort.most_steps / 2) or (full and plan.thinning)
        if verdict.converged or at_limit or np.isnan(verdict.rhat) or review.retry is not None or review.hopeless:
            return Run(output, steps, warmup, thinning, verdict, review)
        # Doubling the thinning doubles the run in the same storage.
        draws, thinning = (draws, 2 * thinning) if full else (2 * draws, thinning)
        if plan.num_warmup is None and verdict.rhat > 1 + 5 * (LARGEST_RHAT - 1):
            # The chains still remember where they began, so everything so far was warm-up.
            del output
            warm_up(steps // 4)
            warmup = chains.steps
            output = sample(draws)
        else:
            output = _joined(_halved(output) if full else output, sample(draws // 2))


def _averages(totals: Any, steps: int) -> dict[str, Any]:
    """Average whatever the steps reported by name."""
    named = totals._asdict() if hasattr(totals, "_asdict") else totals if isinstance(totals, Mapping) else {}
    return {name: total.mean(axis=0) / steps for name, total in named.items() if isinstance(total, np.ndarray)}


def _first_draws(chains: Chains, total: int) -> int:
    """A power of two, so that it can be halved."""
    affordable = STORAGE_BUDGET // (3 * chains.draw_bytes)
    draws = np.clip(min(total, affordable) // chains.count, _FEWEST_DRAWS, 2048)
    return 1 << (int(draws).bit_length() - 1)


def _check_memory(chains: Chains, draws: int) -> None:
    needed = chains.count * draws * chains.draw_bytes
    if needed > 0.8 * memory_size():
        raise MemoryError(
            f"{chains.count:,} chains of {draws:,} draws need {needed / 1e9:,.1f} GB, and this machine has "
            f"{memory_size() / 1e9:,.1f} GB. Lower num_samples and raise thinning, or use fewer chains."
        )


def _halved(output: Output) -> Output:
    return Output(*jax.tree.map(lambda leaf: leaf[:, 1::2], output[:2]), output.totals)  # type: ignore[call-arg]


def _joined(earlier: Output, later: Output) -> Output:
    def join(*parts: Any) -> np.ndarray:
        return np.concatenate(parts, axis=1)

    draws, watched = jax.tree.map(join, earlier[:2], later[:2])
    return Output(draws, watched, jax.tree.map(np.add, earlier.totals, later.totals))
