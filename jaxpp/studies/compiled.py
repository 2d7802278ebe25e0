"""The repeats of a study that can run wholly in compiled code, and from which only the rows return to the host.

That takes a `PoissonProcess` on a line, a model that resimulates, and ready metrics that need no band. A repeat that
has not converged runs again from its start, with the same keys and several times the steps between its draws. The few
that compiled code cannot settle, such as those that run out of room, take the general path.
"""

import contextlib
import math
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import unwrap
from jaxpp.data.line_data import LineData
from jaxpp.engine.devices import Placement
from jaxpp.engine.layout import MOST_LANES
from jaxpp.engine.outcomes import not_converged
from jaxpp.engine.programs import first_use, working_time
from jaxpp.engine.schedule import SHARED_BUDGET, Job
from jaxpp.engine.settings import Settings, derived
from jaxpp.engine.threads import Stop, Threads
from jaxpp.machine import core_count, keep_freed_memory
from jaxpp.models.closed_form import HasClosedForm
from jaxpp.models.protocols import Family
from jaxpp.models.registry import MODELS
from jaxpp.models.resimulation import Resimulates
from jaxpp.numerics.arrays import as_leaf, capacity_for, cast, pad
from jaxpp.numerics.arrivals import Cumulative
from jaxpp.numerics.compiler import Use, jitted
from jaxpp.posterior.cells import Places
from jaxpp.posterior.diagnostics.convergence import LARGEST_RHAT, SMALLEST_ESS, Verdict
from jaxpp.posterior.diagnostics.landmarks import watched_positions
from jaxpp.posterior.views.curve import cells_at_risk, grid_for
from jaxpp.posterior.views.regions import LineReader
from jaxpp.studies.design import Cell
from jaxpp.studies.general import rows_in_general
from jaxpp.studies.poisson_process import PoissonProcess
from jaxpp.studies.ready import OfCurve, Seconds
from jaxpp.studies.repeat import Inputs, Program, Scored, Target, run_repeats
from jaxpp.studies.rows import Row, Value

_MOST_EVENTS = 1e6  # expected. Beyond this, float32 would blur the events' places.
_ACCELERATOR_BYTES = 1 << 30  # of draws in one call
_FIRST_ROUND, _LARGEST_ROUND = 8, 256  # calls
_QUICK_ROUND = 2.0  # seconds, under which the next round is larger
_LONGEST_LEAP = 3  # doublings of a run's length


class Plan(NamedTuple):
    """How the repeats of one model in one cell are run."""

    program: Program
    inputs: Inputs
    warmup: int  # steps
    most_steps: float  # of a chain since warm-up, at which an open-ended run gives up
    lanes: int  # how many chains are worth running in one call on a CPU
    is_wide: bool  # whether it runs in float64

    def repeats_a_call(self, placement: Placement, repeats: int) -> int:
        """On a CPU the number of repeats has no say, so that it changes no row."""
        program = self.program
        if placement.form == "cpu":
            return max(1, self.lanes // program.chains)
        fitting = _ACCELERATOR_BYTES // (8 * program.chains * program.draws * len(self.inputs.positions))
        return max(1, min(fitting, MOST_LANES["accelerator"] // program.chains, 1 << (repeats - 1).bit_length()))


def plan_for(cell: Cell, name: str, settings: Settings) -> Plan | None:
    """Return None if this model's repeats must take the general path, which also reports any fault in them."""
    process, model = cell.simulate, cell.models[name]
    if not isinstance(process, PoissonProcess) or process._line is None or process._expected.total > _MOST_EVENTS:
        return None
    if not isinstance(model, Resimulates) or type(model) not in MODELS.values():  # A subclass may prepare its own way.
        return None
    curves = [metric for metric in cell.metrics.values() if isinstance(metric, OfCurve) and metric.is_pointwise]
    if len(curves) + sum(isinstance(metric, Seconds) for metric in cell.metrics.values()) < len(cell.metrics):
        return None
    try:
        return _plan(process, model, curves, derived(cell.words, zlib.crc32(name.encode())), settings)
    except (TypeError, ValueError):
        return None


def _plan(
    process: PoissonProcess, model: Resimulates, metrics: Sequence[OfCurve], words: np.ndarray, settings: Settings
) -> Plan | None:
    typical = process._typical_data()
    job = Job(model, model.prepare(typical), watched_positions(unwrap(typical)), words, settings._replace(brief=True))
    positions, targets = _targets(metrics, typical, model.family(job.problem))
    draws = job.first_draws(draw_bytes=job.dtype.itemsize * 32)
    is_small = job.count * draws * len(positions) * job.dtype.itemsize <= SHARED_BUDGET
    if (
        not model.prepares_alike(job.problem)
        or not is_small
        or draws < 4
        or (job.too_narrow and job.dtype == np.float32)
    ):
        return None
    is_exact = isinstance(model, HasClosedForm) and model.closed_form(typical) is not None
    kinds = tuple(replace(metric, truth=None, at=None) for metric in metrics)
    program = Program(model.without_values(), kinds, job.count, draws, job.ess_a_chain, is_exact)  # type: ignore[arg-type]
    assert process._line is not None
    cumulative, length = (
        Cumulative(*map(as_leaf, process._expected)),
        as_leaf(np.float64(process._line.timeline.length)),
    )
    inputs = Inputs(
        job.problem, cumulative, as_leaf(job.landmarks), as_leaf(positions), length, targets, as_leaf(words)
    )
    return Plan(
        program,
        cast(inputs, job.dtype),
        0 if is_exact else job.warmup,
        job.most_steps,
        job.plan.lanes,
        job.dtype == np.float64,
    )


def _targets(metrics: Sequence[OfCurve], typical: Dataset, family: Family) -> tuple[np.ndarray, tuple[Target, ...]]:
    """Return the fewest positions that stand for all the metrics' places, and each metric's target.

    Both are padded, so that cells whose bins differ can share compiled code.
    """
    data = unwrap(typical)
    assert isinstance(data, LineData)
    line, reader, breaks = data.timeline, LineReader(data, family.reach()), family.breaks()
    middles, shares = cells_at_risk(data, grid_for(family)[0])
    room = 256 * math.ceil(len(middles) / 256)  # The places that are added repeat the last, with no size.
    cells = Places(line.label(pad(middles, room, middles[-1])), pad(shares * line.length, room))
    places = [cells if metric.at is None else Places.chosen(metric.at, data) for metric in metrics]
    located = [reader.locate(each.at, "at") for each in places]
    if breaks is not None:
        bins = (np.searchsorted(breaks[1:-1], each + line.float_error, side="right") for each in located)
        located = [(breaks[each] + breaks[each + 1]) / 2 for each in bins]
    positions = np.unique(np.concatenate([middles[:0], *located])) if metrics else middles[:1]
    targets = tuple(
        Target(Places(np.searchsorted(positions, where).astype(np.int32), own.sizes), metric.truth_at(own, typical))  # type: ignore[arg-type]
        for metric, own, where in zip(metrics, places, located, strict=True)
    )
    return pad(positions, capacity_for(len(positions)), positions[-1]), targets


def rows_in_compiled_code(
    cell: Cell, name: str, plan: Plan, repeats: Sequence[int], settings: Settings, placement: Placement
) -> Generator[list[Row], None, None]:
    """Yield the rows of the model with this name, a round at a time. Rounds grow while they are quick."""
    keep_freed_memory()
    workers = core_count() if placement.uses_threads else len(placement.devices)
    with contextlib.closing(Threads(workers)) as threads:
        runner = _Runner(cell, name, plan, settings, placement, threads, plan.repeats_a_call(placement, len(repeats)))
        first, calls = 0, max(_FIRST_ROUND, workers)
        while chosen := repeats[first : first + calls * runner.at_once]:
            started = working_time()
            rows, unsettled = runner.round(chosen)
            yield rows
            if working_time() - started < _QUICK_ROUND:
                calls = max(calls, min(2 * calls, _LARGEST_ROUND))
            if unsettled:
                yield from rows_in_general(cell, [name], unsettled, settings, placement)
            first += len(chosen)


class _Runner:
    """Makes the compiled calls of one model in one cell."""

    def __init__(
        self,
        cell: Cell,
        name: str,
        plan: Plan,
        settings: Settings,
        placement: Placement,
        threads: Threads,
        at_once: int,
    ) -> None:
        self._cell, self._name, self._plan, self._settings = cell, name, plan, settings
        self._threads, self.at_once = threads, at_once
        self._placements = [placement._replace(devices=(device,)) for device in placement.devices]
        self._compiled = [self._compile(each) for each in self._placements]

    def round(self, repeats: Sequence[int]) -> tuple[list[Row], list[int]]:
        """Return the rows of these repeats, and the numbers of those that are left to the general path."""
        started, settings, draws = time.perf_counter(), self._settings, self._plan.program.draws
        waiting: dict[int, list[int]] = defaultdict(list, {settings.thinning or 1: list(repeats)})  # by their thinning
        ended, unsettled = [], []
        while waiting:
            thinning, numbers = min(waiting.items())
            del waiting[thinning]
            for repeat, values, verdict, is_spoiled in self._run(numbers, thinning):
                is_last = bool(settings.num_samples) or draws * thinning >= self._plan.most_steps
                if (
                    is_spoiled
                    or math.isnan(verdict.rhat)
                    or (verdict.stuck and (is_last or verdict._replace(stuck=0).meets()))
                ):
                    unsettled.append(repeat)
                elif verdict.meets():
                    ended.append((repeat, values, None))
                elif is_last:
                    ended.append(
                        (repeat, values, not_converged(verdict, draws * thinning, self._plan.program.chains, settings))
                    )
                else:
                    waiting[thinning << _doublings(verdict)].append(repeat)
        seconds = (time.perf_counter() - started) / len(repeats)
        return [self._row(*each, seconds) for each in ended], sorted(unsettled)

    def _row(self, repeat: int, values: Sequence[Value], warning: str | None, seconds: float) -> Row:
        scored = iter(values)
        in_order = tuple(seconds if isinstance(each, Seconds) else next(scored) for each in self._cell.metrics.values())
        return Row(self._cell.number, repeat, self._name, in_order, warning is None, warning)

    def _run(self, repeats: Sequence[int], thinning: int) -> Iterator[tuple[int, Sequence[Value], Verdict, bool]]:
        """The last call is filled up with repeats that it has already."""
        numbers = np.pad(repeats, (0, -len(repeats) % self.at_once), "edge").reshape(-1, self.at_once)
        results = self._threads.map(lambda call, stop: self._call(*call, thinning, stop), list(enumerate(numbers)))
        scored: Scored = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(repeats)], *results)
        columns = [
            each.ravel().tolist() if each.size == len(repeats) else list(each.astype(float)) for each in scored.values
        ]
        values = zip(*columns, strict=True) if columns else [()] * len(repeats)
        return zip(repeats, values, scored.verdict.of_each_run(), scored.is_spoiled.tolist(), strict=True)

    def _call(self, number: int, repeats: np.ndarray, thinning: int, stop: Stop) -> Scored:
        stop()
        compiled, inputs = self._compiled[number % len(self._compiled)]
        with self._placements[number % len(self._compiled)].entered(x64=self._plan.is_wide):
            return make_call(compiled, inputs, *self._arguments(repeats, thinning))

    def _arguments(self, repeats: np.ndarray, thinning: int) -> tuple[np.ndarray, ...]:
        """A long run gets a longer warm-up too, unless the user has fixed that."""
        warmup = self._plan.warmup
        if warmup and self._settings.num_warmup is None:
            warmup = max(warmup, self._plan.program.draws * thinning // 8)
        seeds = self._cell.seed(repeats).astype(np.uint32)
        return repeats.astype(np.int32), seeds, np.array(warmup, np.int32), np.array(thinning, np.int32)

    def _compile(self, placement: Placement) -> tuple[Any, Inputs]:
        """Return the compiled function, and its inputs on the device."""
        plan = self._plan
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(plan.inputs))
        with placement.entered(x64=plan.is_wide), first_use((plan.program, shapes, self.at_once, placement)):
            inputs = jax.device_put(plan.inputs, placement.devices[0])
            arguments = self._arguments(np.zeros(self.at_once, int), 1)
            return jitted(run_repeats, Use.LONG, static=(0,)).lower(plan.program, inputs, *arguments).compile(), inputs


def make_call(compiled: Callable[..., Scored], *arguments: object) -> Scored:
    """Run `run_repeats` in compiled code, and bring its result to the host."""
    return jax.tree.map(np.asarray, compiled(*arguments))


def _doublings(verdict: Verdict) -> int:
    """The ESS grows in proportion to a run's length, and R-hat's excess over 1 falls in inverse proportion."""
    times_too_short = max(SMALLEST_ESS / max(verdict.ess, 1), (verdict.rhat - 1) / (LARGEST_RHAT - 1), 2)
    return math.ceil(min(math.log2(times_too_short), _LONGEST_LEAP))
