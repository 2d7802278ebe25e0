import numpy as np
import pytest
from numpyro.distributions import Poisson

import jaxpp as pp
from tests.checks import Z, assert_mean
from tests.engine.toy import Constant, Ramp
from tests.mixture_reference import cases

SIZES = [12, 20, 31]


def events(size, seed=0, **options):
    return pp.Events(np.random.default_rng(seed).beta(2, 3, size) * 4, (0, 4), **options)


def points(size):
    return pp.Points(np.random.default_rng(size).beta(2, 3, (size, 2)) * 4, [(0, 4), (0, 4)])


def subjects(kind, size):
    rng = np.random.default_rng(size)
    who, time, event = np.arange(32) // 2, np.append(rng.uniform(0.2, 4, 31), 4), rng.permutation(32) < size
    if kind is pp.Survival:
        return pp.Survival(time, event, rng.normal(size=32))
    return kind(who, time, 1 * event, rng.normal(size=16)[who])


def assert_alike(first, second, places):
    estimates = [each.cumulative(places) for each in (first, second)]
    error = np.hypot(*(estimate.mcse for estimate in estimates))
    np.testing.assert_array_less(np.abs(estimates[0].mean - estimates[1].mean), Z * error + 1e-9)


MIXTURE = {"mass": 3, "scale": 2}
GAUSSIAN, FALLING = pp.kernels.Gaussian(0.7), pp.kernels.Decreasing()


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize(
    ("make", "model"),
    [
        (events, None),
        (events, pp.GammaProcess()),
        (events, pp.IndependentGamma(3)),
        (lambda size: pp.Events.from_counts([size, 3, 0, size // 2], np.arange(5)), pp.GammaChain()),
        *(
            pytest.param(*row, marks=pytest.mark.thorough)
            for row in [
                (points, pp.KernelMixture(GAUSSIAN, **MIXTURE)),
                (events, pp.GammaChain(8, sampler="gibbs")),
                (events, pp.IndependentGamma(Poisson(2.0), 1.0, 0.3, sampler="jump")),
                (lambda size: events(size, period=4), pp.LogGaussian(8, 1.0, 0.7)),
                (events, pp.VoronoiSteps(3, variance=0.05)),
                (events, pp.ShrinkageMixture(GAUSSIAN, mass=3, sampler="stick")),
                (lambda size: subjects(pp.Survival, size), pp.KernelMixture(FALLING, **MIXTURE, atoms=48)),
                (lambda size: subjects(pp.Recurrent, size), pp.KernelMixture(FALLING, **MIXTURE, atoms=48)),
                (lambda size: subjects(pp.Panel, size), pp.KernelMixture(FALLING, **MIXTURE)),
            ]
        ),
    ],
)
def test_every_model_and_type_of_data_matches_separate_fits(make, model):
    sets = [make(size) for size in SIZES]
    together = pp.fit_many(sets, model)
    assert [posterior.data for posterior in together] == sets
    for index in (0, 2):
        assert_alike(together[index], pp.fit(sets[index], model), [[1, 2], [4, 4]] if make is points else [1, 4])


@pytest.mark.slow
def test_many_sizes_compile_once_a_bucket(compilations):
    sets = [events(size, size) for size in np.linspace(100, 250, 40, dtype=int)]
    posteriors = pp.fit_many(sets)
    assert compilations.count("jit(advance)") <= 2
    counts = [posterior.expected_count() for posterior in posteriors[::13]]
    assert all(
        abs(count.mean - len(data)) < Z * count.mcse + 0.2 for count, data in zip(counts, sets[::13], strict=True)
    )


@pytest.mark.thorough
def test_a_list_of_models_is_a_sensitivity_analysis(compilations):
    case = cases()["plane gaussian"]
    posteriors = pp.fit_many(case.data, [case.model(scale=scale) for scale in (0.2, 1.5, 9)], thinning=4)
    assert compilations.count("jit(advance)") <= 1
    assert [float(posterior.params["scale"].mean) for posterior in posteriors] == [0.2, 1.5, 9]
    assert_mean(posteriors[1].intensity(case.targets).draws, case.exact()[:-1])
    assert np.all(np.diff([posterior.expected_count().mean for posterior in posteriors]) > 0.1)


def test_each_fit_has_its_own_draws_whatever_else_is_fitted():
    alone, beside = (
        pp.fit_many([events(9)] * 2, Constant()),
        pp.fit_many([events(9), *map(events, range(9, 40))], Constant()),
    )
    np.testing.assert_array_equal(alone[1].intensity(1).draws, beside[1].intensity(1).draws)
    assert not np.any(alone[0].intensity(1).draws == alone[1].intensity(1).draws)
    assert pp.fit_many([]) == []


def test_each_fit_stops_when_it_has_converged():
    fast, slow = pp.fit_many(events(9), [Ramp(), Ramp(0.97)])
    assert slow.diagnostics["converged"] and slow.diagnostics["num_samples"] > 4 * fast.diagnostics["num_samples"]
    with pytest.warns(pp.ConvergenceWarning, match=r"1 of 2 fits \(1\)"):
        pp.fit_many(events(9), [Ramp(), Ramp(0.97)], num_samples=256)


def test_errors_say_which_fit():
    with pytest.raises(TypeError, match="not list") as caught:
        pp.fit_many([events(3), [1, 2]])
    assert "fit 1 of 2" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="2 data sets and 3 models"):
        pp.fit_many([events(3)] * 2, [None] * 3)
    with pytest.raises(TypeError, match="a list of data sets"):
        pp.fit_many({"a": events(3)})


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        pp.GammaChain(8, sampler="gibbs"),
        pp.IndependentGamma(Poisson(2.0), 1.0, 0.3, sampler="jump"),
        pp.LogGaussian(8, 1.0, 0.7),
        *(pp.VoronoiSteps(3, variance=0.05, sampler=sampler) for sampler in ("auto", "published")),
        *(pp.KernelMixture(GAUSSIAN, **MIXTURE, sampler=sampler, atoms=32) for sampler in ("urn", "blocked", "stick")),
    ],
    ids=lambda model: type(model).__name__,
)
def test_thousands_of_short_chains_under_every_sampler(model):
    posterior = pp.fit(events(12), model, num_chains=1024, num_samples=8)
    assert posterior.diagnostics["converged"]
    if isinstance(model, pp.KernelMixture):  # Its prior expects few events. The exact mean is from tests/oracle.py.
        assert posterior.expected_count().mean == pytest.approx(8.8065, rel=0.03)
    else:
        assert posterior.expected_count().mean == pytest.approx(12, rel=0.25)
