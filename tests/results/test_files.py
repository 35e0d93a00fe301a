import errno
import json
import math
import os
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

from gpuicwf.errors import InputError, RunError
from gpuicwf.results.formats.result_file import check_writable
from gpuicwf.results.result import Result, load

each_format = pytest.mark.parametrize("suffix", [".nc", ".json", ".csv"])
META = {"task": "evolve", "backend": "numpy", "job": {"title": 'H₂, "driven"\n# twice'}, "rank": None}


def result_of(arrays, meta=META):
    data = {name: values for name, (_, values) in arrays.items()}
    return Result(data, {name: axes.split() for name, (axes, _) in arrays.items()}, meta)


def evolution():
    """The content of the files in tests/data, which must never change."""
    arrays = {
        "time": ("time", np.array([0, 0.1, 1 / 3])),
        "R.x": ("R.x", np.array([-1.0, 1.0])),
        "R.y": ("R.y", np.array([2.0, 3.0])),
        "μ": ("time", np.array([-0.0, 5e-324, 1e300])),
        "autocorrelation": ("time", np.array([1, 0.5 - 1j / 3, 1j])),
        "density_R": ("time R.x R.y", np.arange(12).reshape(3, 2, 2) / 7),
        "population": ("time surface", np.arange(6).reshape(3, 2) / 9),
    }
    return result_of(arrays)


RESULTS = {
    "evolution": evolution(),
    "no coordinate": result_of({"energy": ("state", [-1.5]), "R": ("state", [2.0])}),
    "not finite": result_of(
        {"a": ("n", [math.nan, -math.inf, 0.1]), "b": ("m", [complex(-0.0, math.inf)])},
        {"error_estimate": {"a": math.inf}},
    ),
    "integers and scalars": result_of(
        {"n": ("n", [2**62 + 1, -3]), "x": ("", 0.1), "z": ("", 1j), "k": ("", 3)}
    ),
    "only scalars": result_of({"x": ("", 0.1)}),
    "empty": result_of({"time": ("time", np.zeros(0)), "a": ("time n", np.zeros((0, 3)))}),
    "transposed": result_of({"a": ("n m", (np.arange(6).reshape(2, 3) * (1 + 2j)).T)}),
    "awkward names": result_of(
        {
            "position": ("position", [1.0, 2.0]),
            "state": ("position state", np.eye(2)),
            "complex": ("position", [1j, 2]),
            "layout": ("position", [3.0, 4.0]),
        }
    ),
}


def assert_identical(loaded, result):
    assert list(loaded) == list(result)
    assert (loaded.dimensions, loaded.meta) == (result.dimensions, result.meta)
    for name in result:
        assert (loaded[name].dtype, loaded[name].shape) == (result[name].dtype, result[name].shape)
        assert loaded[name].tobytes() == result[name].tobytes()


def saved(result, path):
    result.save(path)
    return path


@each_format
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_loads_again_bit_for_bit(name, suffix, tmp_path):
    assert_identical(load(saved(RESULTS[name], tmp_path / f"é {suffix}")), RESULTS[name])


@each_format
def test_files_of_version_1_keep_opening(suffix):
    expected = evolution()
    expected.meta["format_version"] = 1
    assert_identical(load(Path(__file__).parents[1] / "data" / f"version-1{suffix}"), expected)


def test_netcdf_opens_in_plain_xarray(tmp_path):
    with xarray.open_dataset(saved(evolution(), tmp_path / "a.nc")) as dataset:
        assert set(dataset.coords) == {"time", "R.x", "R.y"}
        assert dataset.density_R.sel({"time": 0.1, "R.x": 1, "R.y": 2}) == 6 / 7
        assert dataset.autocorrelation.dims == ("time", "complex")
        assert dataset.format_version == 1


def test_json_is_flat_and_strict(tmp_path):
    def content(result):
        return json.loads(saved(result, tmp_path / "a.json").read_text(), parse_constant=pytest.fail)

    assert list(content(evolution())) == [*evolution(), "meta"]
    assert content(evolution())["population"][2] == [4 / 9, 5 / 9]
    assert content(RESULTS["not finite"])["a"] == ["nan", "-inf", 0.1]


def test_csv_opens_in_numpy_and_pandas(tmp_path):
    path = saved(evolution(), tmp_path / "a.csv")
    table = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8")
    np.testing.assert_array_equal(table["population1"], evolution().population[:, 1])
    frame = pandas.read_csv(path, comment="#", index_col="time")
    assert frame.shape == (3, 9)
    assert frame.loc[0.1, "density_R[1][0]"] == pytest.approx(6 / 7)
    assert frame.loc[0.1, "autocorrelation.imag"] == pytest.approx(-1 / 3)
    assert saved(RESULTS["no coordinate"], path).read_text().startswith("state,energy,R\n0,-1.5,2.0\n#")


def test_numpy_values_and_objects_in_the_record_do_not_lose_a_run(tmp_path):
    result = result_of(
        {"x": ("", 1.0)}, {"rank": np.int64(3), "job": {"grid": (0, np.ones(1)), "a": Path("b")}}
    )
    meta = load(saved(result, tmp_path / "a.json")).meta
    assert (meta["rank"], meta["job"]) == (3, {"grid": [0, [1.0]], "a": "b"})


@each_format
def test_a_newer_format_asks_for_an_upgrade(suffix, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("gpuicwf.results.formats.result_file.FORMAT_VERSION", 99)
        path = saved(evolution(), tmp_path / f"a{suffix}")
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        load(path)


@each_format
def test_a_file_cut_short_or_of_other_content_is_refused(suffix, tmp_path):
    path = saved(evolution(), tmp_path / f"a{suffix}")
    whole = path.read_bytes()
    foreign = [b"[1]", b'{"meta": 1}', b"a,b\n1,2\n", b"\xff\xfe"]
    for content in [*(whole[:size] for size in range(0, len(whole) - 2, len(whole) // 9)), *foreign]:
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged, or is not a gpuicwf result"):
            load(path)


def test_foreign_netcdf_is_refused(tmp_path):
    xarray.Dataset({"a": ("x", [1.0])}).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="no format version"):
        load(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("suffix", "old", "new"),
    [
        (".nc", np.float64(1e300).tobytes(), bytes(8)),
        (".json", b"[0.0, 0.1, ", b"[0.1, "),
        (".csv", b"\n0.1,", b"\n#0.1,"),
        (".csv", b"population[0],population[1]", b"population[1],population[0]"),
    ],
)
def test_damage_inside_a_file_is_noticed(suffix, old, new, tmp_path):
    path = saved(evolution(), tmp_path / f"a{suffix}")
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match="damaged"):
        load(path)


@each_format
@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space"), RunError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(
    suffix, failure, raised, tmp_path, monkeypatch
):
    def fail(descriptor):
        raise failure

    path = saved(evolution(), tmp_path / f"a{suffix}")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        RESULTS["empty"].save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_identical(load(path), evolution())


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_saving_again_keeps_a_link_and_the_files_mode(tmp_path):
    path, link = saved(RESULTS["empty"], tmp_path / "a.json"), tmp_path / "link.json"
    path.chmod(0o600)
    link.symlink_to(path)
    evolution().save(link)
    assert_identical(load(path), evolution())
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.txt", ".nc, .json, .csv"),
        ("missing/a.nc", "does not exist"),
        ("folder.nc", "is a folder"),
        ("file/a.nc", "Cannot write"),
        ("a" * 300 + ".nc", "Cannot write"),
    ],
    ids=lambda text: text[:20],
)
def test_an_unwritable_path_is_refused_beforehand(name, message, tmp_path):
    (tmp_path / "folder.nc").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name)


def test_checking_a_path_creates_nothing_to_load(tmp_path):
    check_writable(tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="Cannot read"):
        load(tmp_path / "a.nc")


def test_a_spreadsheet_finds_no_formula_in_a_csv_file(tmp_path):
    meta = {
        "job": {"title": "a,=1+1;@b", "list": ["x", "-x"]},
        "scan": ["m"],
        "labels": {"m": ["=a()", "#;+b"]},
    }
    result = result_of({"=c": ("m n", np.ones((2, 1)))}, meta)
    text = saved(result, tmp_path / "a.csv").read_text()
    assert re.findall(r'(?:^|[,;\n]) *"?[-+=@]', text) == []
    assert_identical(load(tmp_path / "a.csv"), result)
