import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpyro.distributions import Exponential, Gamma

import jaxpp as pp
from jaxpp.engine import checkpoint, loop
from jaxpp.engine.identity import digest
from jaxpp.models.mixture import sizes
from tests.engine.toy import Constant, Ramp
from tests.mixture_reference import HOLED, XY

DATA = pp.Events(np.linspace(0, 4, 40), (0, 4))


def interrupt_after(calls, monkeypatch):
    """Returns a list that grows by one for each compiled call."""
    made, advance = [], loop.advance

    def counted(*arguments):
        if len(made) == calls:
            made.append(None)
            raise KeyboardInterrupt
        made.append(None)
        return advance(*arguments)

    monkeypatch.setattr(loop, "advance", counted)
    return made


def draws(posterior):
    return posterior.intensity([1, 3]).draws


@pytest.mark.parametrize(("model", "share"), [(Ramp(0.99, offset=5), 0.05), (Ramp(0.99, offset=5), 0.7), (None, 0.6)])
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


def test_many_fits_resume_too(tmp_path, monkeypatch):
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
    monkeypatch.setattr(sizes, "first_slots", lambda *_, **__: 16)
    model = pp.KernelMixture(pp.kernels.Gaussian(0.1), mass=12, scale=1)
    first, again = (pp.fit(DATA, model, num_samples=64, checkpoint=tmp_path / "fit") for _ in range(2))
    assert again.diagnostics["capacity"] > 16
    np.testing.assert_array_equal(draws(first), draws(again))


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
        patch.setattr(checkpoint, "FORMAT", checkpoint.FORMAT + 1)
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
    archive = checkpoint.Archive(tmp_path / "file", "fit", {})
    archive.write("first", {})
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        archive.write("second", {})
    assert archive.read()[0] == "first" and os.listdir(tmp_path) == ["file"]


@pytest.mark.filterwarnings("ignore:.*checkpoint of an earlier jaxpp")
def test_files_of_format_1_still_open(tmp_path, monkeypatch):
    """`format_1` holds this fit, interrupted while it sampled, and this study after two repeats."""
    shutil.copytree(Path(__file__).parent / "format_1", tmp_path, dirs_exist_ok=True)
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


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "model", "answer"),
    [
        ("mixture", pp.KernelMixture(atoms=16), [0.04812006, 0.8718077, 3.457584]),
        ("chain", pp.GammaChain(), [0.05249954, 0.7920435, 3.320356]),
    ],
)
def test_format_1_keeps_the_defaults_that_its_chains_ran_under(name, model, answer, tmp_path):
    """The files hold these fits, finished. The answers came from the release that wrote them."""
    path = shutil.copy(Path(__file__).parent / "format_1" / f"rounded-{name}.npz", tmp_path)
    time, settings = np.ceil(np.geomspace(0.3, 400, 60)), {"num_chains": 2, "num_warmup": 30, "num_samples": 8}
    for _ in range(2):
        with pytest.warns(UserWarning, match="checkpoint of an earlier jaxpp"):
            resumed = pp.fit(pp.Survival(time, time < 300), model, checkpoint=path, **settings)
        np.testing.assert_allclose(resumed.cumulative([1, 20, 350]).mean, answer, rtol=1e-5)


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
