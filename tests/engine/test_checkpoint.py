import functools
import json
import opcode
import os
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpyro.distributions import Exponential, Gamma, Uniform

import jaxpp as pp
from jaxpp.engine import calls, checkpoint, driver
from jaxpp.engine.identity import digest, identify
from jaxpp.numerics.trees import paths
from jaxpp.papers.mixture.setups.urn import UrnSetup
from jaxpp.papers.voronoi import capacity
from jaxpp.storage import checkpoints
from jaxpp.storage.migrations.corrected_defaults import posterior_changed
from tests.engine import interrupted
from tests.engine.toy import Constant, Ramp
from tests.mixture_reference import HOLED, XY

FORMAT_1, FORMAT_3 = (Path(__file__).parent / f"format_{number}" for number in (1, 3))
DATA = pp.Events(np.linspace(0, 4, 40), (0, 4))


def interrupt_after(count, monkeypatch):
    """Returns a list that grows by one for each compiled call."""
    made, advance = [], calls.make_call

    def counted(*arguments):
        if len(made) == count:
            made.append(None)
            raise KeyboardInterrupt
        made.append(None)
        return advance(*arguments)

    monkeypatch.setattr(calls, "make_call", counted)
    return made


def draws(posterior):
    return posterior.intensity([1, 3]).draws


@pytest.mark.parametrize(("model", "share"), [(Ramp(0.99, offset=5), 0.05), (Ramp(0.99, offset=5), 0.7), (None, 0.7)])
def test_an_interrupted_fit_resumes_with_the_same_draws(model, share, tmp_path, monkeypatch):
    whole = pp.fit(DATA, model)
    with monkeypatch.context() as patch:
        made = interrupt_after(None, patch)
        pp.fit(DATA, model, checkpoint=tmp_path / "other")
    total, path = len(made), tmp_path / "run" / "fit.npz"
    made = interrupt_after(int(share * total), monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        pp.fit(DATA, model, checkpoint=path)
    made.extend([None] * 10)
    before, resumed = len(made), pp.fit(DATA, model, checkpoint=path)
    np.testing.assert_array_equal(draws(resumed), draws(whole))
    assert share < 0.5 or len(made) - before < total
    before = len(made)
    assert pp.fit(DATA, model, checkpoint=path).diagnostics == resumed.diagnostics
    assert len(made) == before
    assert os.listdir(path.parent) == ["fit.npz"]


def test_many_fits_resume_too(tmp_path, monkeypatch, on_the_cpu):
    sets, path = [pp.Events(np.linspace(0, 4, size), (0, 4)) for size in range(5, 80)], tmp_path / "many"
    whole, made = pp.fit_many(sets, Constant()), interrupt_after(40, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        pp.fit_many(sets, Constant(), checkpoint=path)
    made.extend([None] * 10)
    np.testing.assert_array_equal(
        *([*map(draws, fits[::9])] for fits in (pp.fit_many(sets, Constant(), checkpoint=path), whole))
    )


@pytest.mark.thorough
def test_a_fit_that_grew_resumes_at_its_grown_size(tmp_path, monkeypatch):
    monkeypatch.setattr(UrnSetup, "first_slots", lambda *_, **__: 16)
    model = pp.KernelMixture(pp.kernels.Gaussian(0.1), mass=12, scale=1)
    first, again = (pp.fit(DATA, model, num_samples=64, checkpoint=tmp_path / "fit") for _ in range(2))
    assert again.diagnostics["capacity"] > 16
    np.testing.assert_array_equal(draws(first), draws(again))


@pytest.mark.thorough
def test_a_fit_that_is_interrupted_as_its_chains_get_more_room_resumes_with_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "for_posterior", lambda _: 8)
    fit = functools.partial(pp.fit, DATA, pp.VoronoiSteps(sampler="published"), num_chains=8, num_samples=4000)
    whole, admit = fit(), driver.Driver.runner_for

    def stop_once_grown(self, job, jobs):
        if job.stage.retries:
            raise KeyboardInterrupt
        return admit(self, job, jobs)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Driver, "runner_for", stop_once_grown)
        fit(checkpoint=tmp_path / "fit")
    np.testing.assert_array_equal(draws(fit(checkpoint=tmp_path / "fit")), draws(whole))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": pp.Events(DATA.times, (0, 5))}, "different data"),
        ({"model": Constant(1)}, "different model"),
        ({"seed": 1}, "different seed"),
        ({"num_samples": 100}, "different settings"),
    ],
)
def test_another_run_is_refused_and_the_file_kept(changes, message, tmp_path):
    arguments = {"data": DATA, "model": Constant(), "checkpoint": tmp_path / "fit"}
    pp.fit(**arguments)
    saved = arguments["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=message):
        pp.fit(**arguments | changes)
    assert arguments["checkpoint"].read_bytes() == saved


def test_foreign_damaged_and_newer_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT", checkpoints.FORMAT + 1)
        pp.fit(DATA, Constant(), checkpoint=path)
    for content, message in [
        (path.read_bytes(), "newer jaxpp"),
        (path.read_bytes()[:500], "damaged"),
        (b"my notes", "not a jaxpp"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            pp.fit(DATA, Constant(), checkpoint=path)
        assert path.read_bytes() == content


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    archive = checkpoints.Archive(tmp_path / "file", "fit", identify())
    archive.write([{"number": 1}], {})
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        archive.write([{"number": 2}], {})
    assert archive.read().content == [{"number": 1}] and os.listdir(tmp_path) == ["file"]


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning", "error:.*earlier jaxpp")
def test_files_of_format_1_still_open(tmp_path, monkeypatch):
    """`format_1` holds this fit, interrupted while it sampled, and this study after two repeats."""
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    settings, made = {"num_chains": 4, "num_samples": 200}, interrupt_after(None, monkeypatch)
    resumed = pp.fit(DATA, pp.GammaChain(4), checkpoint=tmp_path / "fit.npz", **settings)
    assert len(made) < 8 and resumed.expected_count().mean == pytest.approx(40, rel=0.05)
    table = pp.study(
        lambda _: DATA,
        {"exact": pp.GammaProcess()},
        {"mark": lambda _: 0},
        repeats=3,
        checkpoint=tmp_path / "study.npz",
    )
    assert table["mark"].tolist() == [1, 1, 0]


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning", "error:.*earlier jaxpp")
@pytest.mark.parametrize(
    "name",
    [
        name if name in ("own", "gibbs", "urn") else pytest.param(name, marks=pytest.mark.thorough)
        for name in interrupted.CASES
    ],
)
def test_format_1_keeps_its_draws_and_goes_on_from_its_states(name, tmp_path):
    """The file holds two draws a chain. Chains warm up a second time only if another sampler has taken over.

    That is so for `LogGaussian`, which used NUTS, and for the blocked mixture, which on smooth data has no labels now.
    """
    path = shutil.copy(FORMAT_1 / f"{name}.npz", tmp_path)
    posterior = pp.fit(*interrupted.CASES[name], checkpoint=path, **interrupted.SETTINGS)
    resumed, expected = interrupted.answers(posterior), json.loads((FORMAT_1 / f"{name}.json").read_text())
    warm_ups = 2 if name in ("log-gaussian", "blocked") else 1
    assert posterior.diagnostics["num_warmup"] == warm_ups * interrupted.SETTINGS["num_warmup"]
    assert set(resumed) == set(expected)
    for quantity, draws in resumed.items():
        assert draws.shape == np.shape(expected[quantity])
        np.testing.assert_allclose(draws[:, :2], np.array(expected[quantity])[:, :2], rtol=1e-5, atol=1e-6)
    gaps = np.abs(resumed["intensity"] / expected["intensity"] - 1)[:, 2].max(axis=1)
    # Samplers that still use their random numbers as they did follow the release's chains, but for rounding.
    assert gaps.min() < 0.01 or name not in ("own", "gibbs", "voronoi")
    assert os.listdir(tmp_path) == [f"{name}.npz"]


def test_a_finished_fit_of_format_1_opens_without_sampling(tmp_path, monkeypatch):
    """Only a run that has been judged has a verdict, which had fewer fields in that format."""
    path, made = shutil.copy(FORMAT_1 / "finished.npz", tmp_path), interrupt_after(None, monkeypatch)
    posterior = pp.fit(DATA, pp.GammaChain(4), num_chains=4, num_samples=400, checkpoint=path)
    assert not made and posterior.diagnostics["converged"]
    assert posterior.expected_count().mean == pytest.approx(40, rel=0.05)


def test_a_clustered_map_with_its_own_base_has_the_atoms_that_it_had_in_format_1():
    rng = np.random.default_rng(0)
    centres = rng.uniform(0.1, 0.9, (30, 2))
    data = pp.Points(centres[rng.integers(30, size=2100)] + 0.004 * rng.normal(size=(2100, 2)), [(0, 1), (0, 1)])
    model = pp.KernelMixture(pp.kernels.Gaussian(0.004), base=Uniform(np.zeros(2), np.ones(2)).to_event(1))
    problem = model.prepare(data)
    assert not posterior_changed(model, data) and problem.setup.atoms(problem.sampling) == 1032


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "model"),
    [pytest.param("mixture", pp.KernelMixture(atoms=16), marks=pytest.mark.thorough), ("chain", pp.GammaChain())],
)
def test_a_fit_whose_default_was_corrected_starts_again_and_keeps_the_old_file(name, model, tmp_path, on_the_cpu):
    path = Path(shutil.copy(FORMAT_1 / f"rounded-{name}.npz", tmp_path))
    time, settings = np.ceil(np.geomspace(0.3, 400, 60)), {"num_chains": 2, "num_warmup": 30, "num_samples": 8}
    data, old = pp.Survival(time, time < 300), path.read_bytes()
    with pytest.warns(UserWarning, match=rf"started again. The old file is kept as .*{path.name}\.old"):
        again = pp.fit(data, model, checkpoint=path, **settings)
    np.testing.assert_array_equal(draws(again), draws(pp.fit(data, model, **settings)))
    np.testing.assert_array_equal(draws(again), draws(pp.fit(data, model, checkpoint=path, **settings)))
    assert {file.name: file.read_bytes() == old for file in tmp_path.iterdir()} == {
        path.name: False,
        f"{path.name}.old": True,
    }


@pytest.mark.parametrize(
    ("data", "model", "changed"),
    [
        (DATA, pp.GammaChain(), False),
        (DATA, pp.KernelMixture(), True),
        (DATA, pp.KernelMixture(pp.kernels.Gaussian(0.5)), True),
        (DATA, pp.KernelMixture(base=Uniform(0.0, 4.0)), True),
        (pp.Events(DATA.times, period=4), pp.KernelMixture(), False),
        (pp.Events(np.linspace(0, 4, 600), (0, 4)), pp.LogGaussian(), True),
        (DATA, pp.KernelMixture(pp.kernels.Increasing()), False),
        (pp.Events(np.geomspace(1e-4, 1, 200), (0, 1)), pp.GammaChain(), True),
        (pp.Events(np.geomspace(1e-4, 1, 200), (0, 1)), pp.GammaChain(16), False),
        (pp.Events(np.arange(64) // 4, (0, 16)), pp.GammaChain(8), False),
        (pp.Events(np.arange(64) // 4, (0, 16)), pp.VoronoiSteps(), True),
    ],
)
def test_only_a_corrected_default_counts_as_another_posterior_whatever_the_defaults_are_now(
    data, model, changed, monkeypatch
):
    monkeypatch.setattr(type(model), "prepare", None)
    monkeypatch.setattr("jaxpp.models.binning.fine_count", None)
    assert posterior_changed(model, data) == changed


def test_a_fit_keeps_its_draws_if_its_samplers_state_has_changed(tmp_path, monkeypatch, on_the_cpu):
    arguments = {"num_chains": 4, "num_warmup": 64, "num_samples": 512, "checkpoint": tmp_path / "fit"}
    whole = pp.fit(DATA, Ramp(0.5, offset=5), **arguments | {"checkpoint": None})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(7, patch)
        patch.setattr(checkpoint, "paths", lambda tree: [path or "an old name" for path in paths(tree)])
        pp.fit(DATA, Ramp(0.5, offset=5), **arguments)
    resumed = pp.fit(DATA, Ramp(0.5, offset=5), **arguments)
    same = np.all(draws(resumed) == draws(whole), axis=(0, 2))
    assert same[:64].all() and not same[-64:].any()
    assert (resumed.diagnostics["num_warmup"], resumed.diagnostics["converged"]) == (128, True)


def test_digests_follow_values():
    def scaled(factor):
        return pp.KernelMixture(scale=lambda v: factor * v, mass=Gamma(2.0, 1.0))

    makers = [
        lambda: scaled(1),
        lambda: scaled(2),
        lambda: pp.GammaChain(smoothing=Exponential(1.0)),
        lambda: pp.GammaChain(smoothing=Exponential(2.0)),
        lambda: pp.Points(XY, HOLED),
        lambda: pp.Points(XY, HOLED.convex_hull),
        lambda: pp.Events(["2024-01-01", "2024-01-03"]),
        lambda: pp.Events(["2024-01-02", "2024-01-04"]),
        pp.datasets.veteran,
    ]
    used = [make() for make in makers]
    pp.KernelMixture(pp.kernels.Gaussian(1)).prepare(used[4])
    assert [digest(make()) for make in makers] == [*map(digest, used)]
    assert len({*map(digest, used)}) == len(used)


def test_a_default_run_that_was_padded_resumes_with_the_same_draws(tmp_path, monkeypatch):
    whole = pp.fit(DATA)
    interrupt_after(4, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        pp.fit(DATA, checkpoint=tmp_path / "fit.npz")
    np.testing.assert_array_equal(draws(pp.fit(DATA, checkpoint=tmp_path / "fit.npz")), draws(whole))


def test_a_default_run_that_was_not_padded_resumes_in_its_own_shapes(tmp_path, monkeypatch):
    """The release never padded a lone fit."""
    with monkeypatch.context() as as_released:
        as_released.setattr("jaxpp.engine.schedule._is_small", lambda *_: False)
        whole = pp.fit(DATA)
        interrupt_after(4, as_released)
        with pytest.raises(KeyboardInterrupt):
            pp.fit(DATA, checkpoint=tmp_path / "fit.npz")
    np.testing.assert_array_equal(draws(pp.fit(DATA, checkpoint=tmp_path / "fit.npz")), draws(whole))


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning", "ignore:The pattern may have finer")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=[pytest.mark.thorough] if name in ("map", "mixture") else [pytest.mark.slow] * ("smooth" in name),
        )
        for name in interrupted.FORMAT_3_CASES
    ],
)
def test_format_3_goes_on_under_the_prior_and_the_key_that_it_began_with(name, tmp_path):
    """The file holds two draws a chain. It is then written in today's format, which must remember both."""
    path, (data, model) = shutil.copy(FORMAT_3 / f"{name}.npz", tmp_path), interrupted.FORMAT_3_CASES[name]
    expected = json.loads((FORMAT_3 / f"{name}.json").read_text())
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            resumed = interrupted.answers(posterior := pp.fit(data, model, checkpoint=path, **interrupted.SETTINGS))
        assert any("default prior of that time" in str(each.message) for each in caught) == (len(data) < 10)
        assert set(resumed) == set(expected)
        for quantity, draws in resumed.items():
            np.testing.assert_allclose(draws[:, :2], np.array(expected[quantity])[:, :2], rtol=1e-5, atol=1e-6)
        # A sum of terms has new coordinates, so its chains warm up again. Of the others, rounding may send one chain
        # another way, but under another prior or key both would go. Voronoi steps have other moves than they had.
        is_sum = name in ("regression", "log-gaussian", "map")
        assert posterior.diagnostics["num_warmup"] == (1 + is_sum) * interrupted.SETTINGS["num_warmup"]
        moves_alike = not is_sum and "voronoi" not in name
        assert (
            not moves_alike or np.abs(resumed["intensity"] / expected["intensity"] - 1)[:, 2].max(axis=1).min() < 0.01
        )
    assert os.listdir(tmp_path) == [f"{name}.npz"]


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
def test_format_3_with_a_skewed_covariate_gives_its_draws_if_finished_and_else_starts_again(tmp_path):
    shutil.copytree(FORMAT_3, tmp_path, dirs_exist_ok=True)
    fit = functools.partial(pp.fit, interrupted.SKEWED, pp.GammaChain(4), **interrupted.SETTINGS)
    with pytest.warns(UserWarning, match="default prior of that time"):
        finished = interrupted.answers(fit(checkpoint=tmp_path / "skewed-finished.npz"))
    for quantity, expected in json.loads((FORMAT_3 / "skewed-finished.json").read_text()).items():
        np.testing.assert_allclose(finished[quantity], expected, rtol=1e-5, atol=1e-6)
    with pytest.warns(UserWarning, match="started again"):
        np.testing.assert_array_equal(draws(fit(checkpoint=tmp_path / "skewed.npz")), draws(fit()))


def test_any_damaged_byte_gives_the_same_draws_or_a_clear_error(tmp_path):
    settings = {"checkpoint": (path := tmp_path / "fit.npz"), "num_samples": 256, "num_chains": 4}
    expected, content = draws(pp.fit(DATA, Constant(), **settings)), path.read_bytes()
    for place in [*range(200), *range(len(content) - 400, len(content))][::3]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x41]) + content[place + 1 :])
        try:
            np.testing.assert_array_equal(draws(pp.fit(DATA, Constant(), **settings)), expected)
        except ValueError as error:
            assert "is damaged" in str(error)


def test_a_function_is_recognised_after_python_is_upgraded(tmp_path, monkeypatch):
    def run(scale):
        model = pp.KernelMixture(pp.kernels.Gaussian(0.5), mass=2, scale=scale)
        return identify(models=model)

    def scale(v):
        return 1 + v / 2

    path = tmp_path / "fit.npz"
    checkpoints.Archive(path, "fit", run(scale)).write([], {})
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    scale.__code__ = scale.__code__.replace(co_code=scale.__code__.co_code + bytes([opcode.opmap["NOP"], 0]))
    assert checkpoints.Archive(path, "fit", run(scale)).read().content == []
    with pytest.raises(ValueError, match="different models"):
        checkpoints.Archive(path, "fit", run(lambda v: 1 + v / 3)).read()
