import json
import pickle

import numpy as np
import pytest

from gpuicwf.errors import InputError
from gpuicwf.results.result import Result

DATA = {"position": np.array([1.0, 2.0]), "energy": np.array([[-1.0, 0.0], [-2.0, 3.0]])}
DIMENSIONS = {"position": ("position",), "energy": ("position", "state")}


def surfaces(**options):
    return Result(DATA, DIMENSIONS, {"backend": "cupy"}, **options)


def test_arrays_are_found_by_key_attribute_and_iteration():
    result = surfaces()
    assert result.energy is result["energy"] is dict(result)["energy"]
    assert list(result) == ["position", "energy"]
    assert "energy" in dir(result)
    assert (result.backend, result.meta["format_version"]) == ("cupy", 1)


def test_a_misspelt_name_suggests_the_nearest():
    with pytest.raises(AttributeError, match="Did you mean 'energy'"):
        _ = surfaces().energies
    with pytest.raises(KeyError, match=r"Did you mean .?'energy"):
        surfaces()["energies"]


def test_only_a_result_with_wavefunctions_can_measure():
    result = surfaces(measure=lambda formula: np.array([len(formula)]))
    assert result.expect("R**2") == 4
    sent = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(sent.energy, result.energy)
    with pytest.raises(InputError, match="observe="):
        sent.expect("R")


def test_xarray_gets_coordinates_and_the_record():
    dataset = surfaces().to_xarray()
    assert dataset.energy.sel(position=2).values.tolist() == [-2, 3]
    assert json.loads(dataset.attrs["meta"])["backend"] == "cupy"


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("meta", np.ones(2), "taken"),
        ("bond", np.ones(3), "3 values along position"),
        ("bond", np.ones((2, 2)), "has shape"),
        ("bond", np.array(["a", "b"]), "not numbers"),
    ],
)
def test_arrays_that_no_file_could_hold_are_refused(name, values, message):
    with pytest.raises(ValueError, match=message):
        Result({**DATA, name: values}, {**DIMENSIONS, name: ("position",)}, {})
