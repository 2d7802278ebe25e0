"""A study's two paths have the same posteriors. They get the same data, so their rows are compared in pairs."""

import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from jaxpp.studies import general
from tests.checks import SMALLEST_P, spare_unless

pytestmark = pytest.mark.thorough

AT = np.array([0.4, 1.7, 3.2])
PROCESS = pp.PoissonProcess(lambda t: 10 + 25 * np.exp(-4 * (t - 1.7) ** 2), [(0, 2.4), (2.9, 4)], replicates=2)
METRICS = {
    "error": pp.metrics.integrated_squared_error(),
    "loss": pp.metrics.kullback_leibler(),
    "score": pp.metrics.interval_score(level=0.8),
    "held": pp.metrics.coverage(level=0.5),
    "mean": pp.metrics.bias(0, at=AT),
    "width": pp.metrics.band_width(at=AT),
}
MODELS = {
    "gamma chain": pp.GammaChain(),
    "independent": pp.IndependentGamma(6),
    "log-Gaussian": pp.LogGaussian(12),
    "Voronoi": pp.VoronoiSteps(),
    "Gibbs": pp.GammaChain(8, sampler="gibbs"),
}


@pytest.mark.parametrize("name", [spare_unless(name != "Gibbs", name) for name in MODELS])
def test_compiled_repeats_have_the_rows_of_the_general_path(name, monkeypatch):
    hosts = pp.study(PROCESS, {name: MODELS[name]}, METRICS | {"own": lambda post: 0}, repeats=24)
    monkeypatch.setattr(general, "Batch", None)
    ours = pp.study(PROCESS, {name: MODELS[name]}, METRICS, repeats=24)
    assert ours["converged"].all() and hosts["converged"].all()
    for metric in METRICS:
        first, second = (np.stack(table[metric]) for table in (ours, hosts))
        assert np.min(stats.ttest_rel(first, second).pvalue) > SMALLEST_P, metric
    # At an ESS of 400 a mean has an error of a 20th of an sd, and an interval is 4 sds wide.
    gaps = np.abs(np.stack(ours["mean"]) - np.stack(hosts["mean"])) / np.stack(hosts["width"])
    assert gaps.max() < 4.5 * 2**0.5 / 80
