import math

import numpy as np
import pytest
from scipy.special import erf

from gpuicwf.errors import InputError
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System
from tests.system.full_grid import potential_of


def on_a_line(potential, spacing=0.1):
    return potential_of(System({"x": Particle((-10 * spacing, 10 * spacing, 21))}, potential))


def screened(distance, width):
    safe = np.where(distance > 1e-12, distance, 1)
    return np.where(distance > 1e-12, erf(safe / width) / safe, 2 / math.sqrt(math.pi) / width)


@pytest.mark.parametrize("spacing", [1e-3, 1e-2, 0.1, 0.6, 5])
@pytest.mark.parametrize(
    ("potential", "limit"),
    [
        ("erf(x)/x", 2 / math.sqrt(math.pi)),
        ("erf(abs(x)/0.01)/abs(x)", 200 / math.sqrt(math.pi)),
        ("(1 - exp(-abs(x)))/abs(x)", 1),
        ("(1 - cos(x))/x**2", 1 / 2),
        ("(exp(x) - 1 - x)/x**2", 1 / 2),
        ("(x - sin(x))/x**3", 1 / 6),
        ("1/x - exp(-x)/x", 1),
        ("sin(x)/x*exp(-(x/1e-5)**2)", 1),
        ("x**2*log(abs(x))", 0),
        ("(abs(x) > 0.004)/abs(x)", 0),
        (lambda x: (1 - np.cos(x)) / x**2, 1 / 2),
        (lambda x: math.sin(x) / x, 1),
        (lambda x: x * x * math.log(abs(x)), 0),
    ],
)
def test_a_removable_singularity_takes_its_limit(potential, limit, spacing):
    assert on_a_line(potential, spacing)[10] == pytest.approx(limit, rel=1e-7, abs=1e-7)


def test_a_limit_at_the_end_of_the_domain_is_one_sided():
    system = System({"x": Particle((0, 1, 11))}, "1 + x*log(x) + sin(sqrt(x))/sqrt(x)")
    assert potential_of(system)[0] == pytest.approx(2, abs=1e-7)


def test_a_ratio_of_waves_takes_its_limit_at_every_root():
    x = np.arange(-10, 11)
    np.testing.assert_allclose(on_a_line("sin(3.5*2*pi*x)/sin(pi*x)", 1.0), 7 + 0 * x, rtol=1e-7)


def test_the_shin_metiu_potential_is_finite_where_the_particles_meet():
    text = "1/abs(9.5 - R) - erf(abs(R - r)/5)/abs(R - r) - erf(abs(r - 9.5)/3.1)/abs(r - 9.5)"
    system = System({"r": Particle((-75, 75, 301)), "R": Particle((-9, 9, 301))}, text)
    r, nucleus = np.linspace(-75, 75, 301)[:, None], np.linspace(-9, 9, 301)
    expected = 1 / (9.5 - nucleus) - screened(abs(nucleus - r), 5) - screened(abs(r - 9.5), 3.1)
    np.testing.assert_allclose(potential_of(system), expected, atol=1e-11)


def test_limits_are_taken_between_particles_in_three_dimensions():
    d = "sqrt((r.x - s.x)**2 + (r.y - s.y)**2 + (r.z - s.z)**2)"
    particles = dict.fromkeys("rs", Particle([(-1, 1, 3)] * 3))
    points = np.transpose(particles["r"].grid.coordinates)
    table = potential_of(System(particles, f"erf({d})/{d}"))
    np.testing.assert_allclose(table, screened(np.linalg.norm(points[:, None] - points, axis=2), 1))
    table = potential_of(System(particles, "(1 - cos(r.x - s.x))/(r.x - s.x)**2"))
    np.testing.assert_allclose(table.diagonal(), 0.5, rtol=1e-7)


def test_a_limit_is_found_where_rounding_misses_the_point():
    system = System(
        dict.fromkeys("ab", Particle((0, 10, 101))), "(1 - exp(0.1 - abs(a - b)))/(abs(a - b) - 0.1)"
    )
    np.testing.assert_allclose(potential_of(system).diagonal(1), 1, rtol=1e-7)


def test_poles_of_products_may_cancel():
    system = System({"a": Particle((0, 1, 3)), "b": Particle((1, 2, 3))}, "b/a - b*exp(-a)/a")
    np.testing.assert_allclose(potential_of(system)[0], [1, 1.5, 2], rtol=1e-7)


def test_an_array_beside_a_limit_is_not_read_off_its_grid():
    system = System({"x": Particle((0, 1, 3))}, [np.array([5.0, 0, 0]), "sin(x)/x"])
    assert potential_of(system)[0] == pytest.approx(6)


@pytest.mark.parametrize(
    ("term", "point"),
    [
        ("1/x", "0"),
        ("1/abs(x - 0.3)", "0.3"),
        ("1/(x**2 - 0.49)", "-0.7"),
        ("1e-9/x**2", "0"),
        ("log(abs(x))", "0"),
        ("1/sqrt(abs(x))", "0"),
        ("x/abs(x)", "0"),
        ("sin(1/x)", "0"),
        ("sqrt(x + 0.99)", "-1"),
        ("tan(pi*x)", "-0.5"),
        ("1/cos(pi*x)**2", "-0.5"),
        ("sin(x)/x/(x - 0.5)", "0.5"),
        ("exp(1000*x)", "0.8"),
    ],
)
def test_a_pole_names_its_term_and_its_point_even_beside_a_large_term(term, point):
    with pytest.raises(InputError) as error:
        on_a_line(f"1e13*cos(x) + erf(x)/x + {term}")
    assert f"`{term}` in the potential has no finite value at x = {point}." in str(error.value)


@pytest.mark.parametrize(
    "potential",
    [
        "1/abs(a - b)",
        "1/(abs(a - b) - 0.1)",
        "b/a",
        lambda a, b: 1 / (a - b),
        lambda a, b: 1 / (a - b - 0.1) * (a > 1),
        lambda a, b: b / np.cos(np.pi * a),
    ],
)
def test_a_pole_of_a_pair_names_both_coordinates(potential):
    with pytest.raises(InputError, match=r"no finite value at a = [\d.]+, b = [\d.]+\."):
        potential_of(System(dict.fromkeys("ab", Particle((0, 10, 101))), potential))


@pytest.mark.parametrize(
    ("potential", "expected"),
    [("1e12*(x >= 0)", 1e12), ("1e12*(x == 0)", 1e12), ("1/(x**2 + 1e-10)", 1e10), (np.full(21, 1e12), 1e12)],
)
def test_a_high_wall_or_peak_is_not_a_pole(potential, expected):
    assert on_a_line(potential)[10] == pytest.approx(expected)
