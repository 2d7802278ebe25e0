"""How much effort XLA spends on a program. On small data, compiling takes far longer than running."""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxpp.numerics.forms import form_for

Result = TypeVar("Result")


class Use(enum.Enum):
    """How long a program is going to run. On an accelerator this changes nothing."""

    ONCE = enum.auto()  # for milliseconds, so it is not optimised at all
    SHORT = enum.auto()  # for seconds, so it is compiled in about half the time
    LONG = enum.auto()
    ON_EVERY_CORE = enum.auto()  # for long, and in as many calls at once as there are cores


# Every core already runs its own group of chains. If XLA also split single operations, or ran independent ones side
# by side, it would keep a second core busy with hand-overs and gain nothing.
_ONE_THREAD: dict[str, object] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_FEWER_PASSES: dict[str, object] = {"xla_llvm_disable_expensive_passes": True}  # They make no sampler faster.
# The older emitters do not vectorise an operation whose result takes over the memory of an argument.
_QUICK = _FEWER_PASSES | {"xla_cpu_use_fusion_emitters": False}
OPTIONS = {
    Use.ONCE: _QUICK | {"xla_backend_optimization_level": 0},
    Use.SHORT: _QUICK | {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 4} | _ONE_THREAD,
    Use.LONG: _ONE_THREAD | _FEWER_PASSES,
    Use.ON_EVERY_CORE: _ONE_THREAD | _FEWER_PASSES | {"xla_cpu_multi_thread_eigen": False},
}


def options_for(use: Use) -> dict[str, object]:
    """Return the compiler's options for the default device. Asking for them starts JAX's devices."""
    return _known_options(use) if form_for() == "cpu" else {}


def jitted(
    function: Callable[..., Result], use: Use, *, static: tuple[int, ...] = (), donated: tuple[int, ...] = ()
) -> Any:
    """Return `jax.jit` of a function, the same one each time. It cannot be called inside another `jit`."""
    return _jitted(function, tuple(options_for(use).items()), static, donated)


def jit_for_set_up(function: Callable[..., Result]) -> Callable[..., Result]:
    """Decorate a pure function that the host calls on small arrays, a few times a fit."""

    @functools.wraps(function)
    def call(*arguments: object) -> Result:
        return jitted(function, Use.ONCE)(*arguments)

    return call


@functools.cache
def _jitted(function: Callable[..., object], options: tuple, static: tuple[int, ...], donated: tuple[int, ...]) -> Any:
    return jax.jit(function, static_argnums=static, donate_argnums=donated, compiler_options=dict(options))


@functools.cache
def _known_options(use: Use) -> dict[str, object]:
    """Options come and go between versions of XLA, so any that this one refuses are left out."""
    if _are_known(OPTIONS[use]):
        return OPTIONS[use]
    return {name: value for name, value in OPTIONS[use].items() if _are_known({name: value})}


def _are_known(options: dict) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
