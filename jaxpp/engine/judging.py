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
    blocks = []
    for jobs in alike.values():
        size = min(max(1, _MOST_VALUES // watched[jobs[0]].size), -(-len(jobs) // threads.count))
        blocks += [jobs[first : first + size] for first in range(0, len(jobs), size)]

    def judge_block(jobs: list[Job], _: object) -> list[Verdict]:
        # `judge` wants each quantity's draws to lie together, so they are stacked that way and copied only once.
        values = np.array([np.moveaxis(watched[job], 2, 0) for job in jobs], order="C")
        return judge(np.moveaxis(values, 1, 3), ess_a_chain=jobs[0].ess_a_chain)

    for jobs, verdicts in zip(blocks, threads.map(judge_block, blocks), strict=True):
        for job, verdict in zip(jobs, verdicts, strict=True):
            job.decide(stages[job], verdict)
