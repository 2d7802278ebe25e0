"""Deciding whether a model's repeats can run wholly in compiled code, and laying out what they then need.

That takes a `PoissonProcess` on a line, a model that resimulates, and ready metrics that need no band.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import unwrap
from jaxpp.data.line_data import LineData
from jaxpp.engine.devices import Placement
from jaxpp.engine.layout import MOST_LANES
from jaxpp.engine.schedule import SHARED_BUDGET, Job
from jaxpp.engine.settings import Settings, derived
from jaxpp.models.closed_form import HasClosedForm
from jaxpp.models.protocols import Family
from jaxpp.models.registry import MODELS
from jaxpp.models.resimulation import Resimulates
from jaxpp.numerics.arrays import as_leaf, capacity_for, cast, pad
from jaxpp.numerics.arrivals import Cumulative
from jaxpp.posterior.cells import Places
from jaxpp.posterior.diagnostics.landmarks import watched_positions
from jaxpp.posterior.views.curve import cells_at_risk, grid_for
from jaxpp.posterior.views.regions import LineReader
from jaxpp.studies.design import Cell
from jaxpp.studies.poisson_process import PoissonProcess
from jaxpp.studies.ready import OfCurve, Seconds
from jaxpp.studies.repeat import Inputs, Program, Target

_MOST_EVENTS = 1e6  # expected. Beyond this, float32 would blur the events' places.
_ACCELERATOR_BYTES = 1 << 30  # of draws in one call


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
    typical = process._typical_data
    assert typical is not None
    data, problem = unwrap(typical), model.padded(model.prepare(typical), among_many=True)
    assert isinstance(data, LineData)
    job = Job(model, problem, watched_positions(data), words, settings._replace(brief=True))
    positions, targets = _targets(metrics, typical, model.family(problem))
    draws, is_wide = job.first_draws(draw_bytes=len(positions) * job.dtype.itemsize), job.dtype == np.float64
    is_too_large = job.count * draws * len(positions) * job.dtype.itemsize > SHARED_BUDGET
    must_warn = draws < 4 or (job.too_narrow and not is_wide)
    if not model.prepares_alike(problem) or is_too_large or must_warn:
        return None

    is_exact = isinstance(model, HasClosedForm) and model.closed_form(typical) is not None
    kinds = tuple(replace(metric, truth=None, at=None) for metric in metrics)
    program = Program(model.without_values(), kinds, job.count, draws, job.ess_a_chain, is_exact)  # type: ignore[arg-type]
    inputs = Inputs(
        problem=problem,
        cumulative=Cumulative(*map(as_leaf, process._expected)),
        landmarks=as_leaf(job.landmarks),
        positions=as_leaf(positions),
        length=as_leaf(np.float64(data.timeline.length)),
        targets=targets,
        words=as_leaf(words),
    )
    return Plan(
        program, cast(inputs, job.dtype), 0 if is_exact else job.warmup, job.most_steps, job.plan.lanes, is_wide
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
    positions = np.unique(np.concatenate(located)) if metrics else middles[:1]
    targets = tuple(
        Target(Places(np.searchsorted(positions, where).astype(np.int32), own.sizes), metric.truth_at(own, typical))  # type: ignore[arg-type]
        for metric, own, where in zip(metrics, places, located, strict=True)
    )
    return pad(positions, capacity_for(len(positions)), positions[-1]), targets
