"""One fit's progress: how long its chains run, and how many of their steps are kept."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxpp.engine.loop import Output, Stretch
from jaxpp.engine.settings import Settings
from jaxpp.models.base import Model, Review
from jaxpp.numerics.arrays import cast
from jaxpp.posterior.diagnostics import Verdict, judge

STORAGE_BUDGET = 256 << 20  # bytes of kept draws, when the engine chooses their number
SHARED_BUDGET = 16 << 20  # the same for each of many fits
MOST_STEPS = 1 << 16  # kept or thinned steps a chain, at which an open-ended run gives up
_FEWEST_DRAWS, _SHARED_DRAWS = 16, 2048


@dataclass(frozen=True)
class Stage:
    """Where a run stands. Together with the problem, this is all that a checkpoint holds."""

    steps: int = 0  # a chain, so far
    warmup: int = 0  # of those steps and the ones `to_warm`
    to_warm: int = 0
    to_draw: int = 0
    draws: int = 0  # a chain, once those are in
    thinning: int = 1
    verdict: Verdict | None = None  # once the run has ended
    retries: tuple[tuple[dict[str, Any], int], ...] = ()  # the averages and steps that made the model start again
    states: list[np.ndarray] | None = None  # the leaves, with the axes (chain, ...)
    output: Output | None = None


class Job:
    """Warms up, then samples the given number of draws, or else doubles the run until it has converged."""

    def __init__(
        self, model: Model, problem: Any, landmarks: np.ndarray, words: np.ndarray, settings: Settings
    ) -> None:
        self.model, self.landmarks, self.words, self.settings = model, landmarks, words, settings
        self.too_narrow = model._needs_float64(problem)
        wide = self.too_narrow or jax.config.read("jax_enable_x64")
        self.dtype = np.dtype(np.float64 if wide else np.float32) if settings.dtype is None else settings.dtype
        self.stage, self.draw_bytes = Stage(), 0
        self.pose(problem)

    def pose(self, problem: Any) -> None:
        """Take up a problem. Jobs with one `signature` can share compiled code."""
        settings = self.settings
        self.problem = self.model._coarsened(problem) if settings.many else problem
        self.effort = self.model._effort(self.problem)
        self.count = settings.num_chains or (
            min(self.effort.chains, self.effort.few_chains) if settings.many else self.effort.chains
        )
        self.leaves, tree = jax.tree.flatten(cast((self.problem, self.landmarks), self.dtype))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in self.leaves)
        self.signature = self.model._structure(), tree, shapes, self.count, self.effort.lanes, self.dtype

    def hold_precision(self, dtype: np.dtype) -> None:
        """Run in this precision, whatever the settings and JAX's mode say."""
        self.dtype = dtype
        self.pose(self.problem)

    def begin(self, draw_bytes: int) -> None:
        """Plan the first stretch, given the size of a draw."""
        settings, self.draw_bytes = self.settings, draw_bytes
        if self.stage.draws:
            return
        wanted = min(self.effort.draws, self._budget // (3 * draw_bytes), _SHARED_DRAWS if settings.many else np.inf)
        wanted = wanted if settings.enough is None else min(wanted, 4 * settings.enough.ess)
        # A power of two, so that it can be halved.
        draws = settings.num_samples or 1 << (int(np.clip(wanted // self.count, _FEWEST_DRAWS, 2048)).bit_length() - 1)
        warmup = self.effort.warmup if settings.num_warmup is None else settings.num_warmup
        self.stage = Stage(0, warmup, warmup, draws, draws, settings.thinning or 1, retries=self.stage.retries)

    @property
    def request(self) -> Stretch:
        """What to run next. In warm-up, `draws` counts steps."""
        stage = self.stage
        return (
            Stretch(stage.steps, stage.to_warm, 1, True)
            if stage.to_warm
            else Stretch(stage.steps, stage.to_draw, stage.thinning, False)
        )

    def receive(self, ran: Stretch, states: list[np.ndarray], output: Output | None) -> None:
        """Take in the request, or a first part of it. `stage` changes in one assignment, so Ctrl-C leaves it whole."""
        stage = replace(self.stage, steps=self.stage.steps + ran.draws * ran.thinning, states=states)
        if output is None:
            stage = replace(stage, to_warm=stage.to_warm - ran.draws)
        else:
            stage = replace(stage, to_draw=stage.to_draw - ran.draws, output=_joined(stage.output, output))
        self.stage = stage if stage.to_draw else self._decide(stage)

    def review(self, stage: Stage) -> tuple[Review, tuple[dict[str, Any], int]]:
        """Return what the model makes of the steps since warm-up, and what it was told."""
        assert stage.output is not None
        steps = (stage.steps - stage.warmup) * self.count
        averages = {name: total / steps for name, total in stage.output.totals.items()}
        return self.model._review(averages, steps, self.problem), (averages, steps)

    @property
    def _budget(self) -> int:
        return SHARED_BUDGET if self.settings.many else STORAGE_BUDGET

    def _decide(self, stage: Stage) -> Stage:
        settings, output, steps = self.settings, stage.output, stage.steps - stage.warmup
        assert output is not None
        review, told = self.review(stage)
        if review.retry is not None:
            self.pose(review.retry)
            return Stage(retries=(*stage.retries, told))
        verdict = judge(output.watched, open_ended=settings.num_samples is None, ess_a_chain=self.effort.ess_a_chain)
        doubled = 2 * stage.draws * self.count
        full = doubled * self.draw_bytes > self._budget or (doubled > self.effort.most_draws and not settings.thinning)
        most_steps = min(MOST_STEPS, max(self.effort.most_steps / self.count / 2, 4 * self.effort.warmup))
        at_limit = settings.num_samples or steps >= most_steps or (full and settings.thinning)
        if verdict.meets(settings.enough) or at_limit or np.isnan(verdict.rhat) or review.hopeless:
            return replace(stage, verdict=verdict, states=None, output=output._replace(watched=None))
        # Doubling the thinning doubles the run in the same storage.
        draws, thinning = (stage.draws, 2 * stage.thinning) if full else (2 * stage.draws, stage.thinning)
        stage = replace(stage, draws=draws, thinning=thinning)
        if settings.num_warmup is None and verdict.remembers_start:  # Everything so far was warm-up.
            return replace(stage, to_warm=steps // 4, warmup=stage.steps + steps // 4, to_draw=draws, output=None)
        return replace(stage, to_draw=draws // 2, output=_halved(output) if full else output)


def _halved(output: Output) -> Output:
    return Output(*jax.tree.map(lambda leaf: leaf[:, 1::2], output[:2]), output.totals)  # type: ignore[call-arg]


def _joined(earlier: Output | None, later: Output) -> Output:
    if earlier is None:
        return later
    draws, watched = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), earlier[:2], later[:2])
    return Output(draws, watched, jax.tree.map(np.add, earlier.totals, later.totals))
