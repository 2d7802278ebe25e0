"""How the chains of jobs with one signature are divided into compiled calls.

XLA does not spread one small loop over cores, and a few dozen chains stay in the processor's cache. So on one CPU
device calls are small, and host threads run them side by side. Otherwise a call is sharded over all the devices.
"""

from typing import NamedTuple

import numpy as np

from jaxpp.engine.devices import Placement
from jaxpp.engine.schedule import Job
from jaxpp.models.reports import RunPlan

MOST_LANES = {"cpu": 32, "accelerator": 4096}  # chains a call and device
CHUNK_STEPS = 256  # a call, so that progress shows and Ctrl-C is felt
_CHUNK_BYTES = 1 << 17  # of draws, for each lane that a call may have


class Layout(NamedTuple):
    """The shape of every call. A *group* is some chains of one job."""

    groups_a_job: int
    width: int  # chains a group
    groups_a_device: int
    most_lanes: int

    @classmethod
    def of(cls, job: Job, placement: Placement, jobs: int, most_lanes: int) -> "Layout":
        """Lay out `jobs` jobs like this one. On a CPU their number does not matter, so that it changes no draw."""
        devices = len(placement.devices)
        if job.settings.many:
            fewest_groups = 1
        else:
            fewest_groups = _calls_on_cpu(job.count, job.plan) if placement.uses_threads else devices
        groups_a_job = -(-job.count // min(most_lanes, -(-job.count // fewest_groups)))
        width = -(-job.count // groups_a_job)
        if not job.settings.many:
            return cls(groups_a_job, width, 1, most_lanes)
        if placement.form == "cpu":
            return cls(groups_a_job, width, max(1, job.plan.lanes // width), most_lanes)
        needed = 1 << (-(-jobs * groups_a_job // devices) - 1).bit_length()
        return cls(groups_a_job, width, min(max(1, most_lanes // width), needed), most_lanes)

    @property
    def lanes(self) -> int:
        """The chains that one device runs at once."""
        return self.width * self.groups_a_device

    def capacity(self, draw_bytes: int) -> int:
        """Say how many draws of each chain a call can hold."""
        return int(np.clip(_CHUNK_BYTES * self.most_lanes // (draw_bytes * self.lanes), 1, CHUNK_STEPS))


def _calls_on_cpu(chains: int, plan: RunPlan) -> int:
    """Say into how many calls a lone fit is split, at least.

    XLA may round differently for each width of a call, so the number of cores has no say.
    """
    if plan.needs_wide_calls:
        return 2
    if plan.tunes_together:
        return int(np.clip(chains // 2, 1, 16))
    return 4 if chains >= 2 * MOST_LANES["cpu"] or plan.lanes <= 4 else 2
