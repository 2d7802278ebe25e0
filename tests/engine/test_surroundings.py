"""What the engine takes from the machine and from JAX's mode."""

import logging
import os
import re
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp import machine
from jaxpp.engine import driver
from tests.engine.test_checkpoint import DATA, draws, interrupt_after
from tests.engine.toy import Constant, Ramp


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/jobs/7", {"jobs/memory.max": "1000000", "jobs/7/memory.max": "max", "jobs/7/cpu.max": "250000 100000"}),
        (
            "4:memory:/outside\n3:cpu,cpuacct:/outside",
            {"memory/memory.limit_in_bytes": "1000000", "cpu/cpu.cfs_quota_us": "250", "cpu/cpu.cfs_period_us": "100"},
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits_count(own, files, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.core_count() == 64 and machine.memory_size() > 1e8
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.core_count(), machine.memory_size()) == (3, 1e6)


def test_memory_is_known_without_sysconf(monkeypatch):
    expected = machine.memory_size()
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert machine.memory_size() == expected < np.inf


def test_the_memory_guard_allows_for_a_checkpoints_copy(tmp_path, monkeypatch):
    settings = {"num_chains": 8, "num_samples": 1000}
    monkeypatch.setattr(
        driver, "memory_size", lambda: 2 * 8 * 1000 * 17 * 4
    )  # A draw is a level and 16 watched points.
    assert pp.fit(DATA, Constant(), **settings).diagnostics["converged"]
    with pytest.raises(MemoryError, match="Lower num_samples"):
        pp.fit(DATA, Constant(), checkpoint=tmp_path / "fit", **settings)


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
def test_a_mixture_gives_the_same_draws_on_any_number_of_cores(set_cores):
    found, model = [], pp.KernelMixture(pp.kernels.Gaussian(0.5), atoms=32)
    for count in (1, 3, 16):
        set_cores(count)
        found.append(draws(pp.fit(DATA, model, num_chains=8, num_samples=32)))
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)


@pytest.mark.parametrize("model", [pp.GammaChain(), pp.VoronoiSteps()], ids=lambda model: type(model).__name__)
@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
@pytest.mark.thorough
def test_samplers_that_split_by_the_cores_give_the_same_draws(model, set_cores):
    data, found = pp.simulate(lambda t: 300 * (2 + np.sin(3 * t)), (0, 4)), []
    for count in (2, 8):
        set_cores(count)
        found.append(draws(pp.fit(data, model, num_samples=64)))
    np.testing.assert_array_equal(*found)


def test_the_documented_dask_worker_gets_most_of_the_memory():
    from distributed import system, worker_memory

    manual = (Path(__file__).parents[2] / "docs" / "how-to" / "many-chains.md").read_text(encoding="utf-8")
    found = re.search(r"dask worker .*--memory-limit (\S+)", manual)
    limit = worker_memory.parse_memory_limit(found[1] if found else "auto", 1, 64, logger=logging.getLogger())
    assert limit > system.MEMORY_LIMIT / 2


def test_workers_run_in_the_callers_mode():
    """A new thread, like a spawned process, does not inherit the mode."""
    metrics = {"bytes": lambda posterior: posterior._view.draws.sample.draws.dtype.itemsize}
    with jax.enable_x64(True), ThreadPoolExecutor(1) as pool:
        table = pp.study(lambda _: DATA, {"constant": Constant()}, metrics, repeats=1, executor=pool)
    assert table["bytes"].tolist() == [8]


@pytest.mark.parametrize("began_wide", [False, True])
def test_a_checkpoint_resumes_in_the_precision_that_it_began_in(began_wide, tmp_path, monkeypatch):
    arguments = {"data": DATA, "model": Ramp(0.5), "num_chains": 4, "num_samples": 1000}
    with jax.enable_x64(began_wide):
        whole = draws(pp.fit(**arguments))
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_after(10, patch)
            pp.fit(**arguments, checkpoint=tmp_path / "fit")
    with jax.enable_x64(not began_wide), pytest.warns(UserWarning, match=f"began in float{64 if began_wide else 32}"):
        np.testing.assert_array_equal(draws(pp.fit(**arguments, checkpoint=tmp_path / "fit")), whole)


def test_no_wait_for_a_thread_is_endless(set_cores, monkeypatch):
    """On Windows, Ctrl-C cannot interrupt a wait that has no timeout."""
    timeouts, wait = [], threading.Condition.wait

    def recorded(condition, timeout=None):
        callers = [Path(frame.filename).name for frame in traceback.extract_stack()]
        if threading.current_thread() is threading.main_thread() and "_base.py" in callers:
            timeouts.append(timeout)
        return wait(condition, timeout)

    set_cores(2)
    monkeypatch.setattr(threading.Condition, "wait", recorded)
    pp.fit(pp.datasets.coal(), num_chains=64, num_samples=128)
    assert timeouts and None not in timeouts


def test_what_cannot_be_fitted_is_refused_before_it_compiles(compilations, monkeypatch):
    rng = np.random.default_rng(0)
    times, events = rng.exponential(size=18_000), np.ones(18_000)
    with pytest.raises(pp.DataError, match="group its 18,000 levels"):
        pp.Survival(times, events, {"id": pd.Categorical(range(18_000))})
    with pytest.raises(ValueError, match="at most 16,384 bins"):
        pp.fit(pp.datasets.coal(), pp.LogGaussian(bins=20_000))
    monkeypatch.setattr("jaxpp.machine.memory_size", lambda: 5e8)
    with pytest.raises(MemoryError, match="2,000 bins and so many subjects"):
        pp.fit(pp.Survival(times, events, {"age": rng.random(18_000)}), pp.GammaChain(2000, frailty=True))
    assert not any("advance" in name for name in compilations)


def test_a_step_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("jaxpp.engine.chains.memory_size", lambda: 1e5)
    with pytest.raises(MemoryError, match="Even one chain needs"):
        pp.fit(pp.datasets.veteran(), pp.LogGaussian())


def test_only_the_size_of_a_run_decides_how_it_is_compiled(compilations):
    default = pp.fit(pp.datasets.coal())
    compilations.clear()
    named = pp.fit(pp.datasets.coal(), num_chains=default.diagnostics["num_chains"])
    assert not compilations
    np.testing.assert_array_equal(named.intensity(1900).draws, default.intensity(1900).draws)
