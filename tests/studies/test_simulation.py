import concurrent.futures
import gc
import os
import signal
import subprocess
import sys
import threading
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpp as pp
from tests.checks import Z
from tests.engine.toy import Constant, Ramp

MODELS = {"sampled": Constant(), "exact": pp.IndependentGamma(1, 3.0, 0.2)}
METRICS = {"ise": pp.metrics.integrated_squared_error(15), "coverage": pp.metrics.coverage(15, 0.5)}


def simulate(seed):
    return pp.simulate(15, (0, 1), seed=seed)


def run(simulate=simulate, **options):
    return pp.study(simulate, MODELS, METRICS, **{"repeats": 70} | options)


@pytest.fixture(scope="module")
def table():
    return run()


def test_a_row_for_each_repeat_and_model(table):
    assert list(table.columns) == ["repeat", "model", "seed", "ise", "coverage", "converged", "warning", "error"]
    assert table[["repeat", "model"]].values.tolist() == [[repeat, name] for repeat in range(70) for name in MODELS]
    assert table["converged"].all() and table[["warning", "error"]].isna().all(axis=None)
    exact, sampled = (table[table["model"] == name] for name in ("exact", "sampled"))
    shapes = 3 + np.array([len(simulate(seed)) for seed in exact["seed"]])
    np.testing.assert_allclose(exact["ise"], (shapes / 1.2 - 15) ** 2, atol=1e-9)
    assert np.all(
        np.abs(np.sqrt(sampled["ise"].values) - np.sqrt(exact["ise"].values)) < Z * np.sqrt(shapes / 1536) / 1.2
    )
    np.testing.assert_array_equal(exact["coverage"], np.abs(stats.gamma.cdf(15 * 1.2, shapes) - 0.5) < 0.25)
    assert not set(run(repeats=5, seed=1)["seed"]) & set(table["seed"])


def test_the_metrics_on_a_known_posterior():
    posterior = pp.fit(pp.Events([1, 2, 3], [(0, 4), (6, 8)]), pp.IndependentGamma(1, 2.0, 4.0))
    lower, upper = stats.gamma(5, scale=0.1).interval(0.9)
    assert pp.metrics.band_width(0.9)(posterior) == pytest.approx(upper - lower)
    assert pp.metrics.integrated_squared_error(lambda t: t)(posterior) == pytest.approx(
        (3.5**3 + 0.5**3 + 7.5**3 - 5.5**3) / 3, rel=1e-4
    )
    assert pp.metrics.coverage(lambda t: t / 4, 0.9)(posterior) == pytest.approx(4 * (upper - lower) / 6, abs=0.003)
    assert [pp.metrics.coverage(truth, simultaneous=True)(posterior) for truth in (0.5, lambda t: t / 4)] == [1, 0]


def test_whatever_fails_is_a_row_that_says_so(table):
    seeds = table["seed"].unique()

    def faulty(seed):
        return 1 / 0 if seed == seeds[1] else "no data" if seed == seeds[2] else simulate(seed)

    class Broken(Ramp):
        def step(self, key, state, problem):
            raise RuntimeError("cannot step")

    models = {"good": Constant(), "slow": Ramp(0.97), "broken": Broken()}
    metrics = {"bins": lambda posterior: posterior.params["bins"].mean, "events": lambda posterior: len(posterior.data)}
    rows = pp.study(faulty, models, metrics, repeats=4, num_samples=256).set_index(["model", "repeat"])
    assert len(rows) == 12
    assert rows.loc["good", "error"].str.extract(r"(\w+Error)")[0].tolist() == [
        "KeyError",
        "ZeroDivisionError",
        "TypeError",
        "KeyError",
    ]
    assert (
        rows.loc["good", "events"].notna().tolist()
        == rows.loc["good", "converged"].tolist()
        == [True, False, False, True]
    )
    assert not rows.loc[("slow", 0), "converged"] and "not converged" in rows.loc[("slow", 0), "warning"]
    assert rows.loc[("broken", 3), "error"] == "RuntimeError: cannot step"


@pytest.mark.parametrize("tangled", [False, True])
@pytest.mark.slow
def test_posteriors_do_not_pile_up(tangled):
    """A tangled posterior refers to itself, so that only Python's collector can free it. That is switched off here."""
    seen = weakref.WeakSet()

    def alive(posterior):
        seen.add(posterior)
        cycle = [posterior]
        cycle.append(cycle if tangled else None)
        return len(seen)

    gc.disable()
    try:
        counts = pp.study(simulate, {"a": Constant()}, {"alive": alive}, repeats=400)
    finally:
        gc.enable()
    assert counts["alive"].max() <= 128


@pytest.mark.parametrize("window", [(0, 2), [(0, 0.7), (1.1, 2)]])
def test_ready_metrics_give_many_fits_at_once_what_each_would_get(window):
    def truth(t):
        return 30 + 10 * t

    ready = {
        "error": pp.metrics.integrated_squared_error(truth),
        "loss": pp.metrics.kullback_leibler(truth),
        "coverage": pp.metrics.coverage(truth, 0.5),
        "width": pp.metrics.band_width(),
        "band": pp.metrics.band_width(simultaneous=True),
    }
    alone = {f"{name} alone": lambda posterior, metric=metric: metric(posterior) for name, metric in ready.items()}
    metrics = ready | alone | {"wrong": pp.metrics.coverage(-1)}
    rows = pp.study(lambda seed: pp.simulate(truth, window, seed=seed), {"a": pp.GammaChain(8)}, metrics, repeats=12)
    np.testing.assert_allclose(rows[list(ready)], rows[list(alone)], rtol=1e-5)
    assert rows[list(ready)].notna().all(axis=None) and rows["fit_error"].str.contains("'wrong', DataError").all()


def test_the_cores_change_no_row_and_the_users_functions_stay_in_their_thread(table, set_cores):
    threads = set()

    def watched(seed):
        threads.add(threading.get_ident())
        return simulate(seed)

    for count in (1, 4):
        set_cores(count)
        pd.testing.assert_frame_equal(run(watched), table, check_exact=True)
    assert threads == {threading.get_ident()}


def test_threads_give_the_same_table(table):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(run(executor=pool), table, check_exact=True)


def test_ctrl_c_leaves_a_checkpoint_that_resumes_and_extends(table, tmp_path):
    seeds, called = table["seed"].unique(), []

    def interrupted(seed):
        if seed == seeds[40]:
            raise KeyboardInterrupt
        return simulate(seed)

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, repeats=50, checkpoint=tmp_path / "study")
    resumed = run(lambda seed: called.append(seed) or simulate(seed), checkpoint=tmp_path / "study")
    pd.testing.assert_frame_equal(resumed, table, check_exact=True)
    assert called == [seeds[0], *seeds[32:]]
    with pytest.raises(ValueError, match="different seed"):
        run(seed=1, checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="different data"):
        run(lambda seed: simulate(seed + 1), checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="different models"):
        pp.study(simulate, MODELS | {"exact": pp.GammaProcess()}, METRICS, repeats=2, checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="of a study, not of a fit"):
        pp.fit(simulate(0), checkpoint=tmp_path / "study")


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGKILL")
@pytest.mark.thorough
def test_a_killed_study_resumes(table, tmp_path):
    code = f"""
import os, signal
from tests.studies.test_simulation import run, simulate
def fatal(seed):
    return os.kill(os.getpid(), signal.SIGKILL) if seed == {table["seed"].max()} else simulate(seed)
run(fatal, checkpoint={str(tmp_path / "study")!r})
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    called = []
    resumed = run(lambda seed: called.append(seed) or simulate(seed), checkpoint=tmp_path / "study")
    pd.testing.assert_frame_equal(resumed, table, check_exact=True)
    assert len(called) < 40


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGKILL")
@pytest.mark.thorough
def test_dask_gives_the_same_table_though_a_worker_is_killed(table, tmp_path, monkeypatch):
    distributed, last, flag = pytest.importorskip("distributed"), table["seed"].unique()[40], str(tmp_path / "killed")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))

    def fatal_once(seed):
        if seed == last and not os.path.exists(flag):
            Path(flag).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return pp.simulate(15, (0, 1), seed=seed)

    def whole_study(**options):
        """One model runs in compiled code, and the competitor kills the first worker that calls it."""
        models = {"bins": pp.IndependentGamma(4), "flat": lambda data: fatal_once(last) and (lambda t: len(data))}
        metrics = {"along": pp.metrics.bias(at=[0.2, 0.7]), "held": pp.metrics.coverage()}
        design = {"intensity": {"ramp": lambda t: 50 * t, "flat": 30}}
        return pp.study(pp.PoissonProcess(1, (0, 1)), models, metrics, design=design, repeats=40, **options)

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        pd.testing.assert_frame_equal(run(fatal_once, executor=client.get_executor()), table, check_exact=True)
        expected = whole_study()
        os.remove(flag)
        pd.testing.assert_frame_equal(whole_study(executor=client.get_executor()), expected, check_exact=True)
    assert os.path.exists(flag)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": [Constant()]}, "models must be a dict"),
        ({"models": {}}, "models is empty"),
        ({"models": {"a": pp.GammaChain}}, "instance"),
        ({"metrics": {"model": len}}, "cannot be named 'model'"),
        ({"metrics": {"a": 3}}, "must be a function"),
        ({"simulate": simulate(0)}, "simulate must be a function"),
        ({"repeats": 0}, "repeats must be"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pp.study(**{"simulate": simulate, "models": MODELS, "metrics": METRICS, "repeats": 2} | changes)


def test_a_metric_may_be_named_error():
    table = pp.study(
        lambda seed: pp.simulate(9, (0, 1), seed=seed), {"one": pp.GammaProcess()}, {"error": len}, repeats=1
    )
    assert table["error"].isna().all() and "In the metric 'error'" in table["fit_error"][0]
