"""Running any number of jobs to their end: sorted by signature, a wave at a time."""

import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError

from jaxpp.engine.chains import Chains
from jaxpp.engine.checkpoint import Checkpoint
from jaxpp.engine.devices import Placement
from jaxpp.engine.progress import Progress
from jaxpp.engine.schedule import Job
from jaxpp.engine.threads import Threads
from jaxpp.machine import core_count, keep_freed_memory, memory_size

_SLICE_SECONDS = 2.0
_LARGEST_WAVE = 64  # fits that are being worked on at once
_WORKING_COPIES = {False: 0.2, True: 1.3}  # of their draws, without and with a checkpoint


class Driver:
    """Holds the compiled calls and the threads, which any number of batches of jobs may share."""

    def __init__(self, placement: Placement) -> None:
        keep_freed_memory()
        self.placement = placement
        self.threads = Threads(core_count() if placement.uses_threads else 1)
        self._runners: dict[Hashable, Chains] = {}

    def runner_for(self, job: Job, jobs: int) -> Chains:
        """Find the compiled calls for one of `jobs` jobs."""
        if (runner := self._runners.get(job.signature)) is None:
            runner = self._runners[job.signature] = Chains(job, self.placement, jobs)
        return runner

    def close(self) -> None:
        """End any work that is still going on."""
        self.threads.close()


def drive(
    jobs: Sequence[Job],
    driver: Driver,
    progress: Progress,
    checkpoint: Checkpoint | None = None,
    on_error: Callable[[list[Job], Exception], None] | None = None,
) -> None:
    """Advance every job until it has a verdict. Given `on_error`, a failure ends only the jobs that shared the call."""
    runner_of: dict[Job, Chains] = {}

    def admit(job: Job) -> None:
        """Find the job its compiled calls, and plan its first stretch."""
        runner = driver.runner_for(job, len(jobs))
        runner_of[job] = driver.runner_for(job, len(jobs)) if job.narrowed_to_fit(runner.shapes) else runner
        job.begin(runner_of[job].shapes)

    def guarded(group: list[Job], action: Callable[..., None], *arguments: object) -> None:
        try:
            action(*arguments)
        except Exception as error:
            if on_error is None or isinstance(error, MemoryError | CancelledError):
                raise
            on_error(group, error)
            waiting[:] = [job for job in waiting if job not in group]

    waiting = list(jobs)
    for job in jobs:
        guarded([job], admit, job)
    _check_memory(waiting, checkpointed=checkpoint is not None)
    if checkpoint is not None:
        checkpoint.restore(admit)
    for job in waiting:
        progress.expect(job.planned_steps - job.count * job.stage.steps)
    try:
        while waiting := [job for job in waiting if job.stage.verdict is None]:
            runner = runner_of[waiting[0]]
            wave = [job for job in waiting if runner_of[job] is runner][: runner.jobs_at_once]
            guarded(wave, _finish, wave, runner, driver.threads, progress, checkpoint)
            for job in wave:
                if not job.stage.draws and job in waiting:  # It needs more room.
                    guarded([job], admit, job)
                    progress.expect(job.planned_steps - job.count * job.stage.steps)
    finally:
        if checkpoint is not None:
            checkpoint.save()


def _finish(
    wave: list[Job], runner: Chains, threads: Threads, progress: Progress, checkpoint: Checkpoint | None
) -> None:
    """With a checkpoint, requests are cut into slices of a few seconds. That changes no draw."""
    limit = 64  # steps
    while active := [job for job in wave if job.stage.verdict is None and job.stage.draws]:
        started, planned = time.monotonic(), [job.planned_steps for job in active]
        progress.foresee(sum(job.likely_steps for job in active), active[0].plan.if_slow)
        work = {job: job.request if checkpoint is None else job.request.first_part(limit) for job in active}
        runner.advance(work, threads, progress.report)
        progress.expect(sum(max(job.planned_steps - before, 0) for job, before in zip(active, planned, strict=True)))
        if checkpoint is not None:
            checkpoint.save(if_due=True)
            limit *= 1 + (time.monotonic() - started < _SLICE_SECONDS)


def _check_memory(jobs: Sequence[Job], *, checkpointed: bool) -> None:
    """With a checkpoint the draws arrive in slices, and joining a slice to the earlier ones copies them all."""
    sizes = sorted(job.count * job.stage.draws * job.shapes.draw_bytes for job in jobs)
    needed = sum(sizes) + _WORKING_COPIES[checkpointed] * sum(sizes[-_LARGEST_WAVE:])
    if needed > 0.8 * memory_size():
        fits, remedy = (
            (f"{len(jobs):,} fits of ", ", or reduce each fit as it ends with jaxpp.study")
            if len(jobs) > 1
            else ("", "")
        )
        raise MemoryError(
            f"{fits}{jobs[0].count:,} chains of {jobs[0].stage.draws:,} draws need {needed / 1e9:,.1f} GB, and "
            f"this machine or container has {memory_size() / 1e9:,.1f} GB. Lower num_samples and raise thinning, "
            f"or use fewer chains{remedy}."
        )
