"""Default bins for a panel or for interval-censored times, whose events are found at visits."""

import numpy as np

from jaxpp.data.resolution import Occupied
from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.likelihoods.subjects import Subjects

_BINS = 48
_HUGE_COUNT = 20_000  # at one time of visit, over all subjects
_EM_STEPS = 12  # So few leave the estimate smooth.


def panel_edges(panel: SubjectData) -> np.ndarray:
    """Bins are equal, unless the events or the visits crowd into a few of them.

    If all subjects share a few visits and the counts are huge, the sums between visits are known so exactly that no
    sampler can move the bins within them. Each interval is then one bin.
    """
    times, counts = np.unique(panel.timeline.position(panel.exit), return_counts=True)
    if len(times) < _BINS and len(panel) > _HUGE_COUNT * len(times):
        return np.union1d([0, 1], times)
    visits, equal = Occupied(times, times, counts), np.linspace(0, 1, _BINS + 1)
    if len(times) <= _BINS // 4:
        return equal
    edges = visits.halve_fullest(equal[::4], _BINS) if visits.crowd(_BINS) else equal
    # A lesser peak may be noise.
    if panel.unknown_times and len(panel) and (events := _likely_times(panel, edges)).crowd(_BINS // 4):
        return events.halve_fullest(equal[::4], _BINS // 2)  # Visits could not tell more of them apart.
    return edges


def _likely_times(panel: SubjectData, edges: np.ndarray) -> Occupied:
    """Share the counts out over the bins by EM, and return evenly spaced quantiles of the result."""
    visits = Subjects.on_bins(panel, edges, np.empty((len(panel.exit), 0)), Poisson()).visits
    exposure = panel.exposure.over(edges)
    assert visits is not None
    shares, counts, levels = visits.shares, np.asarray(visits.counts), np.ones(len(exposure))
    for _ in range(_EM_STEPS):
        in_bins = levels * (shares @ (counts / (levels @ shares)))
        levels = in_bins / np.maximum(exposure, 1e-300)
    size = min(len(panel), 512)
    times = np.interp((np.arange(size) + 0.5) / size, np.append(0, np.cumsum(in_bins)) / len(panel), edges)
    return Occupied(times, times, np.full(size, len(panel) / size))
