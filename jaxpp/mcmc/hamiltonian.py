"""The Hamiltonian move, on pytrees.

A position q gets a standard normal momentum p, and follows dq/dt = p, dp/dt = the gradient of the log density. A
leapfrog step is half a kick, a drift, and half a kick. The end is accepted with the probability exp(-rise in energy).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.mcmc.metropolis import accept_or_reject, summed_change
from jaxpp.numerics.arrays import sum_first_axis

Tree = Any
# From a position to a pytree of terms that add up to the log density, and to whatever a chain keeps of that position.
# Terms are subtracted one by one before they are added, so that float32 does not cancel.
Evaluate = Callable[[Tree], tuple[Tree, Tree]]

_DIVERGENT = 1000.0  # a rise in the energy


class Phase(NamedTuple):
    position: Tree
    momentum: Tree


class Moved(NamedTuple):
    position: Tree  # the path's end if that was accepted, and otherwise its start
    kept: Tree  # what `evaluate` keeps of that position
    acceptance: Array  # () the probability with which the end was accepted
    diverged: Array  # () whether the energy blew up
    end: Phase  # of the path, accepted or not
    first_gradient: Tree  # at the start, from which a caller may tune


class _Path(NamedTuple):
    phase: Phase
    terms: Tree
    kept: Tree
    first_terms: Tree
    first_gradient: Tree


def move(
    evaluate: Evaluate,
    start: Phase,
    kept: Tree,
    step_sizes: Tree,
    steps: int | Array,
    uniform: Array,
    *,
    about_normal: bool = False,
    rebound: Callable[[Tree, Phase], Phase] | None = None,
    exact: Callable[[Tree, Tree], tuple[Array, Tree, Tree]] | None = None,
) -> Moved:
    """Follow a path, and accept or reject its end.

    Args:
        evaluate: The target.
        start: The chain's position, and a fresh momentum.
        kept: What `evaluate` keeps of that position.
        step_sizes: A pytree like the position, of numbers or of arrays. They amount to a diagonal mass matrix.
        steps: The number of leapfrog steps.
        uniform: The variate that decides.
        about_normal: Whether the terms are those of the density over a standard normal's. That part of the motion is a
            rotation, which is then made exactly (Shahbaba et al., 2014). So only the rest of the density limits the
            step size, however many coordinates there are.
        rebound: For a bounded space. It takes the position before a drift and the phase after it, and returns the
            phase to go on with. It must be reversible and keep volume.
        exact: For a target that `evaluate` only approximates. It takes the start and the end, and returns the exact
            rise in the log density, and what is kept of each.
    """
    path = _follow(evaluate, start, step_sizes, steps, about_normal, rebound)
    end = path.phase
    if exact is None:
        rise, proposed = summed_change(path.terms, path.first_terms), path.kept
    else:
        rise, kept, proposed = exact(start.position, end.position)
    log_ratio = rise - summed_change(*(_normal_energies(each, about_normal) for each in (end, start)))
    chosen, acceptance = accept_or_reject(uniform, log_ratio, (end.position, proposed), (start.position, kept))
    return Moved(*chosen, acceptance, ~(log_ratio > -_DIVERGENT), end, path.first_gradient)  # type: ignore[call-arg]


def _follow(
    evaluate: Evaluate,
    start: Phase,
    step_sizes: Tree,
    steps: int | Array,
    about_normal: bool,
    rebound: Callable[[Tree, Phase], Phase] | None,
) -> _Path:
    """A rotation by e is a kick of -tan(e / 2) q, a drift of sin(e) p, and that kick again.

    Written so, it keeps volume even when those sizes are rounded.
    """

    def log_density(position: Tree) -> tuple[Array | int, tuple[Tree, Tree]]:
        terms, kept = evaluate(position)
        return sum(sum_first_axis(jnp.ravel(each)) for each in jax.tree.leaves(terms)), (terms, kept)

    with_gradient = jax.jit(jax.grad(log_density, has_aux=True))  # It is traced once, for its shapes and its values.

    def leapfrog(index: Array, path: _Path) -> _Path:
        # The first pass only evaluates the start, so that the target is compiled once.
        drifts, half_kicks = index > 0, jnp.add(index > 0, (index < steps).astype(jnp.int32))

        def drift(q: Array, p: Array, size: Array) -> Array:
            return q + drifts * (jnp.sin(size) if about_normal else size) * p

        def kick(q: Array, p: Array, gradient: Array, size: Array) -> Array:
            change = size / 2 * gradient - jnp.tan(size / 2) * q if about_normal else size / 2 * gradient
            return p + half_kicks.astype(p.dtype) * change

        phase = Phase(jax.tree.map(drift, *path.phase, step_sizes), path.phase.momentum)
        phase = phase if rebound is None else rebound(path.phase.position, phase)
        gradient, (terms, kept) = with_gradient(phase.position)
        gradient = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), gradient)
        first = jax.tree.map(lambda old, new: jnp.where(drifts, old, new), path[-2:], (terms, gradient))
        return _Path(Phase(phase.position, jax.tree.map(kick, *phase, gradient, step_sizes)), terms, kept, *first)

    shapes = with_gradient.eval_shape(start.position)
    gradient, (terms, kept) = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    zero = 0 if isinstance(steps, int) else jnp.zeros_like(steps)
    return lax.fori_loop(zero, steps + 1, leapfrog, _Path(start, terms, kept, terms, gradient))


def _normal_energies(phase: Phase, with_position: bool) -> Tree:
    return jax.tree.map(lambda q, p: (q**2 + p**2) / 2 if with_position else p**2 / 2, *phase)
