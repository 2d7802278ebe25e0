import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import integrate, special, stats

import jaxpp as pp
from tests.checks import SMALLEST_P, Z, assert_mean

TIMES = np.array([1.0, 2.5, 2.5, 4, 7.25, 9, 11])
DATA = pp.Events(TIMES, (1, 11), replicates=3)
GAPPED = pp.Events(TIMES, [(1, 4), (7, 11)], replicates=3)


def close(expected):
    return pytest.approx(expected, rel=1e-8)


def density(t):
    return 1 + np.sin(t) ** 2


def scale(t):
    return 0.2 + 0.1 * t


def by_quad(function, low, high):
    """Integrate function(t, posterior scale) against the posterior shape of GAPPED under (density, scale)."""

    def term(t):
        return function(t, scale(t) / (1 + 3 * (not 4 < t < 7) * scale(t)))

    smooth = integrate.quad(lambda t: density(t) * term(t), low, high, points=[4, 7], epsabs=0, epsrel=1e-12)[0]
    return smooth + sum(term(t) for t in TIMES if low < t <= high or t == low == 1)


@pytest.fixture(scope="module")
def constant():
    return pp.fit(DATA, pp.GammaProcess(5, 0.5))


@pytest.fixture(scope="module")
def varying():
    return pp.fit(GAPPED, pp.GammaProcess(density, scale))


def test_a_constant_scale_gives_gamma_masses(constant):
    t, exact = [2.5, 6, 11], stats.gamma([3.75, 6.5, 12], scale=0.2)
    mass = constant.cumulative(t)
    np.testing.assert_allclose(
        [mass.mean, mass.sd, mass.median, *mass.interval(0.9)],
        [exact.mean(), exact.std(), exact.median(), *exact.interval(0.9)],
        rtol=1e-8,
    )
    assert not mass.mcse.any()
    assert stats.kstest(exact.cdf(mass.draws.reshape(-1, 3)), "uniform").pvalue.min() > SMALLEST_P
    assert constant.expected_count([(2.5, 4), (9, 11)]).mean == close(0.2 * (1.75 + 2))
    survival, at_six = constant.survival(6), stats.gamma(6.5, scale=0.2)
    assert [survival.mean, survival.sd**2] == close([1.2**-6.5, 1.4**-6.5 - 1.2**-13])
    assert survival.interval()[0] == close(np.exp(-at_six.ppf(0.975)))
    count, negative_binomial = constant.predict_count((1, 6)), stats.nbinom(6.5, 1 / 1.2)
    assert count.pmf(range(20)) == close(negative_binomial.pmf(range(20)))
    assert count.interval() == negative_binomial.interval(0.95)
    assert constant.process.factorial_moment(3, (1, 6)) == close(at_six.moment(3))


def test_a_varying_scale_matches_quadrature(varying):
    mass, process = varying.cumulative([3, 5, 11]), varying.process
    assert mass.mean == close([by_quad(lambda t, s: s, 1, end) for end in (3, 5, 11)])
    assert mass.sd**2 == close([by_quad(lambda t, s: s**2, 1, end) for end in (3, 5, 11)])
    assert_mean(mass.draws.reshape(40, 100, 3), mass.mean)
    assert process.covariance([(2, 8), (3, 10)])[0] == close([by_quad(lambda t, s: s**2, low, 8) for low in (2, 3)])
    assert process.laplace(np.sqrt, (2, 10)) == close(np.exp(-by_quad(lambda t, s: np.log1p(s * t**0.5), 2, 10)))
    assert process.moment(2, (1, 11)) == close(by_quad(lambda t, s: s * t**2, 1, 11))
    k1, k2, k3 = (by_quad(lambda t, s, j=j: s**j, 1, 11) for j in (1, 2, 3))
    assert process.factorial_moment(3, (1, 11)) == close(k1**3 + 3 * k1 * k2 + 2 * k3)
    empty = np.exp(-by_quad(lambda t, s: np.log1p(s), 1, 11))
    count = varying.predict_count((1, 11))
    assert count.pmf([0, 1]) == close([empty, empty * by_quad(lambda t, s: s / (1 + s), 1, 11)])
    assert count.pmf(range(200)) @ np.arange(200) == close(k1)


def test_a_scale_with_a_jump_gives_convolved_counts():
    posterior = pp.fit(DATA, pp.GammaProcess(5, lambda t: 2 if t < 5.123 else 0.1))
    k, parts = np.arange(40), [(4 + 4.123 / 2, 2 / 7), (3 + 5.877 / 2, 0.1 / 1.3)]
    assert posterior.expected_count().mean == close(sum(shape * size for shape, size in parts))
    expected = np.convolve(*(stats.nbinom.pmf(k, shape, 1 / (1 + size)) for shape, size in parts))[:40]
    np.testing.assert_allclose(posterior.predict_count().pmf(k), expected, atol=1e-10)


def test_sample_paths_have_the_right_joint_law(constant):
    paths = constant.process.sample_paths([3, 8, 11], size=20_000, seed=1)
    steps = np.diff(paths, prepend=0)
    assert stats.kstest(stats.gamma.cdf(steps, [4, 4.5, 3.5], scale=0.2), "uniform").pvalue.min() > SMALLEST_P
    assert np.abs(np.corrcoef(steps.T) - np.eye(3)).max() < Z / np.sqrt(20_000)


@pytest.mark.parametrize("model", [pp.GammaProcess(5, 0.5), pp.GammaProcess(density, scale)])
def test_updating_in_stages_equals_updating_at_once(model):
    first, second = pp.Events(TIMES[::2], (1, 11)), pp.Events(TIMES[1::2], (1, 11), replicates=2)
    staged, once, t = pp.fit(first, model).process.update(second), pp.fit(DATA, model), np.linspace(1.5, 11, 7)
    pd.testing.assert_frame_equal(staged.cumulative(t).to_frame(), once.cumulative(t).to_frame(), rtol=1e-10)
    assert (staged.data.replicates, len(staged.data)) == (3, 7)


def test_a_stage_may_cover_part_of_the_window():
    start = pp.fit(pp.Events([1], [(0, 2), (8, 10)]), pp.GammaProcess(5, 0.5))
    staged = start.process.update(pp.Events([3, 4], (2, 8)))
    assert (staged.data.window, staged.data.replicates) == ((0, 10), 1)
    assert staged.expected_count().mean == close(8 / 3)
    with pytest.raises(pp.DataError, match="outside the fitted window"):
        start.process.update(pp.Events([11], (9, 12)))


def test_the_convolution_matches_quadrature(constant):
    other = pp.fit(pp.Events([0.5, 1.5], (0, 2)), pp.GammaProcess(lambda t: t, 1.0))

    def theirs(u):
        return (np.clip(u, 0, 2) ** 2 / 2 + (u >= 0.5) + (u >= 1.5)) / 2

    for t in (0.5, 3.0, 8.3, 20):
        smooth = integrate.quad(
            lambda x, t=t: theirs(t - x), 1, 11, points=t - np.array([0, 0.5, 1.5, 2]), epsrel=1e-12
        )[0]
        expected = 0.2 * (theirs(t - TIMES).sum() + 0.5 * smooth)
        assert constant.process.convolution(other, t) == close(expected)
        assert other.process.convolution(constant, t) == close(expected)


def test_a_circle_counts_each_pass():
    posterior = pp.fit(pp.Events([0, 5, 29, 40], (0, 48), period=24), pp.GammaProcess(4, 1))
    mass = posterior.cumulative(30)  # Phases up to 6 twice, and the rest once.
    assert [mass.mean, mass.sd**2] == close([(2 * 4 + 4) / 3, (4 * 4 + 4) / 9])
    with pytest.raises(ValueError, match="one period"):
        posterior.process.wiener_band([30])


def test_a_box_in_three_dimensions():
    xyz = np.random.default_rng(0).uniform(0, [1, 2, 4], (50, 3))
    window, region = [(0, 1), (0, 2), (0, 4)], [(0, 0.5), (1, 2), (0, 3)]
    inside = xyz[(xyz[:, 0] <= 0.5) & (xyz[:, 1] > 1) & (xyz[:, 2] <= 3)]
    data = pp.Points(xyz, window, replicates=2)
    posterior, exact = pp.fit(data, pp.GammaProcess(8, 2)), stats.gamma(1.5 + len(inside), scale=0.4)
    assert posterior.expected_count(region).interval() == close(exact.interval(0.95))
    assert posterior.process.covariance([region, window])[0] == close([exact.var()] * 2)
    assert posterior.cumulative([[1, 2, 4], [1, 1, 4]]).mean == close([0.4 * 58, 0.4 * (4 + np.sum(xyz[:, 1] <= 1))])
    assert posterior.process.moment((1, 0, 2)) == close(0.4 * (xyz[:, 0] @ xyz[:, 2] ** 2 + 8 * 0.5 * 16 / 3))
    assert posterior.process.update(data).expected_count().mean == close(108 * 2 / 9)
    weighted = pp.fit(data, pp.GammaProcess(lambda x, y, z: y * z, lambda xyz: 1 + xyz[:, 0]))
    along_x = integrate.quad(lambda x: (1 + x) / (3 + 2 * x), 0, 0.5)[0]
    assert weighted.expected_count(region).mean == close(
        along_x * 1.5 * 4.5 + np.sum((1 + inside[:, 0]) / (3 + 2 * inside[:, 0]))
    )
    with pytest.raises(pp.DataError, match="overlap"):
        posterior.expected_count([region, window])


def test_ten_million_events():
    times = np.random.default_rng(0).uniform(1.7e9, 1.8e9, 10**7)
    data, end = pp.Events(times, (1.7e9, 1.8e9), replicates=10), 1.73e9
    posterior, exact = pp.fit(data, pp.GammaProcess(2, 1)), stats.gamma(0.6 + np.sum(times <= end), scale=1 / 11)
    mass = posterior.cumulative(end)
    assert [mass.mean, mass.sd, *mass.interval()] == close([exact.mean(), exact.std(), *exact.interval(0.95)])
    k = int(exact.mean())
    assert posterior.predict_count((1.7e9, end)).pmf(k) == close(stats.nbinom.pmf(k, exact.args[0], 11 / 12))
    weighted = pp.fit(data, pp.GammaProcess(2, lambda t: t / 1e9)).cumulative(end)
    smooth = integrate.quad(lambda t: 2e-8 * t / (1e9 + 10 * t), 1.7e9, end)[0]
    assert weighted.mean == close(smooth + np.sum((times / (1e9 + 10 * times))[times <= end]))


def test_the_wiener_band_has_the_known_width(constant):
    lower, upper = constant.process.wiener_band([3, 9])
    assert (upper - lower) / 2 == pytest.approx(2.241403 * constant.expected_count().sd, rel=1e-6)
    upper = constant.process.wiener_band(3, one_sided=True)[1]
    assert 2 * special.ndtr((constant.cumulative(3).mean - upper) / constant.expected_count().sd) == close(0.05)


@pytest.mark.thorough
def test_the_wiener_band_covers_the_truth():
    grid, covered = np.linspace(0, 1, 201), []
    for seed in range(2000):
        data = pp.simulate(lambda t: 2 + 6 * t**2, (0, 1), replicates=500, seed=seed)
        lower, upper = pp.fit(data, pp.GammaProcess(1, 1)).process.wiener_band(grid)
        covered.append(np.all((lower <= 2 * grid + 2 * grid**3) & (2 * grid + 2 * grid**3 <= upper)))
    assert 0.93 <= np.mean(covered) <= 0.97


@pytest.mark.parametrize(
    "data", [GAPPED, pp.Events(TIMES, (1, 11), period=4), pp.Points([[1, 1], [2, 2]], [(0, 3), (0, 2)])], ids=repr
)
def test_simulated_counts_follow_the_predictive(data):
    posterior = pp.fit(data, pp.GammaProcess(3, 0.8))
    counts, mass = np.array([len(posterior.simulate(seed)) for seed in range(600)]), posterior.expected_count()
    assert_mean(counts[:, None], data.replicates * mass.mean)
    assert_mean(
        (counts[:, None] - data.replicates * mass.mean) ** 2,
        data.replicates * mass.mean + (data.replicates * mass.sd) ** 2,
    )


@pytest.mark.parametrize(
    "data",
    [pp.Events([], (0, 1)), pp.Events([0, 0.2], [(0, 0.2), (0.9, 1)]), pp.Points([], [(0, 1), (0, 1)])],
    ids=repr,
)
@pytest.mark.parametrize("model", [pp.GammaProcess(), pp.GammaProcess(0.001, 1)])
def test_awkward_data_gives_finite_answers(data, model):
    posterior = pp.fit(data, model)
    assert np.isfinite(posterior.summary().to_numpy()).all()
    assert np.isfinite([*posterior.predict_count().interval(), *posterior.expected_count().band()]).all()
    assert posterior.plot().get_ylabel()
    plt.close("all")


def test_defaults_follow_the_data_and_not_its_unit():
    dates = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(TIMES, "D")
    by_number, by_date = (pp.fit(pp.Events(times), pp.GammaProcess()) for times in (TIMES, dates))
    assert by_number.expected_count().mean == close(7.6 / (1 + 0.6 / 800))
    assert pp.fit(pp.datasets.coal(), pp.GammaProcess()).expected_count().mean == close(191)
    assert by_date.cumulative(dates).mean == close(by_number.cumulative(TIMES).mean)
    assert pickle.loads(pickle.dumps(by_date)).expected_count().sd == by_date.expected_count().sd


def test_the_pure_layer_draws_the_measure():
    model, keys = pp.GammaProcess(5, 0.5), jax.random.split(jax.random.key(0), 2000)
    states, _ = jax.jit(jax.vmap(model.step, (0, None, None)))(keys, None, model.prepare(DATA))
    assert stats.kstest(np.exp(states).sum(axis=1), stats.gamma(12, scale=0.2).cdf).pvalue > SMALLEST_P


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda fit: fit.intensity(3), "cumulative"),
        (lambda fit: fit.density(3), "cumulative"),
        (lambda fit: fit.log_score(DATA), "needs an intensity"),
        (lambda _: pp.GammaProcess(-1), "shape must be"),
        (lambda _: pp.GammaProcess(scale=dist.Exponential(1.0)), "cannot learn"),
        (lambda _: pp.fit(DATA, pp.GammaProcess(scale=lambda t: 5 - t)), "scale must be finite and not negative"),
        (lambda _: pp.fit(pp.Events.from_counts([1], [0, 1]), pp.GammaProcess()), "needs event times"),
    ],
)
def test_errors_say_what_to_do(constant, act, message):
    with pytest.raises(ValueError, match=message):
        act(constant)
