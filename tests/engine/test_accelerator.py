"""What the engine does on an accelerator, tried on the CPU."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxpp as pp
from jaxpp.engine import calls, chains, schedule
from jaxpp.engine.devices import as_devices
from jaxpp.numerics import forms
from tests.checks import assert_mean
from tests.engine.test_checkpoint import interrupt_after
from tests.engine.toy import Constant

DATA = pp.Events(np.linspace(0.1, 3.9, 20), (0, 4))


def counts(posterior):
    return posterior.expected_count().draws


def test_a_default_fit_has_enough_chains_to_fill_it(as_on_an_accelerator):
    posterior = pp.fit(DATA, Constant())
    assert posterior.diagnostics["converged"] and posterior.diagnostics["num_chains"] == 1024
    assert_mean(counts(posterior), 23 / 1.2)


def test_but_no_more_than_there_is_storage_for(as_on_an_accelerator, monkeypatch):
    monkeypatch.setattr(schedule, "STORAGE_BUDGET", 1 << 21)  # A draw takes 68 bytes.
    assert counts(pp.fit(DATA, Constant(), num_samples=200)).shape == (128, 200)


def test_only_kept_draws_are_copied_back(as_on_an_accelerator, monkeypatch):
    copied, device_get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda arrays: copied.extend(arrays) or device_get(arrays))
    pp.fit(DATA, Constant(), num_chains=512, num_samples=16, thinning=3)
    assert sum(array.nbytes for array in copied) == 512 * 16 * 68


@pytest.mark.slow
def test_chains_take_turns_if_its_memory_is_short(as_on_an_accelerator, monkeypatch):
    roomy, sizes, measure = pp.fit(DATA, Constant()), [], calls.Calls.device_bytes
    monkeypatch.setattr(calls.Calls, "device_bytes", lambda self: sizes.append(measure(self)) or sizes[-1])
    monkeypatch.setattr(chains, "free_memory", lambda _: 4e6)
    np.testing.assert_allclose(counts(pp.fit(DATA, Constant())), counts(roomy), rtol=1e-5)
    assert sizes[0] > 4e6 > sizes[-1]
    monkeypatch.setattr(chains, "free_memory", lambda _: 100)
    with pytest.raises(MemoryError, match=r"Even one chain needs .* devices='cpu'"):
        pp.fit(DATA, Constant())


def test_draws_that_cannot_fit_are_refused_before_its_memory_is_measured(as_on_an_accelerator, monkeypatch):
    """Measuring compiles the loop."""
    monkeypatch.setattr(chains, "free_memory", lambda _: 80e9)
    monkeypatch.delattr(calls.Calls, "device_bytes")
    with pytest.raises(MemoryError, match=r"GB.*thinning"):
        pp.fit(DATA, Constant(), num_samples=10**10)


def test_a_study_gives_the_same_table():
    def run():
        metrics = {"error": pp.metrics.integrated_squared_error(15)}
        return pp.study(lambda seed: pp.simulate(15, (0, 1), seed=seed), {"a": Constant()}, metrics, repeats=40)

    with forms.only("accelerator"):
        table = run()
    np.testing.assert_allclose(table["error"], run()["error"], rtol=1e-3, atol=1e-5)


def test_auto_avoids_the_urn(form):
    sampler = type(pp.KernelMixture().prepare(DATA).sampling).__module__
    assert sampler.endswith({"cpu": "urn", "accelerator": "blocked"}[form])


@pytest.mark.parametrize(("began", "resumed"), [("cpu", "accelerator"), ("accelerator", "cpu")])
@pytest.mark.slow
def test_a_fit_resumes_on_another_kind_of_device(began, resumed, tmp_path, monkeypatch):
    with forms.only(began):
        whole = pp.fit(DATA, Constant())
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_after(3, patch)
            pp.fit(DATA, Constant(), checkpoint=tmp_path / "fit")
    with forms.only(resumed):
        np.testing.assert_allclose(counts(pp.fit(DATA, Constant(), checkpoint=tmp_path / "fit")), counts(whole), 1e-5)


def test_devices_are_chosen_by_kind():
    assert as_devices("cpu") == tuple(jax.local_devices(backend="cpu"))
    with jax.default_device("cpu"):
        assert as_devices(None) == as_devices("cpu") and forms.form_for() == "cpu"
    with pytest.raises(ValueError, match="no device of the kind 'abacus'"):
        pp.fit(DATA, Constant(), devices="abacus")


@pytest.mark.parametrize("model", [pp.GammaChain(1024), pp.KernelMixture(sampler="blocked")], ids=repr)
def test_no_loop_follows_the_size_of_the_problem_and_products_are_in_full_precision(model, as_on_an_accelerator):
    def loops(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "scan":
                yield equation.params["length"]
            if equation.primitive.name == "dot_general":
                assert equation.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2
            for inner in jaxprs_in_params(equation.params):
                yield from loops(inner)

    problem, key = model.prepare(pp.simulate(20_000, (0, 1))), jax.random.key(0)
    step = jax.make_jaxpr(model.step)(key, jax.eval_shape(model.init, key, problem), problem)
    assert max(loops(step.jaxpr), default=0) <= 16
