import functools
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.engine import calls, chains, loop, schedule
from jaxpp.engine.devices import Placement
from jaxpp.engine.settings import Settings
from tests.checks import Z, assert_mean, assert_same_posterior
from tests.engine.toy import Ramp

DATA = pp.Events(np.linspace(10, 14, 40), replicates=2)
short = pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")


def ends(posterior):
    return posterior.intensity(posterior.data.window[1]).draws


def test_a_users_model_gets_the_whole_interface():
    posterior, total = pp.fit(DATA, Ramp()), 20 * np.exp(0.005)
    assert_mean(posterior.intensity([11, 14]).draws, total / 4 * np.array([0.5, 2]))
    assert_mean(posterior.cumulative([12, 14]).draws, total * np.array([0.25, 1]))
    assert posterior.diagnostics["rose"] == pytest.approx(0.5, abs=Z * 0.5 / np.sqrt(ends(posterior).size))
    assert posterior.density(14).mean == pytest.approx(0.5)
    assert len(posterior.summary()) == 17
    assert len(posterior.simulate(0)) > 0
    assert posterior.plot().lines


def test_a_users_state_may_hold_a_key():
    class Keyed(Ramp):
        def init(self, key, problem):
            return super().init(key, problem), key

        def step(self, key, state, problem):
            return (super().step(key, state[0], problem)[0], key), None

        def intensity(self, state, problem, x):
            return super().intensity(state[0], problem, x)

    np.testing.assert_array_equal(ends(pp.fit(DATA, Keyed())), ends(pp.fit(DATA, Ramp())))


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(coal_fit, set_cores):
    for cores, seed in ((1, 0), (2, jax.random.key(0)), (2, jax.random.PRNGKey(0))):
        set_cores(cores)
        np.testing.assert_array_equal(ends(pp.fit(coal_fit.data, num_samples=128, seed=seed)), ends(coal_fit))
    assert not np.any(ends(pp.fit(coal_fit.data, num_samples=128, seed=2**32)) == ends(coal_fit))


@short
@pytest.mark.parametrize("count", [1, 3, 67])
def test_any_number_of_chains_differ(count):
    draws = ends(pp.fit(DATA, Ramp(), num_chains=count, num_samples=10))
    assert draws.shape == (count, 10)
    assert len(np.unique(draws, axis=0)) == count


@short
def test_thinning_keeps_every_nth_step():
    every, third = (ends(pp.fit(DATA, Ramp(0.9), num_samples=600 // n, thinning=n)) for n in (1, 3))
    np.testing.assert_array_equal(third, every[:, 2::3])


def test_every_core_gets_work(monkeypatch, set_cores):
    barrier, waited, advance = threading.Barrier(4, timeout=60), set(), calls.make_call

    def meet(*arguments):
        if threading.current_thread() is not threading.main_thread() and len(waited) < 4:
            waited.add(threading.get_ident())
            barrier.wait()
        return advance(*arguments)

    set_cores(4)
    monkeypatch.setattr(calls, "make_call", meet)
    pp.fit(DATA, Ramp())
    assert len(waited) == 4


@pytest.mark.parametrize("count", [4, 64])
@pytest.mark.slow
def test_a_slow_sampler_runs_until_it_has_converged(count):
    posterior = pp.fit(DATA, Ramp(0.98, offset=50), num_chains=count)
    summary = posterior.summary()
    assert summary.rhat.max() <= 1.01
    assert summary.ess.min() >= 400
    assert_mean(np.log(ends(posterior)), np.log(10))


def test_many_short_chains_pass_by_nested_rhat():
    draws = ends(posterior := pp.fit(DATA, Ramp(0.9), num_chains=2048))
    assert posterior.diagnostics["converged"]
    assert draws.shape[1] <= 32
    assert np.sqrt(draws.var() / draws.var(axis=1).mean()) > 1.1  # Plain R-hat would go on for a long time.


@pytest.mark.thorough
def test_a_stuck_sampler_warns_at_the_cap(monkeypatch):
    monkeypatch.setattr(schedule, "MOST_STEPS", 2048)
    with pytest.warns(pp.ConvergenceWarning, match="after 2,048 steps.*R-hat"):
        posterior = pp.fit(DATA, Ramp(0.999999, offset=1))
    assert "NOT converged" in repr(posterior.summary())


def test_a_short_fixed_run_warns():
    with pytest.warns(pp.ConvergenceWarning, match="Raise num_samples"):
        pp.fit(DATA, Ramp(), num_chains=4, num_samples=20)


def test_a_long_run_thins_to_its_budget(monkeypatch):
    monkeypatch.setattr(schedule, "STORAGE_BUDGET", 1 << 19)
    posterior = pp.fit(DATA, Ramp(0.995), num_warmup=2000)
    facts = posterior.diagnostics
    assert facts["thinning"] > 1
    assert ends(posterior).size * 17 * 4 <= 1 << 19
    whole = pp.fit(DATA, Ramp(0.995), num_warmup=2000, num_samples=facts["num_samples"], thinning=facts["thinning"])
    np.testing.assert_array_equal(ends(posterior), ends(whole))


def test_draws_that_cannot_fit_are_refused_before_anything_compiles(compilations):
    for settings in ({"num_samples": 10**10}, {"num_chains": 10**10}):
        with pytest.raises(MemoryError, match=r"GB.*thinning"):
            pp.fit(DATA, Ramp(0.123), **settings)
    with pytest.raises(MemoryError, match=r"500 fits of .* GB.*jaxpp.study"):
        pp.fit_many([DATA] * 500, Ramp(0.123), num_samples=10**7)
    assert not compilations


def test_progress_shows_when_asked(capsys):
    pp.fit(DATA, Ramp())
    assert capsys.readouterr().err == ""
    pp.fit(DATA, Ramp(), progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "settings",
    [
        {"num_chains": 0},
        {"num_warmup": -1},
        {"num_samples": 1.5},
        {"thinning": 0},
        {"seed": "x"},
        {"seed": -1},
        {"dtype": "int32"},
        {"dtype": "x"},
        {"devices": 99},
        {"devices": "abacus"},
    ],
)
def test_bad_settings_are_named(settings, compilations):
    with pytest.raises(ValueError, match=next(iter(settings))):
        pp.fit(DATA, **settings)
    assert not compilations


@pytest.mark.parametrize(
    ("data", "model", "message"),
    [([1, 2], None, "Events"), (DATA, pp.GammaChain, "instance"), (DATA, "chain", "lacks prepare")],
)
def test_wrong_types_are_named(data, model, message):
    with pytest.raises(TypeError, match=message):
        pp.fit(data, model)


@pytest.mark.thorough
def test_a_loop_over_data_sets_compiles_a_few_times(compilations):
    jax.clear_caches()
    rng = np.random.default_rng(0)
    for size in np.linspace(100, 200, 20, dtype=int):
        pp.fit(pp.Events(rng.beta(2, 3, size) * size))
    assert compilations.count("jit(advance)") == 1  # Short fits of up to 288 bins are padded to one size.
    assert len(compilations) <= 8


def test_compiled_code_is_dropped_before_memory_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for used, count, expected in ((70, 9, 0), (80, 9, 0), (80, 11, 1)):
        monkeypatch.setattr("jaxpp.engine.programs._memory_maps", lambda used=used: (used, 100))
        pp.fit(DATA, Ramp(), num_chains=count)
        assert len(cleared) == expected


@pytest.mark.slow
def test_default_fits_of_any_size_share_two_loops(compilations):
    for events in (191, 400, 1000, 3000):
        posterior = pp.fit(pp.Events(np.random.default_rng(0).random(events), (0, 1)))
        assert abs(posterior.expected_count().mean - events) < 0.2 * events**0.5
    assert compilations.count("jit(advance)") <= 2


def test_a_default_fit_does_not_import_numpyro():
    program = "import sys, jaxpp as pp; pp.fit(pp.datasets.coal()); sys.exit('numpyro' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_new_hyperparameter_values_do_not_compile(compilations, on_the_cpu):
    pp.fit(DATA, pp.GammaChain(10, 5.0, (1, 1)))
    compilations.clear()
    pp.fit(DATA, pp.GammaChain(13, 9.0, (2, 3)), num_warmup=7, num_samples=100, thinning=2, seed=5)
    assert not compilations


@pytest.mark.parametrize(
    "model",
    [
        pp.GammaChain(),
        pp.GammaChain(sampler="gibbs"),
        pp.IndependentGamma(sampler="jump"),
        pp.LogGaussian(),
        pp.VoronoiSteps(),
        pp.VoronoiSteps(sampler="published"),
        *(pp.KernelMixture(sampler=sampler) for sampler in ("urn", "blocked", "stick")),
    ],
    ids=repr,
)
@pytest.mark.parametrize(("period", "many"), [(None, True), (3, False)])
@pytest.mark.slow
def test_the_loop_lowers_for_cuda(model, period, many):
    """With `many`, it is the loop over several data sets."""
    data, settings = pp.Events(np.linspace(0, 10, 300), period=period), Settings(num_chains=2, many=many)
    job = schedule.Job(model, model.prepare(data), np.ones(16), np.zeros(2, np.uint32), settings)
    calls = chains.Chains(job, Placement.choose(1), 1).calls
    assert (calls.groups > 1) == many
    export = jax.export.export(jax.jit(functools.partial(loop.advance, model, None)), platforms=["cuda"])
    exported = export(*calls.arguments()[2:])
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert "custom_call" not in exported.mlir_module()


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]
    ).stdout


def test_importing_changes_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxpp
assert before == dict(jax.config.values)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend has started.
print(jax.device_count("cpu"), [name for name in ("matplotlib", "numpyro", "xarray") if name in sys.modules])
"""
    assert python(code).strip() == "3 []"


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.thorough
def test_ten_million_events_fit_in_a_gigabyte():
    code = """
import jaxpp as pp, numpy as np, re
posterior = pp.fit(pp.Events(np.random.default_rng(0).beta(2, 2, 10**7), (0, 1)))
posterior.summary()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    assert int(python(code)) * 1024 < 1e9


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.thorough
def test_thousands_of_chains_fit_in_two_gigabytes():
    code = """
import jaxpp as pp, re
posterior = pp.fit(pp.datasets.coal(), num_chains=4096, num_samples=200)
assert posterior.diagnostics["converged"] and posterior.intensity(1900).draws.shape == (4096, 200)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    assert int(python(code)) * 1024 < 2e9


@pytest.mark.thorough
def test_devices_share_the_work_and_change_no_draw():
    code = """
import jax, numpy as np, warnings
jax.config.update("jax_num_cpu_devices", 3)
import jaxpp as pp
from jaxpp.engine import calls
from tests.engine.toy import Ramp
warnings.simplefilter("ignore")
used, advance = set(), calls.make_call
def spy(*arguments):
    result = advance(*arguments)
    used.update(shard.device.id for shard in result[1].watched.addressable_shards)
    return result
calls.make_call = spy
def ends(posteriors):
    return np.array([each.intensity(1).draws for each in posteriors])
sets = [pp.Events(np.linspace(0, 1, size), (0, 1)) for size in range(5, 19)]
for run in (lambda **rest: [pp.fit(sets[0], Ramp(0.5), **rest)], lambda **rest: pp.fit_many(sets, Ramp(0.5), **rest)):
    for count in (7, 100):
        draws = {}
        for name, devices in {"all": None, "two": 2, "last": jax.devices()[2:]}.items():
            used.clear()
            draws[name] = ends(run(num_chains=count, num_samples=20, devices=devices))
            assert used == {"all": {0, 1, 2}, "two": {0, 1}, "last": {2}}[name]
        used.clear()
        with jax.default_device(jax.devices()[1]):
            run(num_chains=count, num_samples=20)
        assert used == {1}
        assert draws["all"].shape[1:] == (count, 20)
        np.testing.assert_allclose([draws["all"], draws["two"]], [draws["last"]] * 2, rtol=1e-5)
assert pp.fit(pp.datasets.coal(), num_chains=64).diagnostics["converged"]
print("done")
"""
    assert python(code).strip() == "done"


@pytest.mark.parametrize("wave", [0, 0.5])
@pytest.mark.thorough
def test_ten_million_events_agree_with_float64(wave):
    edges = np.linspace(0, 1, 1025)
    counts = np.random.default_rng(0).poisson(1e7 / 1024 * (1 + wave * np.sin(9 * edges[1:])))
    fits = [
        pp.fit(pp.Events.from_counts(counts, edges), dtype=dtype, seed=seed)
        for seed, dtype in enumerate((None, "float64"))
    ]
    at = np.linspace(0, 1, 16)
    assert_same_posterior(
        *(np.log(np.dstack([fit.intensity(at).draws, fit.params["smoothing"].draws])) for fit in fits)
    )
