"""Formats other than delimited text, and codes for missing values."""

import datetime as dt
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import xarray as xr

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.data.tables import source

TRIAL = pd.DataFrame({"days": [5.5, 0, 30], "died": [1, 0, 1], "arm": ["b", "a", "b"], "age": [61, np.nan, 48]})
HEIGHTS = np.add.outer(10 * np.arange(12.0)[::-1], np.arange(12))  # North is up: 10 y + x in the cell at (x, y).
BOX, XY = [(0, 12), (0, 12)], [[0.5, 0.5], [3.2, 7.9], [11.9, 4.1]]


def heights_at_points(raster):
    data = unwrap(pp.Points(XY, BOX, raster=raster))
    return data.raster.covariates.design[data.raster.unit_at(np.divide(XY, 12)), 0].tolist(), data.raster.filled


def write_grid(path, driver, values):
    place = rasterio.Affine(1, 0, 0, 0, -1, 12)
    with rasterio.open(path, "w", driver, 12, 12, 1, dtype="float32", transform=place, nodata=-9999) as file:
        file.write(values.astype("float32"), 1)


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, cells in sheets:
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "old" else "visible"
        for cell in cells:
            sheet.append([cell])
    book.save(path)
    return path


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_stata])
def test_parquet_and_stata_are_known_by_their_content(write, tmp_path, monkeypatch):
    write(TRIAL, tmp_path / "trial")
    pd.testing.assert_frame_equal(pp.read_table(tmp_path / "trial", columns=list(TRIAL)), TRIAL, check_dtype=False)
    (tmp_path / "cut").write_bytes((tmp_path / "trial").read_bytes()[:-150])
    with pytest.raises(pp.DataError, match="cannot be read"):
        pp.read_table(tmp_path / "cut")


def test_a_small_file_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch):
    pd.DataFrame({"t": np.zeros(1_000_000)}).to_parquet(tmp_path / "zeros")
    monkeypatch.setattr(source, "LIMIT", 100_000)
    with pytest.raises(pp.DataError, match="limit"):
        pp.read_table(tmp_path / "zeros")


def test_a_sas_transport_file():
    def record(kind, tail="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{tail}  ".encode()

    stamp = "01JAN24:00:00:00"
    field = b"\0\1\0\0\0\x08\0\1" + b"ADT".ljust(48) + b"DATE".ljust(8) + bytes(76)
    rows = bytes(8) + b"\x42\x1f" + bytes(6) + b"." + bytes(7)  # In IBM's floats: 0, 31 and missing.
    parts = [
        record("LIBRARY"),
        f"{'SAS     SAS     SASLIB  9.4     Linux':64}{stamp}{stamp:80}".encode(),
        record("MEMBER", "000000000000000001600000000140"),
        record("DSCRPTR"),
        f"{'SAS     ADTTE   SASDATA 9.4     Linux':64}{stamp}{stamp:80}".encode(),
        record("NAMESTR", "000000000100000000000000000000"),
        field.ljust(160),
        record("OBS"),
        rows.ljust(80),
    ]
    dates = pp.read_table(io.BytesIO(b"".join(parts)))["ADT"]
    assert dates[:2].tolist() == [pd.Timestamp("1960-01-01"), pd.Timestamp("1960-02-01")] and pd.isna(dates[2])


@pytest.mark.parametrize("driver", ["GTiff", "AAIGrid"])
def test_grids_keep_north_up_and_their_own_code_for_no_data(driver, tmp_path):
    write_grid(tmp_path / "height.grid", driver, np.where(HEIGHTS == 119, -9999, HEIGHTS))
    table = pp.read_table(tmp_path / "height.grid")
    assert list(table) == ["x", "y", "height"]
    assert heights_at_points(table) == ([0, 73, 51], 1)


@pytest.mark.parametrize(("module", "extra"), [("rasterio", "raster"), ("pyarrow.parquet", "parquet")])
def test_a_missing_extra_says_how_to_install_it(module, extra, tmp_path, monkeypatch):
    write_grid(tmp_path / "raster", "GTiff", HEIGHTS)
    TRIAL.to_parquet(tmp_path / "parquet")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'pip install "\.\[{extra}\]"'):
        pp.read_table(tmp_path / extra)


def test_an_xarray_object_is_a_raster():
    centres = np.arange(12) + 0.5
    layer = xr.DataArray(HEIGHTS, {"y": centres[::-1], "x": centres}, name="height")
    assert heights_at_points(layer) == heights_at_points(layer.T.to_dataset()) == ([0, 73, 51], 0)
    with pytest.raises(pp.DataError, match="too large to fill"):
        pp.Points(XY, BOX, raster=layer.where(layer.x > 4))


def test_codes_are_missing_in_all_columns_or_in_one():
    text = "days,age\n999,61\n1200,999\n40,-3.4028235e+38\n"
    assert pp.read_table(io.StringIO(text), missing={"age": [999, -3.4e38]}).isna().sum().tolist() == [0, 2]
    with pytest.warns(UserWarning, match="999 in 'days' was taken as missing, though it lies among"):
        assert pp.read_table(io.StringIO(text), missing=999).isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize("code", [999, -9999, -3.4e38, -1, 99.9])
def test_a_code_among_covariates_is_pointed_out(code):
    weights = np.append(np.linspace(2.1, 4.7, 30), [code, code])
    with pytest.warns(UserWarning, match="in 'weight' looks like a code"):
        pp.Survival(np.arange(1, 33), np.ones(32), {"weight": weights})


def test_the_constructor_of_counts_has_the_commands_suspicions():
    days, counts = pd.date_range("2024-01-01", periods=57), np.random.default_rng(0).poisson(20, 56)
    with pytest.warns(UserWarning, match="totals so far"):
        pp.Events.from_counts(counts.cumsum(), days)
    with pytest.warns(UserWarning, match="Monday may hold the missing days"):
        pp.Events.from_counts(counts * np.tile([3, 1, 1, 1, 1, 0, 0], 8), days)
    with pytest.warns(UserWarning, match="look like months of a calendar"):
        pp.Events.from_counts(counts[:3], [202311, 202312, 202401, 202402])
    with pytest.warns(UserWarning, match="count twice"):
        pp.Events.from_counts(counts[:2], [0, 5, 10], exposure=pd.Series([80, 90], name="pyears"))
    assert pp.Events.from_counts(counts[:2], [0, 5, 10], person_time=[80, 90]).exposure.tolist() == [16, 18]


def test_a_formula_that_was_never_calculated_is_not_blank(tmp_path):
    table = pp.read_table(workbook(tmp_path / "book.xlsx", ("new", ["t", 1, "=A2+1", 3])))
    with pytest.raises(pp.DataError, match=r"row 1 .*FORMULA WITH NO VALUE"):
        pp.Events(table["t"])


def test_a_hidden_sheet_is_read_only_when_named(tmp_path):
    path = workbook(tmp_path / "book.xlsx", ("old", ["t", 9]), ("new", ["t", 1]))
    assert [pp.read_table(path, sheet=sheet)["t"].tolist() for sheet in (None, "old")] == [[1], [9]]


def test_hours_past_24_are_durations(tmp_path):
    lengths = [dt.timedelta(hours=hours) for hours in (6, 24, 36.5)]
    assert pp.read_table(workbook(tmp_path / "book.xlsx", ("new", ["t", *lengths])))["t"].tolist() == lengths
