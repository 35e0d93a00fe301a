import itertools
import math

import numpy as np
import pytest

from gpuicwf.errors import InputError
from gpuicwf.system.drives import Field

ROOT_PI = math.sqrt(math.pi)


def impulse(field, stretches):
    """∫E dt as an integrator sees it: a fixed rule on each driven stretch."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    driven = [(start, (stop - start) / 2) for start, stop, is_driven in stretches if is_driven]
    return sum(half * weights @ field(start + half * (nodes + 1))[:, 0] for start, half in driven)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (0.5, 1000),
        ("sin(0.4*t)", (1 - math.cos(800)) / 0.4),
        ("exp(-((t - 1777.7)/1e-4)**2)", 1e-4 * ROOT_PI),
        ("exp(-((t/1777.7 - 1)*1e7)**2)", 1777.7e-7 * ROOT_PI),
        ("exp(-(t/1e-5)**2)", 1e-5 * ROOT_PI / 2),
        ("1500.001 < t < 1500.002", 1e-3),
        ("abs(t - 1500.001) < 1e-3", 2e-3),
        ("sign(t - 700.1)", 2000 - 2 * 700.1),
        ("max(0, 1 - abs(t - 1234.5)/0.002)", 0.002),
        ("sin(pi*t/100) > 0", 1000),
        ("sin(t - 1000)/(t - 1000)*exp(-(t - 1000)**2/4)", math.pi * math.erf(1)),
        (lambda t: np.exp(-(((t - 1777.7) / 0.02) ** 2)), 0.02 * ROOT_PI),
        (lambda t: 1.0 if 300.3 < t < 300.4 else 0.0, 0.1),
    ],
)
def test_no_pulse_or_jump_is_missed(given, expected):
    field = Field(given, 1, {})
    stretches = field.stretches(2000.0)
    assert (stretches[0].start, stretches[-1].stop) == (0, 2000)
    assert all(before.stop == after.start for before, after in itertools.pairwise(stretches))
    assert impulse(field, stretches) == pytest.approx(expected, rel=1e-6)


def test_a_step_reveals_a_shorter_pulse_in_a_callable():
    field = Field(lambda t: abs(t - 1777.7025) < 1e-3, 1, {})
    assert impulse(field, field.stretches(2000.0, 1e-3)) == pytest.approx(2e-3, rel=1e-6)


def test_the_time_after_a_pulse_is_one_free_stretch():
    stretches = Field("sin(pi*t/T)**2 * sin(0.4*t) * (t < T)", 1, {"T": 311.8}).stretches(1500.0)
    assert stretches[-1] == (pytest.approx(311.8), 1500, False)
    assert Field(0, 1, {}).stretches(5.0) == [(0, 5, False)]


def test_each_axis_has_its_own_component():
    field = Field(["2*t", 3, lambda t: t**-1], 3, {})
    np.testing.assert_array_equal(field(np.array([1, 2])), [[2, 3, 1], [4, 3, 0.5]])


def test_a_callable_cannot_change_the_times():
    def shifted(t):
        t -= 1
        return t

    times = np.array([1.0, 2.0])
    np.testing.assert_array_equal(Field([shifted, "t"], 2, {})(times), [[0, 1], [1, 2]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["t", "t"], "2 component"),
        ("x*t", "Unknown name in the field"),
        ({"t": 1}, "formula in t or a callable"),
        ("exp(1j*t)", "no finite real value"),
        ("1/t", "at t = 0"),
        ("1/(t - 3.21)", "at t = 3.21"),
        (lambda t: [t, t], "one number for each point"),
    ],
)
def test_a_bad_field_says_what_is_wrong(given, message):
    with pytest.raises(InputError, match=message):
        Field(given, 1, {}).stretches(10.0)
