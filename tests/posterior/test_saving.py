"""Saving must not hurt: not on a full disk, beside other programs, after a kill, or on Windows."""

import contextlib
import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import dateutil.tz
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.storage import staging

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits, permissions or signals")
FIT = "import jaxpp as pp; fit = pp.fit(pp.datasets.coal(), pp.IndependentGamma(4))\n"


@pytest.fixture(scope="module")
def fit():
    return pp.fit(pp.datasets.coal(), pp.IndependentGamma(4))


def python(code, folder):
    environment = os.environ | {"PYTHONPATH": str(Path(pp.__file__).parents[1]), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)


@posix
def test_too_little_room_is_an_error_and_the_fit_can_be_saved_later(tmp_path):
    code = """
import resource
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for room in (4096, 8192, 16384, 32768, most):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
    try:
        fit.save("fit.nc")
    except OSError as error:
        print(error)
"""
    run = python(FIT + code, tmp_path)
    assert (run.returncode, run.stdout.count("fit.nc cannot be written")) == (0, 4)
    assert os.listdir(tmp_path) == ["fit.nc"] and len(pp.load(tmp_path / "fit.nc").data) == 191


@posix
def test_what_a_killed_save_left_is_removed_by_the_next(fit, tmp_path):
    python(FIT + "import os; os.replace = lambda *_: os.kill(os.getpid(), 9); fit.save('fit.nc')", tmp_path)
    assert len(os.listdir(tmp_path)) == 1 and not (tmp_path / "fit.nc").exists()
    fit.save(tmp_path / "fit.nc")
    assert os.listdir(tmp_path) == ["fit.nc"]


@posix
def test_saving_over_a_private_file_keeps_it_private(fit, tmp_path):
    (path := tmp_path / "fit.nc").touch(0o600)
    fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@posix
def test_a_fit_that_another_program_has_locked_opens(fit, tmp_path):
    import fcntl

    fit.save(path := tmp_path / "fit.nc")
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # as HDF5 does for a file that is open for writing
        assert len(pp.load(path).data) == 191


def test_a_move_that_a_virus_scanner_holds_up_is_tried_again(fit, tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 2, os.replace

    def after_refusals(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", after_refusals)
    fit.save(tmp_path / "fit.nc")
    assert os.listdir(tmp_path) == ["fit.nc"]


def test_no_private_folder_is_made(fit, tmp_path, monkeypatch):
    """On Windows, `mkdtemp` retries without end where it is forbidden, and hands on an owner-only ACL."""
    monkeypatch.setattr("tempfile.mkdtemp", lambda *_, **__: pytest.fail("mkdtemp was called"))
    fit.save(tmp_path / "fit.nc")
    (plain := tmp_path / "plain").touch()
    assert (tmp_path / "fit.nc").stat().st_mode == plain.stat().st_mode


def test_a_save_in_progress_is_not_taken_for_abandoned(fit, tmp_path):
    with contextlib.suppress(KeyboardInterrupt), staging.staged(tmp_path / "slow") as aside:
        fit.save(tmp_path / "fit.nc")
        assert aside.exists()
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["fit.nc"]


@pytest.mark.parametrize(
    "zone", [dateutil.tz.gettz("Europe/Berlin"), dateutil.tz.tzoffset(None, 3600), dateutil.tz.UTC]
)
def test_times_zoned_by_dateutil_are_saved(zone, tmp_path):
    times = pd.date_range("2024-03-29 08:10", periods=9, freq="11h", tz=zone)
    pp.fit(pp.Events(times), pp.IndependentGamma(2)).save(tmp_path / "fit.nc")
    assert [time.isoformat() for time in pp.load(tmp_path / "fit.nc").data.times] == [
        *map(pd.Timestamp.isoformat, times)
    ]


@posix
def test_the_computers_own_zone_has_no_name_but_is_saved(tmp_path):
    code = """
import os, time; os.environ["TZ"] = "Europe/Berlin"; time.tzset()
import dateutil.tz, pandas as pd, jaxpp as pp
times = pd.date_range("2024-03-29 08:10", periods=9, freq="11h", tz=dateutil.tz.tzlocal())
pp.fit(pp.Events(times), pp.IndependentGamma(2)).save("fit.nc")
"""
    assert not python(code, tmp_path).returncode
    assert pp.load(tmp_path / "fit.nc").data.times[-1].isoformat() == "2024-04-02T01:10:00+02:00"
