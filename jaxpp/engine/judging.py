"""Judging the convergence of many jobs at once."""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from jaxpp.engine.schedule import Job, Stage
from jaxpp.engine.threads import Threads
from jaxpp.posterior.diagnostics.convergence import Verdict, judge

_MOST_VALUES = 1 << 18  # that are judged together. More would fall out of the processor's cache.


def settle(stages: Mapping[Job, Stage], threads: Threads) -> None:
    """Give each job its new stage. Those that have all the draws they asked for are judged first."""
    alike: dict[Hashable, list[Job]] = defaultdict(list)
    watched: dict[Job, np.ndarray] = {}
    for job, stage in stages.items():
        if stage.to_draw:
            job.stage = stage
        else:
            assert stage.output is not None and stage.output.watched is not None
            watched[job] = stage.output.watched
            alike[watched[job].shape, job.ess_a_chain].append(job)
    for jobs in alike.values():
        values, ess_a_chain = [watched[job] for job in jobs], jobs[0].ess_a_chain
        for job, verdict in zip(jobs, _judge_alike(values, ess_a_chain, threads), strict=True):
            job.decide(stages[job], verdict)


def _judge_alike(watched: list[np.ndarray], ess_a_chain: float | None, threads: Threads) -> list[Verdict]:
    """Small runs are judged in blocks. Large ones take a few long operations each, so threads can share them."""

    def judge_block(block: list[np.ndarray]) -> list[Verdict]:
        # `judge` wants each quantity's draws to lie together, so they are stacked that way and copied only once.
        values = np.array([np.moveaxis(each, 2, 0) for each in block], order="C")
        return judge(np.moveaxis(values, 1, 3), ess_a_chain=ess_a_chain)

    size = _MOST_VALUES // watched[0].size
    if size < 2:
        return threads.map(lambda each, _: judge_block([each])[0], watched)
    return [each for first in range(0, len(watched), size) for each in judge_block(watched[first : first + size])]
