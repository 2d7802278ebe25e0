"""The options under which XLA compiles the sampling loop."""

import functools

import jax

# Every core already runs its own group of chains. If XLA also split single operations, or ran independent ones side
# by side, it would keep a second core busy with hand-overs and gain nothing.
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def loop_options() -> dict[str, object]:
    """Options come and go between versions of XLA, so any that this one refuses are left out."""
    if _are_known(_ONE_THREAD):
        return dict(_ONE_THREAD)
    return {name: value for name, value in _ONE_THREAD.items() if _are_known({name: value})}


def _are_known(options: dict) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
