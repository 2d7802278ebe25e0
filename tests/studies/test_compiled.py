"""Studies whose repeats run wholly in compiled code. `tests/exact` compares them with the general path."""

import concurrent.futures

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.studies import compiled, general, simulation
from tests.checks import Z

AT = np.array([0.5, 1.5, 3.5])
PROCESS = pp.PoissonProcess(lambda t: 20 + 15 * np.sin(2 * t), [(0, 2), (2.6, 4)], replicates=2)
METRICS = {"at": pp.metrics.bias(0, at=AT), "width": pp.metrics.band_width(at=AT), "held": pp.metrics.coverage()}


@pytest.fixture
def requests(monkeypatch):
    """Records the compiled calls, and refuses the general path."""
    made, make_call = [], compiled.make_call
    monkeypatch.setattr(compiled, "make_call", lambda *given: made.append(given[2]) or make_call(*given))
    monkeypatch.setattr(general, "Batch", None)
    return made


def chain(**options):
    return pp.study(PROCESS, {"chain": pp.GammaChain(12)}, METRICS, **{"repeats": 60} | options)


@pytest.fixture(scope="module")
def table():
    return chain()


def test_a_row_has_the_posterior_of_the_data_that_its_seed_gives(requests):
    model = pp.IndependentGamma(4, 2.0, 0.1)
    table = pp.study(PROCESS, {"bins": model}, METRICS | {"seconds": pp.metrics.seconds()}, repeats=20)
    assert requests and table["converged"].all() and table["error"].isna().all() and (table["seconds"] > 0).all()
    for row in table.itertuples():
        exact = pp.fit(PROCESS(row.seed), model).intensity(AT)
        np.testing.assert_array_less(np.abs(row.at - exact.mean), Z * exact.sd / 1536**0.5)
        # Each limit has an error of 2.7 sds over the root of the draws.
        np.testing.assert_array_less(np.abs(row.width - np.diff(exact.interval(), axis=0)[0]), Z * 0.11 * exact.sd)


def test_repeats_that_miss_the_criteria_run_on(table, requests):
    pd.testing.assert_frame_equal(chain(), table, check_exact=True)
    again = {repeat for each in requests if not each.is_start for repeat in each.repeats}
    assert table["converged"].all() and 0 < len(again) < 30
    fixed = chain(num_chains=4, num_samples=384)
    assert set(fixed["repeat"][~fixed["converged"]]) <= again  # Those that only just pass run on too, if they can.
    short = chain(num_chains=4, num_samples=48, repeats=4)
    assert not short["converged"].any() and short["warning"].str.contains("not converged after 48 steps").all()


def test_neither_the_cores_nor_the_batches_change_a_row(on_the_cpu, set_cores, tmp_path, monkeypatch):
    table = chain()
    set_cores(1)
    chain(repeats=21, checkpoint=tmp_path / "study")
    pd.testing.assert_frame_equal(chain(checkpoint=tmp_path / "study"), table, check_exact=True)
    monkeypatch.setattr(simulation, "_COMPILED_SENT_AT_ONCE", 13)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(chain(executor=pool, devices="cpu"), table, check_exact=True)


def test_what_compiled_code_cannot_settle_takes_the_general_path(monkeypatch):
    make_call = compiled.make_call

    def spoiling(*given):
        scored, paused = make_call(*given)
        return scored._replace(is_spoiled=given[2].repeats == 1), paused

    monkeypatch.setattr(compiled, "make_call", spoiling)
    model = pp.IndependentGamma(4, 2.0, 0.1)
    rows = list(pp.study(PROCESS, {"bins": model}, METRICS, repeats=3).itertuples())
    is_exact = [np.allclose(row.at, pp.fit(PROCESS(row.seed), model).intensity(AT).mean, rtol=1e-9) for row in rows]
    assert is_exact == [False, True, False]


def test_a_time_outside_the_window_is_an_error_and_not_its_nearest_bin():
    table = pp.study(PROCESS, {"bins": pp.IndependentGamma(4)}, {"late": pp.metrics.bias(at=5)}, repeats=2)
    assert table["late"].isna().all() and table["error"].str.contains("outside").all()


@pytest.mark.slow
def test_cells_that_run_out_of_room_are_reported():
    table = pp.study(PROCESS, {"steps": pp.VoronoiSteps(capacity=4)}, METRICS, repeats=2, num_samples=64)
    assert table["warning"].str.contains("capacity of 4 cells bound").all()
