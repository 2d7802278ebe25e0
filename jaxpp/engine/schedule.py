"""One fit's progress: how long its chains run, and how many of their steps are kept."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpp.engine.loop import Kept, Output, Stretch
from jaxpp.engine.settings import Settings
from jaxpp.models.protocols import Model, Parameters
from jaxpp.models.reports import Review
from jaxpp.numerics.arrays import cast
from jaxpp.posterior.diagnostics.convergence import Verdict, judge

STORAGE_BUDGET = 256 << 20  # bytes of kept draws, when the engine chooses their number
SHARED_BUDGET = 16 << 20  # the same for each of many fits
MOST_STEPS = 1 << 16  # kept or thinned steps a chain, at which an open-ended run gives up
_FEWEST_DRAWS, _SHARED_DRAWS = 16, 2048


class Shapes(NamedTuple):
    """Pytrees whose leaves have only a shape and a dtype."""

    states: object  # with the axes (group, chain, ...)
    kept: Kept  # of one draw
    watched: jax.ShapeDtypeStruct  # of one draw

    @property
    def draw_bytes(self) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((self.kept, self.watched)))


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
    retries: tuple[tuple[Parameters, int], ...] = ()  # the averages and steps that made the model start again
    states: list[np.ndarray] | None = None  # the leaves, with the axes (chain, ...)
    output: Output | None = None


class Job:
    """Warms up, then samples the given number of draws, or else doubles the run until it has converged."""

    def __init__(
        self, model: Model, problem: object, landmarks: np.ndarray, words: np.ndarray, settings: Settings
    ) -> None:
        self.model, self.landmarks, self.words, self.settings = model, landmarks, words, settings
        self.too_narrow = model.run_plan(problem).needs_float64
        wide = self.too_narrow or jax.config.read("jax_enable_x64")
        self.dtype = np.dtype(np.float64 if wide else np.float32) if settings.dtype is None else settings.dtype
        self.stage = Stage()
        self.pose(problem)

    def pose(self, problem: object) -> None:
        """Take up a problem. Jobs with one `signature` can share compiled code."""
        settings = self.settings
        self.problem = self.model.coarsened(problem) if settings.many else problem
        self.plan = self.model.run_plan(self.problem)
        self.count = settings.num_chains or (
            min(self.plan.chains, self.plan.few_chains) if settings.many else self.plan.chains
        )
        self.leaves, tree = jax.tree.flatten(cast((self.problem, self.landmarks), self.dtype))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in self.leaves)
        self.signature = self.model.without_values(), tree, shapes, self.count, self.plan.lanes, self.dtype

    def begin(self, shapes: Shapes) -> None:
        """Plan the first stretch, given the sizes of its arrays."""
        settings, self.shapes, draw_bytes = self.settings, shapes, shapes.draw_bytes
        if self.stage.draws:
            return
        wanted = min(self.plan.draws, self._budget // (3 * draw_bytes), _SHARED_DRAWS if settings.many else np.inf)
        wanted = wanted if settings.enough is None else min(wanted, 4 * settings.enough.ess)
        # A power of two, so that it can be halved.
        draws = settings.num_samples or 1 << (int(np.clip(wanted // self.count, _FEWEST_DRAWS, 2048)).bit_length() - 1)
        warmup = self.warmup
        self.stage = Stage(0, warmup, warmup, draws, draws, settings.thinning or 1, retries=self.stage.retries)

    @property
    def warmup(self) -> int:
        """The steps that chains take after they start, before any is kept."""
        return self.plan.warmup if self.settings.num_warmup is None else self.settings.num_warmup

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

    def review(self, stage: Stage) -> tuple[Review, tuple[Parameters, int]]:
        """Return what the model makes of the steps since warm-up, and what it was told."""
        assert stage.output is not None
        steps = (stage.steps - stage.warmup) * self.count
        averages = {name: total / steps for name, total in stage.output.info_sums.items()}
        return self.model.review(averages, steps, self.problem), (averages, steps)

    @property
    def _budget(self) -> int:
        return SHARED_BUDGET if self.settings.many else STORAGE_BUDGET

    def _decide(self, stage: Stage) -> Stage:
        settings, output, steps = self.settings, stage.output, stage.steps - stage.warmup
        assert output is not None and output.watched is not None
        review, told = self.review(stage)
        if review.retry is not None:
            self.pose(review.retry)
            return Stage(retries=(*stage.retries, told))
        verdict = judge(output.watched, open_ended=settings.num_samples is None, ess_a_chain=self.plan.ess_a_chain)
        doubled = 2 * stage.draws * self.count
        full = doubled * self.shapes.draw_bytes > self._budget or (
            doubled > self.plan.most_draws and not settings.thinning
        )
        most_steps = min(MOST_STEPS, max(self.plan.most_steps / self.count / 2, 4 * self.plan.warmup))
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
    return Output(*jax.tree.map(lambda leaf: leaf[:, 1::2], output[:2]), output.info_sums)  # type: ignore[call-arg]


def _joined(earlier: Output | None, later: Output) -> Output:
    if earlier is None:
        return later
    draws, watched = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), earlier[:2], later[:2])
    return Output(
        draws, watched, {name: earlier.info_sums.get(name, 0) + sums for name, sums in later.info_sums.items()}
    )
