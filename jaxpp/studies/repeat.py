"""Whole repeats of a study as one pure function: simulate, approximate, sample, judge and score."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine import loop
from jaxpp.models.resimulation import Resimulates
from jaxpp.numerics import random
from jaxpp.numerics.arrivals import Cumulative
from jaxpp.numerics.forms import map_tiles
from jaxpp.posterior.cells import DrawnCells, DrawnTable, Places
from jaxpp.posterior.diagnostics.convergence import Verdict
from jaxpp.posterior.diagnostics.pure import judge_run
from jaxpp.posterior.diagnostics.statistics import superchains
from jaxpp.studies.ready import OfCurve


class Program(NamedTuple):
    """What decides the compiled code. It holds no values, so that all cells with the same shapes share that."""

    model: Resimulates
    metrics: tuple[OfCurve, ...]
    chains: int
    draws: int  # a chain
    ess_a_chain: float | None  # that an open-ended run must reach
    is_exact: bool  # whether every draw is an independent one from a closed form, so that nothing is judged


class Target(NamedTuple):
    """What one metric is scored against, at each of its places."""

    places: Places  # each as the number of the one of `Inputs.positions` that has the estimate there
    truth: Array | None


class Inputs(NamedTuple):
    """What all repeats of one model in one cell share."""

    problem: object  # of the cell's typical data
    cumulative: Cumulative  # the truth's expected events
    landmarks: Array  # where convergence is judged
    positions: Array  # where the intensity is summarised
    length: Array  # () of the window, which turns an intensity into the user's units
    targets: tuple[Target, ...]
    words: Array  # (2,) of the key from which the chains' keys come


class Scored(NamedTuple):
    """All that returns to the host. Each array has the repeats along its first axis."""

    values: tuple[Array, ...]  # of the metrics
    verdict: Verdict
    is_spoiled: Array  # whether the events or the cells ran out of room


def run_repeats(
    program: Program, inputs: Inputs, repeats: Array, seeds: Array, warmup: Array, thinning: Array
) -> Scored:
    """Run the repeats with these numbers side by side. Each has the data that its truth gives for its seed."""
    groups = jax.vmap(functools.partial(_posed, program, inputs))(repeats, seeds)
    kept, info_sums = _sampled(program, groups, warmup, thinning)
    values, verdict = map_tiles(lambda each: _judged_and_scored(program, inputs, *each), (groups, kept))
    at_capacity = getattr(info_sums, "at_capacity", jnp.zeros((len(repeats), 1)))
    return Scored(values, verdict, (at_capacity > 0).any(axis=1))


def _posed(program: Program, inputs: Inputs, repeat: Array, seed: Array) -> loop.Group:
    data_key, own_key = (_key(words) for words in (jnp.stack([0 * seed, seed]), inputs.words))
    problem = program.model.with_events(data_key, inputs.problem, inputs.cumulative)
    chains = np.arange(program.chains, dtype=np.int32)
    origins, weights = (
        superchains(chains, program.chains).astype(np.int32),
        jnp.full(program.chains, 1 / program.chains),
    )
    words = jax.random.key_data(random.fold_in(own_key, repeat))
    return loop.Group(problem, inputs.landmarks, words, jnp.asarray(chains), jnp.asarray(origins), weights)


def _sampled(program: Program, groups: loop.Group, warmup: Array, thinning: Array) -> tuple[loop.Kept, object]:
    """Warm-up and sampling are the two passes of one loop, so that the step is compiled once."""
    model, states = program.model, loop.start(program.model, None, groups)
    one_draw, _ = jax.eval_shape(functools.partial(loop.one_draw, model, None), groups, states)
    leading = (*groups.chains.shape, program.draws)
    buffers = jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), one_draw)

    @jax.jit
    def advance(states: object, buffers: loop.Kept, is_warmup: Array) -> tuple[object, loop.Kept, object]:
        first, draws = jnp.where(is_warmup, 0, warmup), jnp.where(is_warmup, 1, program.draws).astype(warmup.dtype)
        stretch = loop.Stretch(first, draws, jnp.where(is_warmup, warmup, thinning), is_warmup)  # type: ignore[arg-type]
        states, output = loop.advance(model, None, groups, states, buffers, stretch)
        return states, output.kept, output.info_sums

    shapes = advance.eval_shape(states, buffers, jnp.ones((), bool))[2]
    start = states, buffers, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return lax.fori_loop(0, 2, lambda number, carry: advance(*carry[:2], number == 0), start)[1:]


def _judged_and_scored(
    program: Program, inputs: Inputs, group: loop.Group, kept: loop.Kept
) -> tuple[tuple[Array, ...], Verdict]:
    model, family = program.model, program.model.family(group.problem)

    def over_draws(function: Callable[[loop.Kept], Array]) -> Array:
        return jax.vmap(jax.vmap(function, out_axes=1), out_axes=1)(kept)

    log_intensities = over_draws(lambda each: family.watched(each.draw, inputs.positions))
    table = DrawnTable(log_intensities.reshape(len(inputs.positions), -1), inputs.length)
    targets = zip(program.metrics, inputs.targets, strict=True)
    values = tuple(metric.of(DrawnCells(table, target.places), target.truth) for metric, target in targets)
    if program.is_exact:
        return values, jax.tree.map(jnp.asarray, Verdict(1.0, np.inf))
    return values, judge_run(over_draws(lambda each: loop.watch(model, each, group)), program.ess_a_chain)


def _key(words: Array) -> random.Key:
    return jax.random.wrap_key_data(words, impl="threefry2x32")
