"""A long object in the wrong place is named in the error, and not pasted into it."""

import inspect

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.errors import shown

PARTICLES = {"x": gw.Particle((-6, 6, 24), charge=1), "y": gw.Particle((-6, 6, 24))}
SYSTEM = gw.System(PARTICLES, "(x**2 + y**2)/2")
CALLS = [
    (gw.Particle, {"grid": (0, 1, 4)}),
    (gw.System, {"particles": PARTICLES}),
    (gw.eigenstates, {"system": SYSTEM}),
    (gw.surfaces, {"system": SYSTEM, "clamp": "y", "positions": (0, 1, 2)}),
    (gw.spectrum, {"system": SYSTEM, "kick": 1e-3, "until": 1, "frequencies": (0, 1, 2)}),
    (gw.evolve, {"system": SYSTEM, "until": 0.1}),
    *((method, {}) for method in (gw.Static, gw.Exact, gw.Relaxed, gw.Dynamic, gw.Ehrenfest, gw.CIS)),
]
# These are called or tested for truth, and not checked.
UNCHECKED = ("guess", "progress", "strict")


@pytest.fixture(scope="module")
def result():
    return gw.eigenstates(SYSTEM, 6, method=gw.Exact())


def test_a_result_as_the_start_says_how_to_start_from_it(result, tmp_path, monkeypatch):
    for initial in (result, {"file": result}, {"x": result, "y": "1"}):
        with pytest.raises(gw.InputError, match=r"^[^\n]*initial=result.wavefunction\(\)[^\n]*$"):
            gw.evolve(SYSTEM, initial, until=1)
    monkeypatch.chdir(tmp_path)
    result.save_states("start.npz")
    run = gw.evolve(
        SYSTEM, {"file": "start.npz", "state": 0}, until=1, autocorrelation=True, method=gw.Exact()
    )
    assert run.autocorrelation[-1] == pytest.approx(np.exp(-1j), abs=1e-5)


@pytest.mark.parametrize(("function", "arguments"), CALLS, ids=lambda given: getattr(given, "__name__", ""))
def test_a_result_in_any_argument_gives_a_short_error(result, function, arguments):
    for name in inspect.signature(function).parameters.keys() - UNCHECKED:
        with pytest.raises(gw.InputError) as raised:
            function(**arguments | {name: result})
        assert "\n" not in str(raised.value), name
        assert len(str(raised.value)) < 400, name


def test_values_are_shown_briefly(result):
    assert shown([1.5, "two"]) == "[1.5, 'two']"
    assert shown({"x": result}) == "{'x': <Result>}"
    assert shown(np.zeros((40, 3))) == "<ndarray of shape (40, 3)>"
    assert max(len(shown(value)) for value in ("x" * 9999, list(range(9999)), [["y" * 99] * 9] * 9)) < 200
