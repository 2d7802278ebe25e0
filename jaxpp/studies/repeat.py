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
from jaxpp.numerics.arrays import look_up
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


class Paused(NamedTuple):
    """What repeats need in order to run on. It stays on the device. Arrays have the axes (repeat, chain, ...)."""

    states: object
    kept: loop.Kept  # every second draw


class Request(NamedTuple):
    """What to run."""

    repeats: Array  # their numbers
    seeds: Array  # from which each one's truth gives its data
    lanes: Array  # each one's place in what was `Paused`
    is_start: Array  # () whether the chains start now, and so ignore that
    warmup: Array  # () steps. If there are any, no earlier draw is kept.
    thinning: Array  # () steps a draw, which double each time that a repeat runs on


class Scored(NamedTuple):
    """All that returns to the host. Each array has the repeats along its first axis."""

    values: tuple[Array, ...]  # of the metrics
    verdict: Verdict
    is_spoiled: Array  # whether the events or the cells ran out of room


def run_repeats(program: Program, inputs: Inputs, request: Request, paused: Paused) -> tuple[Scored, Paused]:
    """Run some repeats side by side. One that runs on is posed again, which is cheaper than to keep its problem."""
    groups = jax.vmap(functools.partial(_posed, program, inputs, request.thinning))(request.repeats, request.seeds)
    earlier = jax.tree.map(lambda leaf: look_up(leaf, request.lanes), paused)
    states = jax.tree.map(
        functools.partial(jnp.where, request.is_start), loop.start(program.model, None, groups), earlier.states
    )
    states, kept, info_sums = _sampled(program, groups, Paused(states, earlier.kept), request)
    values, verdict = map_tiles(lambda each: _judged_and_scored(program, inputs, *each), (groups, kept))
    is_spoiled = (getattr(info_sums, "at_capacity", jnp.zeros(groups.chains.shape)) > 0).any(axis=1)
    return Scored(values, verdict, is_spoiled), Paused(states, jax.tree.map(lambda leaf: leaf[:, :, 1::2], kept))


def shapes_of_paused(program: Program, inputs: Inputs, repeats: int) -> Paused:
    """Return what `run_repeats` takes and gives for so many repeats, with leaves that have a shape and a dtype."""
    return _zeros_like_paused.eval_shape(program, inputs, repeats)


@functools.partial(jax.jit, static_argnums=(0, 2))  # It is only traced, and JAX remembers the result.
def _zeros_like_paused(program: Program, inputs: Inputs, repeats: int) -> Paused:
    groups = jax.vmap(lambda _: _group(program, inputs, inputs.problem, inputs.words))(jnp.arange(repeats))
    states, leading = loop.start(program.model, None, groups), (repeats, program.chains, program.draws // 2)
    one_draw, _ = loop.one_draw(program.model, None, groups, states)
    return Paused(states, jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), one_draw))


def _posed(program: Program, inputs: Inputs, thinning: Array, repeat: Array, seed: Array) -> loop.Group:
    """Each stretch of a repeat's run has a thinning of its own, and so keys of its own."""
    problem = program.model.with_events(_key(jnp.stack([0 * seed, seed])), inputs.problem, inputs.cumulative)
    key = random.fold_in(random.fold_in(_key(inputs.words), repeat), thinning)
    return _group(program, inputs, problem, jax.random.key_data(key))


def _group(program: Program, inputs: Inputs, problem: object, words: Array) -> loop.Group:
    chains = np.arange(program.chains, dtype=np.int32)
    origins, weights = superchains(chains, len(chains)).astype(np.int32), jnp.full(len(chains), 1 / len(chains))
    return loop.Group(problem, inputs.landmarks, words, jnp.asarray(chains), jnp.asarray(origins), weights)


def _sampled(
    program: Program, groups: loop.Group, earlier: Paused, request: Request
) -> tuple[object, loop.Kept, object]:
    """Return the states, the draws and the sums of the steps' info.

    Warm-up and sampling are the two passes of one loop, so that the step is compiled once.
    """
    held = jnp.where(request.is_start | (request.warmup > 0), 0, program.draws // 2).astype(jnp.int32)

    def with_room(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, 0), (0, 0), (0, program.draws - leaf.shape[2]), *[(0, 0)] * (leaf.ndim - 3)])

    @jax.jit
    def advance(states: object, buffers: loop.Kept, is_warmup: Array) -> tuple[object, loop.Kept, object]:
        warming, sampling = (0, 1, request.warmup), (request.warmup, program.draws - held, request.thinning)
        stretch = loop.Stretch._make(
            [*map(functools.partial(jnp.where, is_warmup), warming, sampling), is_warmup, held]
        )
        states, output = loop.advance(program.model, None, groups, states, buffers, stretch)
        return states, output.kept, output.info_sums

    start = earlier.states, jax.tree.map(with_room, earlier.kept)
    no_info = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), advance.eval_shape(*start, jnp.ones((), bool))[2]
    )
    return lax.fori_loop(0, 2, lambda number, carry: advance(*carry[:2], number == 0), (*start, no_info))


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
