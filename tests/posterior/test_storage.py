import dataclasses
import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import distributions as dist

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.interop.arviz import label
from jaxpp.storage import netcdf
from jaxpp.storage.codec import Encoder, decode
from jaxpp.storage.fits import FORMAT
from jaxpp.storage.records import write_data
from tests.posterior import saved

KEPT = sorted(saved.FOLDER.glob("format_*/*.nc"))
EXAMPLE = saved.FOLDER / "format_1" / "gamma-chain.nc"
pytestmark = pytest.mark.filterwarnings("ignore:.*dominated by a few draws")


def assert_same(found, expected, rtol):
    assert found | {"numbers": list(found["numbers"])} == expected | {"numbers": list(expected["numbers"])}
    for name, values in expected["numbers"].items():
        np.testing.assert_allclose(found["numbers"][name], values, rtol=rtol, atol=rtol * 1e-3, err_msg=name)


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_kept_files_answer_as_their_fits_did_and_save_again(path, tmp_path):
    posterior = pp.load(path)
    assert_same(found := saved.answers(posterior), json.loads(path.with_suffix(".json").read_text()), 1e-6)
    posterior.save(tmp_path / "again.nc")
    assert_same(saved.answers(pp.load(tmp_path / "again.nc")), found, 0)


@pytest.mark.parametrize(
    "name", ["additive-events", "gamma-chain", "gamma-chain-frailty", "log-gaussian-map", "kernel-mixture-panel"]
)
def test_the_units_log_likelihoods_add_up_to_the_score(name):
    posterior = pp.load(saved.FOLDER / "format_3" / f"{name}.nc")
    terms = posterior.log_likelihood()
    assert np.log(np.exp(terms.sum(axis=2)).mean()) == pytest.approx(posterior.log_score(posterior.data), rel=1e-5)
    np.testing.assert_array_equal(*posterior.to_arviz().log_likelihood.data_vars.values(), terms)


def test_every_model_and_type_of_data_has_a_kept_file():
    for version in range(1, FORMAT + 1):
        expected = set(saved.CASES) - set(saved.SINCE_FORMAT_2 if version < 2 else ())
        expected -= set(saved.SINCE_FORMAT_3 if version < 3 else ())
        assert {path.stem for path in KEPT if path.parent.name == f"format_{version}"} == expected
    cases = [case() for case in saved.CASES.values()]
    public = {getattr(pp, name) for name in pp.__all__ if hasattr(getattr(pp, name), "prepare")}
    assert {type(model) for _, model in cases} == public
    for data in (data for data, _ in cases if not isinstance(data, pp.Counts)):  # Their rows give all the rest.
        contents = unwrap(data)
        held = {each.name for each in dataclasses.fields(contents) if each.name != "causes" or contents.causes}
        assert held == set(write_data(contents)) - {"type"}


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("independent-gamma", "gamma-process") else pytest.param(name, marks=pytest.mark.thorough)
        for name in saved.CASES
    ],
)
def test_a_fresh_fit_answers_alike_after_loading(name, tmp_path):
    (before := saved.fitted(name)).save(tmp_path / "new" / "fit.nc")
    after = pp.load(tmp_path / "new" / "fit.nc")
    assert_same(saved.answers(after), saved.answers(before), 1e-12)
    assert (repr(after), after.diagnostics, len(after.simulate(3))) == (
        repr(before),
        before.diagnostics,
        len(before.simulate(3)),
    )
    np.testing.assert_allclose(after.expected_count().draws, before.expected_count().draws, rtol=1e-12)
    assert after.check().p_value == before.check().p_value
    assert after.plot().get_xlabel() == before.plot().get_xlabel()


def test_an_updated_gamma_process_keeps_its_pooled_exposure(tmp_path):
    before = pp.fit(saved.LINE, pp.GammaProcess()).process.update(pp.Events([1.5], (1, 2)))
    before.save(tmp_path / "fit.nc")
    assert pp.load(tmp_path / "fit.nc").expected_count((0, 3)).mean == before.expected_count((0, 3)).mean


def test_xarray_and_arviz_open_the_draws(coal_fit, tmp_path):
    import arviz

    coal_fit.save(path := tmp_path / "fit.nc")
    expected = coal_fit.params["smoothing"].draws
    with xr.open_datatree(path) as tree:
        assert tree.attrs["format_version"] == FORMAT
        np.testing.assert_array_equal(tree["jaxpp"]["fit.parameters.smoothing"], expected)
        np.testing.assert_array_equal(tree["posterior"]["smoothing"], expected)
    np.testing.assert_array_equal(arviz.from_netcdf(str(path)).posterior["smoothing"], expected)
    np.testing.assert_array_equal(pp.load(path).intensity(1900).draws, coal_fit.intensity(1900).draws)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Gamma(2, 0.1),
        lambda: dist.InverseGamma(0.5, 0.5),
        lambda: dist.Normal(0, 2).expand([3]).to_event(1),
        lambda: dist.MultivariateNormal(np.ones(2), np.array([[2, 1], [1, 3.0]])),
        lambda: dist.TransformedDistribution(
            dist.Beta(2, 3), dist.transforms.AffineTransform(1, 4, dist.constraints.unit_interval)
        ),
        lambda: dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([0, 2.0]))),
    ],
)
def test_priors_come_back(make):
    prior = make()
    again = decode(json.loads(json.dumps(Encoder().encode(prior))), {})
    place = np.full(prior.shape(), 1.7)
    assert type(again) is type(prior)
    np.testing.assert_allclose(again.log_prob(place), prior.log_prob(place), rtol=1e-6)


def test_frames_of_every_kind_of_column_come_back():
    size, encoder = 300, Encoder()
    columns = {"text": ["é", "b", None] * 100, "flag": np.arange(size) % 2 == 0, "bands": pd.cut(np.arange(size), 3)}
    frame = pd.DataFrame(columns | {"day": pd.date_range("2020-01-01", periods=size), "x": np.arange(size) / 7})
    pd.testing.assert_frame_equal(decode(json.loads(json.dumps(encoder.encode(frame))), encoder.arrays), frame)


def test_a_file_can_construct_nothing_but_distributions():
    with pytest.raises(TypeError, match="not one of NumPyro's"):
        decode(
            {
                "is": "numpyro",
                "name": "distributions.biject_to",
                "arguments": {"is": "mapping", "keys": [], "values": []},
            },
            {},
        )


def test_a_loaded_model_says_that_its_function_is_gone():
    posterior = pp.load(saved.FOLDER / "format_1" / "voronoi-steps.nc")
    with pytest.raises(RuntimeError, match="was not saved"):
        posterior.model.prepare(posterior.data)


def test_a_fit_that_needs_code_refuses_and_leaves_the_earlier_file(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Mine(pp.IndependentGamma):
        pass

    class Own(dist.Poisson):
        pass

    (path := tmp_path / "fit.nc").write_text("earlier")
    for model, reason in [
        (pp.GammaProcess(lambda t: 1 + t), "function that you gave"),
        (Mine(2), "code of your model Mine"),
        (pp.IndependentGamma(Own(2.0)), "holds a Own"),
    ]:
        with pytest.raises(ValueError, match=f"cannot be saved.*{reason}"):
            pp.fit(saved.LINE, model).save(path)
    posterior = pp.load(saved.FOLDER / "format_1" / "kernel-mixture.nc")
    object.__setattr__(posterior.model, "kernel", object())
    with pytest.raises(ValueError, match="code of your kernel"):
        posterior.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_failure_while_writing_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(netcdf, "_write_group", fail)
    (tmp_path / "fit.nc").write_text("earlier")
    with pytest.raises(OSError, match="No space"):
        pp.load(EXAMPLE).save(tmp_path / "fit.nc")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_wrong_files_get_clear_errors(tmp_path):
    path, whole = tmp_path / "fit.nc", EXAMPLE.read_bytes()
    for content, message in [
        *((whole[:size], "damaged or truncated") for size in (0, 5, 600, len(whole) // 2, len(whole) - 1)),
        (whole.replace(b"Europe/Berlin", b"Europe/London"), "damaged or truncated"),
        (b"time\n1\n2\n", "not a saved jaxpp fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            pp.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a saved jaxpp fit"):
        pp.load(path)
    shutil.copy(EXAMPLE, path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT + 1
    with pytest.raises(ValueError, match=rf"format version {FORMAT + 1}.*newer jaxpp"):
        pp.load(path)


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_xarray_reads_back_every_kind_of_label(unit, tmp_path):
    draws, steps = np.arange(12.0).reshape(2, 2, 3), np.arange(3).astype(f"m8[{unit}]")
    indices = {
        "dated": pd.DatetimeIndex(np.datetime64("2020-03-01", unit) + steps, name="when").tz_localize("Europe/Paris"),
        "timed": pd.TimedeltaIndex(steps, name="elapsed"),
        "named": pd.Index(["âge", "arm[b]", ""], name="covariate"),
        "placed": pd.MultiIndex.from_arrays([[0.1, 0.2, 0.3], [1.0, 2, 3]], names=["x", "y"]),
        "bare": None,
    }
    labelled = label({name: (draws, index) for name, index in indices.items()} | {"flag": (draws[..., 0] > 3, None)})
    netcdf.write(tmp_path / "fit.nc", netcdf.Stored(2, "{}", {"empty": np.zeros((0, 2))}), labelled)
    with xr.open_datatree(tmp_path / "fit.nc", decode_timedelta=True) as tree:
        xr.testing.assert_identical(tree["posterior"].to_dataset(), xr.Dataset(*labelled))
    assert netcdf.read(tmp_path / "fit.nc", 2).arrays["empty"].shape == (0, 2)
