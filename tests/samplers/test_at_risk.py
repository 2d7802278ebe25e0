import jax
import numpy as np

import jaxpp as pp
from jaxpp.numerics.arrays import on_device
from jaxpp.papers.mixture.likelihood.at_risk import Panels, cumulative_intensities


def test_cumulative_intensities_are_the_transpose_of_the_exposure():
    rng = np.random.default_rng(0)
    exit = rng.uniform(0.3, 1, 100)
    data = pp.Survival(exit, rng.random(100) < 0.7, rng.normal(size=100), entry=exit * rng.random(100).round(1) * 0.9)
    with jax.enable_x64(True):
        target = on_device(pp.KernelMixture().prepare(data).target)
        at_risk, risk = target.proportional.at_risk, target.proportional.risks.present
        assert isinstance(at_risk, Panels)
        intensity = target.exposure._replace(weight=on_device(rng.random(len(target.exposure.weight))))
        expected = jax.grad(lambda risk: at_risk.at(risk).weight @ intensity.weight)(risk)
        np.testing.assert_allclose(cumulative_intensities(at_risk, intensity, risk), expected, atol=1e-12)
