"""One chain as a pure function, for users who run a whole experiment inside their own `jit`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.data.values import as_count
from jaxpp.models.protocols import FourMethods, Problem, State, warn_if_too_narrow
from jaxpp.models.user import as_model
from jaxpp.numerics import random
from jaxpp.numerics.arrays import on_device

Kept = TypeVar("Kept")


def sample(
    key: Array,
    model: FourMethods[Problem, State],
    problem: Problem,
    num_warmup: int = 100,
    num_samples: int = 500,
    thinning: int = 1,
    keep: Callable[[State, Problem], Kept] | None = None,
    *,
    with_info: bool = False,
) -> State | Kept | tuple[State | Kept, object]:
    """Run one chain: start it, tune it during warm-up, and stack its draws. It works under `jit` and `vmap`.

    It neither judges convergence nor makes more room in a state. For a model whose room for cells or clusters can run
    out, keep `model.parameters(state, problem)["at_capacity"]`, and see that it is rarely true.

    Args:
        key: A JAX key.
        model: A built-in model, or any object with `prepare`, `init`, `step` and `intensity`.
        problem: What `model.prepare` returned, or under `vmap` what `model.prepare_many` did.
        num_warmup: The steps that tune the proposals and are not kept. Under `jit`, the three counts must be static.
        num_samples: The draws to keep.
        thinning: The steps between kept draws.
        keep: A pure function of `(state, problem)` that returns a pytree to store. The default stores the state.
        with_info: Whether to keep too what `step` reports, such as acceptance rates. With thinning, it is averaged over
            the steps that led to each draw.

    Returns:
        What `keep` returns, with a new first axis of length `num_samples` on every array. With `with_info`, a pair of
        that and the info, which has the same first axis.

    Warns:
        ConvergenceWarning: If JAX is in 32-bit mode and the posterior needs float64, to which `fit` would switch. A
            problem that is itself an argument of `jit` or `vmap` has no values to judge, so `prepare_many` warns too.

    Example:
        >>> model = pp.GammaChain(16)
        >>> draws = pp.sample(jax.random.key(0), model, model.prepare(pp.datasets.coal()), keep=model.parameters)
        >>> draws["smoothing"].shape
        (500,)
    """
    warmup, thinning = as_count(num_warmup, "num_warmup", minimum=0), as_count(thinning, "thinning")
    draws, runnable = as_count(num_samples, "num_samples"), as_model(model)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
        warn_if_too_narrow(runnable, [jax.device_get(problem)])
    problem, (start_key, step_key) = on_device(problem), random.split(key, 2)
    step, start = jax.jit(runnable.step), runnable.init(start_key, problem)
    shapes = step.eval_shape(step_key, start, problem)[1] if with_info else None
    no_info = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, float), shapes)

    def take_step(iteration: Array, carry: tuple[object, object]) -> tuple[object, object]:
        state, info = step(random.fold_in(step_key, iteration), carry[0], problem)
        tuned, is_warmup = runnable.adapt(state, info, iteration), iteration < warmup
        state = jax.tree.map(lambda a, b: a if a is b else jnp.where(is_warmup, a, b), tuned, state)
        if not with_info:
            return state, None
        return state, jax.tree.map(lambda mean, new: jnp.where(is_warmup, 0, mean + new / thinning), carry[1], info)

    def take_draw(state: State, index: Array) -> tuple[State, Any]:
        # Warm-up is the start of the first draw's steps, so that the step is compiled just once.
        first, last = jnp.where(index == 0, 0, warmup + index * thinning), warmup + (index + 1) * thinning
        state, info = lax.fori_loop(first, last, take_step, (state, no_info))
        kept = state if keep is None else keep(state, problem)
        return state, (kept, info) if with_info else kept

    return lax.scan(take_draw, start, jnp.arange(draws, dtype=jnp.int32))[1]
