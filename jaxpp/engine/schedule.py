"""One fit's progress: how long its chains run, and how many of their steps are kept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxpp.engine.loop import Kept, Output
from jaxpp.engine.settings import Settings
from jaxpp.models.protocols import Model, Parameters
from jaxpp.models.reports import Review, RunPlan
from jaxpp.numerics.arrays import cast
from jaxpp.numerics.compiler import Use
from jaxpp.posterior.diagnostics.convergence import SMALLEST_ESS, Verdict
from jaxpp.posterior.diagnostics.statistics import MANY_CHAINS

STORAGE_BUDGET = 256 << 20  # bytes of kept draws, when the engine chooses their number
SHARED_BUDGET = 16 << 20  # the same for each of many fits
MOST_STEPS = 1 << 16  # kept or thinned steps a chain, at which an open-ended run gives up
_FEWEST_DRAWS, _SHARED_DRAWS = 16, 2048
_BRIEF_CHAINS, _BRIEF_DRAWS = 4, 384  # Nine in ten runs of a sampler that mixes well converge within these.


@dataclass(frozen=True)
class Shapes:
    """Pytrees whose leaves have only a shape and a dtype."""

    states: object  # with the axes (group, chain, ...)
    kept: Kept  # of one draw
    watched: jax.ShapeDtypeStruct  # of one draw

    @cached_property
    def draw_bytes(self) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((self.kept, self.watched)))


class Request(NamedTuple):
    """What to run next: warm-up, and then draws."""

    first: int  # the number of steps taken before
    warmup: int  # steps
    draws: int
    thinning: int  # steps a draw

    def first_part(self, steps: int) -> "Request":
        """Cut it to about this many steps."""
        if self.warmup:
            return self._replace(warmup=min(self.warmup, steps), draws=0)
        return self._replace(draws=min(self.draws, max(1, steps // self.thinning)))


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
    retries: tuple[tuple[Parameters, int], ...] = ()  # the averages and steps that made the model ask for more room
    states: list[np.ndarray] | None = None  # the leaves, with the axes (chain, ...)
    output: Output | None = None


class Job:
    """Warms up, then samples the given number of draws, or else lengthens the run until it has converged."""

    def __init__(
        self,
        model: Model,
        problem: object,
        landmarks: np.ndarray,
        words: np.ndarray,
        settings: Settings,
        spread: int = 1,
    ) -> None:
        # A lone fit gets `spread` times the model's default number of chains, which fills an accelerator.
        self.spread = spread
        self.saved_chains: int | None = None  # of a resumed run, which may have begun under another default
        self.model, self.landmarks, self.words, self.settings = model, landmarks, words, settings
        plan = model.run_plan(problem := model.for_sampling(problem))
        self.too_narrow = plan.needs_float64
        wide = self.too_narrow or jax.config.read("jax_enable_x64")
        self.dtype = np.dtype(np.float64 if wide else np.float32) if settings.dtype is None else settings.dtype
        self.stage, self._prepared = Stage(), problem
        self._steps_for_ess = 0.0  # of all chains, that would give enough effective draws at the last check's rate
        self.is_small = not settings.many and spread == 1 and _is_small(settings, plan)
        self.pose(problem, plan)

    def resume_as(self, *, is_small: bool) -> None:
        """Take the shapes that a saved run began with."""
        self.is_small = is_small
        self.pose(self._prepared)

    def pose(self, problem: object, plan: RunPlan | None = None) -> None:
        """Take up a problem, with its plan if that is known. Jobs with one `signature` can share compiled code."""
        settings = self.settings
        self.problem = (
            self.model.padded(problem, among_many=settings.many) if settings.many or self.is_small else problem
        )
        self.plan = plan if plan is not None and self.problem is problem else self.model.run_plan(self.problem)
        self.count = settings.num_chains or self.saved_chains or self._default_chains()
        leaves, tree = jax.tree.flatten((self.problem, self.landmarks))
        self.leaves = cast(leaves, self.dtype)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in self.leaves)
        self.use = Use.SHORT if self.is_small and self.plan.is_short else Use.LONG
        self.signature = self.model.without_values(), tree, shapes, self.count, self.plan.lanes, self.dtype, self.use

    def narrowed_to_fit(self, shapes: Shapes) -> bool:
        """Give up chains that were added to fill an accelerator, if their draws would not fit in storage."""
        spread, draws = self.spread, self.settings.num_samples or _FEWEST_DRAWS
        if not (self.settings.num_chains or self.settings.many or self.stage.steps):
            while self.spread > 1 and self.plan.chains * self.spread * draws * shapes.draw_bytes > self._budget:
                self.spread //= 2
        if self.spread < spread:
            self.pose(self.problem)
        return self.spread < spread

    def begin(self, shapes: Shapes) -> None:
        """Plan the first stretch, given the sizes of its arrays."""
        self.shapes = shapes
        if not self.stage.draws:
            stage, draws = self.stage, self.first_draws(shapes.draw_bytes)
            stage = replace(stage, warmup=stage.steps + self.warmup, to_warm=self.warmup)
            self.stage = replace(stage, to_draw=draws, draws=draws, thinning=self.settings.thinning or 1)

    def first_draws(self, draw_bytes: int) -> int:
        """Say how many draws each chain makes before it is first judged."""
        settings, room = self.settings, max(self._budget // (3 * draw_bytes), self.plan.fewest_draws)
        wanted = min(self.plan.draws, room, _SHARED_DRAWS if settings.many else np.inf)
        wanted = wanted if settings.enough is None else min(wanted, 4 * settings.enough.ess)
        # A power of two, so that it can be halved.
        draws = settings.num_samples or 1 << (int(np.clip(wanted // self.count, _FEWEST_DRAWS, 2048)).bit_length() - 1)
        return min(draws, _BRIEF_DRAWS) if self._is_brief and not settings.num_chains else draws

    @property
    def most_steps(self) -> float:
        """Those of a chain since warm-up, at which an open-ended run gives up."""
        return min(MOST_STEPS, max(self.plan.most_steps / self._paid_chains / 2, 4 * self.plan.warmup))

    @property
    def warmup(self) -> int:
        """The steps that chains take after they start, before any is kept."""
        return self.plan.warmup if self.settings.num_warmup is None else self.settings.num_warmup

    @property
    def ess_a_chain(self) -> float | None:
        """What an open-ended run must reach before it may end."""
        return self.plan.ess_a_chain if self.settings.num_samples is None else None

    @property
    def planned_steps(self) -> int:
        """Those of all chains, by the end of the current request."""
        stage = self.stage
        return self.count * (stage.steps + stage.to_warm + stage.to_draw * stage.thinning)

    @property
    def likely_steps(self) -> float:
        """Those of all chains that an open-ended run probably needs beyond `planned_steps`."""
        if self.settings.num_samples or self.stage.verdict is not None:
            return 0
        in_all = min(max(self._steps_for_ess, self.plan.usual_steps * self.spread), self.most_steps * self.count)
        return max(in_all + self.count * self.stage.warmup - self.planned_steps, 0)

    @property
    def request(self) -> Request:
        stage = self.stage
        return Request(stage.steps, stage.to_warm, stage.to_draw, stage.thinning)

    def stage_after(self, done: Request, states: list[np.ndarray], output: Output | None) -> Stage:
        """Return where the run stands after its request, or a first part of it.

        `stage` itself only ever changes in one assignment, so that Ctrl-C leaves it whole.
        """
        stage = self.stage
        return replace(
            stage,
            steps=stage.steps + done.warmup + done.draws * done.thinning,
            to_warm=stage.to_warm - done.warmup,
            to_draw=stage.to_draw - done.draws,
            states=states,
            output=stage.output if output is None else _joined(stage.output, output),
        )

    def decide(self, stage: Stage, verdict: Verdict) -> None:
        """Take up a stage that has all its draws: end the run, lengthen it, or start again."""
        self._steps_for_ess = self.count * (stage.steps - stage.warmup) * SMALLEST_ESS / np.fmax(verdict.ess, 1)
        self.stage = self._next_stage(stage, verdict)

    def review(self, stage: Stage) -> tuple[Review, tuple[Parameters, int]]:
        """Return what the model makes of the steps since warm-up, and what it was told."""
        assert stage.output is not None
        steps = (stage.steps - stage.warmup) * self.count
        averages = {name: total / steps for name, total in stage.output.info_sums.items()}
        return self.model.review(averages, steps, self.problem), (averages, steps)

    @property
    def _is_brief(self) -> bool:
        """R-hat asks for long chains, so fewer chains converge in fewer steps. Nested R-hat needs its many."""
        return self.settings.brief and not self.settings.num_samples and self.plan.few_chains < MANY_CHAINS

    def _default_chains(self) -> int:
        if not self.settings.many:
            return self.plan.chains * self.spread
        return min(self.plan.chains, _BRIEF_CHAINS if self._is_brief else self.plan.few_chains)

    @property
    def _paid_chains(self) -> float:
        """Those that fill an accelerator cost no time."""
        return self.settings.num_chains or self.count / self.spread

    @property
    def _budget(self) -> int:
        return SHARED_BUDGET if self.settings.many else STORAGE_BUDGET

    def _retry(self, review: Review, stage: Stage) -> Stage:
        """Take up the roomier problem. If the chains go on, their steps so far count as warm-up."""
        self.pose(review.retry)
        if review.carry_over is None or self.settings.num_warmup is not None or stage.states is None:
            return Stage()
        states = jax.tree.unflatten(jax.tree.structure(self.shapes.states), stage.states)
        return Stage(steps=stage.steps, states=jax.tree.leaves(review.carry_over(self.problem, states)))

    def _next_stage(self, stage: Stage, verdict: Verdict) -> Stage:
        settings, output, steps = self.settings, stage.output, stage.steps - stage.warmup
        assert output is not None
        review, told = self.review(stage)
        if review.retry is not None:
            return replace(self._retry(review, stage), retries=(*stage.retries, told))
        room: float = max(self._budget // self.shapes.draw_bytes, self.plan.fewest_draws)
        room = room if settings.thinning else min(room, self.plan.most_draws)
        more, remembers_start = stage.draws, verdict.remembers_start(self.count)
        if self.plan.grows_gradually and stage.draws >= 4 * _FEWEST_DRAWS and not remembers_start:
            more = (1 << stage.draws.bit_length()) // 8  # a quarter of the last power of two, which halves
        full = (stage.draws + more) * self.count > room
        at_limit = settings.num_samples or steps >= self.most_steps or (full and settings.thinning)
        if verdict.meets(settings.enough) or at_limit or np.isnan(verdict.rhat) or review.hopeless:
            return replace(stage, verdict=verdict, states=None, output=output._replace(watched=None))
        draws, thinning = stage.draws + more, stage.thinning
        if full:  # Doubling the thinning lets the run double in the same storage.
            draws, more, thinning = draws // 2, more // 2, 2 * thinning
        times_too_short = int(self.plan.usual_steps / (steps * self._paid_chains))
        if times_too_short >= 4 and settings.num_warmup is None and not (settings.thinning or settings.enough):
            # So short a run counts as warm-up, and the next goes straight to the usual length.
            thinning = stage.thinning << (times_too_short.bit_length() - 1)
            return replace(stage, thinning=thinning, warmup=stage.steps, to_draw=stage.draws, output=None)
        stage = replace(stage, draws=draws, thinning=thinning)
        if settings.num_warmup is None and remembers_start:  # Everything so far was warm-up.
            return replace(stage, to_warm=steps // 4, warmup=stage.steps + steps // 4, to_draw=draws, output=None)
        return replace(stage, to_draw=more, output=_halved(output) if full else output)


def _is_small(settings: Settings, plan: RunPlan) -> bool:
    """Whether a run is no larger than the first stretch of a default one, so that compiling takes most of its time."""
    chains, warmup = (
        settings.num_chains or plan.chains,
        plan.warmup if settings.num_warmup is None else settings.num_warmup,
    )
    kept = (chains * settings.num_samples if settings.num_samples else plan.draws) * (settings.thinning or 1)
    return chains * warmup + kept <= plan.chains * plan.warmup + plan.draws


def _halved(output: Output) -> Output:
    return Output(*jax.tree.map(lambda leaf: leaf[:, 1::2], output[:2]), output.info_sums)  # type: ignore[call-arg]


def _joined(earlier: Output | None, later: Output) -> Output:
    if earlier is None:
        return later
    draws, watched = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), earlier[:2], later[:2])
    return Output(
        draws, watched, {name: earlier.info_sums.get(name, 0) + sums for name, sums in later.info_sums.items()}
    )
