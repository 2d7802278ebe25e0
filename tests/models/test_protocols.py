"""What a model gets from the contract alone, with no edit elsewhere."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpp as pp
from jaxpp.cli.main import main
from jaxpp.models import registry
from jaxpp.models.protocols import Model
from jaxpp.models.step_functions import FixedBins, SavesFixedBins
from tests.checks import SMALLEST_P, assert_mean
from tests.engine.toy import Constant
from tests.models.scaled_rate import ScaledRate

DATA = pp.simulate(10, (0, 4), seed=1)


def test_a_new_model_gets_fits_queries_plots_and_checks():
    posterior, scales = pp.fit(DATA, ScaledRate()), np.linspace(0.01, 200, 20_000)
    weights = stats.invgamma.pdf(scales, 6, scale=50) * stats.nbinom.pmf(len(DATA), 4, 1 / (1 + scales))
    assert_mean(posterior.params["scale"].draws, np.average(scales, weights=weights))
    assert_mean(posterior.expected_count().draws, np.average((4 + len(DATA)) / (1 + 1 / scales), weights=weights))
    assert posterior.summary().index[0] == "scale"
    assert posterior.plot().has_data() and posterior.plot_diagnostics().axes
    assert posterior.check().p_value > 0.01
    few, many = pp.fit_many([pp.simulate(rate, (0, 4)) for rate in (2, 50)], ScaledRate())
    assert few.params["scale"].mean < posterior.params["scale"].mean < many.params["scale"].mean


@pytest.mark.slow
def test_a_new_model_gets_calibration():
    result = pp.calibrate(ScaledRate(), DATA, repeats=200)
    assert "scale" in result.p_values and result.p_values.min() > SMALLEST_P


def test_one_line_of_registration_gives_saving_and_the_command_line(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.MODELS, "halves", None)  # So that the entry goes again after the test.

    @registry.built_in("halves")
    @dataclass(frozen=True)
    class Halves(Model, SavesFixedBins):
        def prepare(self, data):
            counts, exposure = data.histogram([0, 0.5, 1])
            return FixedBins.between(np.array([0, 0.5, 1]), exposure), np.log(counts / exposure)

        def init(self, key, problem):
            return jnp.zeros(problem[0].observed.shape).at[:2].set(problem[1] + 0.1 * jax.random.normal(key, (2,)))

        def step(self, key, state, problem):
            return self.init(key, problem), {}

        def intensity(self, state, problem, x):
            return problem[0].at(state, x)

        def family(self, problem):
            return problem[0]

    monkeypatch.setattr("jaxpp.cli.cache.turn_on", lambda: None)
    pd.DataFrame({"time": DATA.times}).to_csv(tmp_path / "in.csv", index=False)
    assert (
        main(
            ["fit", str(tmp_path / "in.csv"), "--window", "0", "4", "--model", "halves", "--out", str(tmp_path / "out")]
        )
        == 0
    )
    loaded = pp.load(tmp_path / "out" / "fit.nc")
    assert loaded.model == Halves()
    np.testing.assert_array_equal(loaded.intensity([1, 3]).draws, pp.fit(DATA, Halves()).intensity([1, 3]).draws)


@dataclass(frozen=True)
class Flat(Constant):
    def prepare(self, data):
        return {"shape": 1.0 + len(data), "rate": 1.0}

    def parameters(self):
        raise AssertionError("A method of a user's model must not be taken for a part of the contract.")


def test_a_four_method_model_works_on_a_raster_with_marks():
    cells, people = {"x": [1, 3], "y": [1, 1], "soil": [0.0, 1.0]}, pd.DataFrame({"age": np.arange(40.0)})
    xy = np.random.default_rng(0).uniform((0, 0), (4, 2), (40, 2))
    data = pp.Points(xy, [(0, 4), (0, 2)], raster=cells, marks=people, population=people)
    with pytest.warns(UserWarning, match="take no account of the covariates 'soil', 'age'"):
        posterior = pp.fit(data, Flat(), num_samples=32)
    assert_mean(posterior.intensity([[1, 1], [3, 1]]).draws, 41 / 8)
    assert_mean(posterior.expected_count().draws, 41)
    assert posterior.coefficients.empty and "mean marks" not in repr(posterior.summary())
    assert len((new := posterior.simulate()).marks) == len(new)
    assert posterior.check().p_value > 0.01 and np.isfinite(posterior.log_score(new))
    with pytest.raises(ValueError, match="no covariates"):
        posterior.intensity([1, 1], {"soil": 1, "age": 3})


def test_a_four_method_model_works_on_subjects_with_covariates():
    time = np.random.default_rng(0).exponential(2, 50)
    data = pp.Survival(time, np.ones(50), {"age": np.arange(50) % 7})
    with pytest.warns(UserWarning, match="take no account of the covariates 'age'"):
        posterior = pp.fit(data, Constant())
    assert_mean(posterior.intensity(1).draws, 53 / (0.2 * time.max() + time.sum()))
    assert posterior.simulate().subjects == 50 and np.isfinite(posterior.log_score(data))
    assert posterior.check().p_value > 0.01


@dataclass(frozen=True)
class Walk:
    """Metropolis steps for the log of a constant rate under a flat prior. Untuned, they are far too short."""

    def prepare(self, data):
        return float(len(data))

    def init(self, key, problem):
        return {"log_rate": jnp.log(problem), "step_size": 1e-4}

    def step(self, key, state, problem):
        noise, uniform = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
        old, new = state["log_rate"], state["log_rate"] + state["step_size"] * noise
        accepted = jnp.log(uniform) < problem * (new - old) - jnp.exp(new) + jnp.exp(old)
        return state | {"log_rate": jnp.where(accepted, new, old)}, {"accepted": accepted}

    def intensity(self, state, problem, x):
        return jnp.full(x.shape, jnp.exp(state["log_rate"]))

    def parameters(self, state, problem):
        return {"log_rate": state["log_rate"]}

    def adapt(self, state, info, iteration):
        return state | {"step_size": state["step_size"] * jnp.exp((info["accepted"] - 0.44) / 10)}


def test_a_users_parameters_and_adapt_are_honoured():
    posterior = pp.fit(DATA, Walk())
    assert_mean(posterior.params["log_rate"].draws, special.digamma(len(DATA)))
    assert posterior.summary().index[0] == "log_rate" and 0.35 < posterior.diagnostics["accepted"] < 0.55
    assert pp.sample(jax.random.key(0), Walk(), 40.0, num_warmup=300)["step_size"][0] > 0.1


def test_methods_that_only_share_those_names_do_not_stop_a_fit():
    @dataclass(frozen=True)
    class Other(Constant):
        def parameters(self, first, second):
            return [first, second]

    with pytest.warns(UserWarning, match="`parameters` is not used, since calling it gave AttributeError"):
        assert not pp.fit(DATA, Other()).params
