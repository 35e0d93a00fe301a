import math

import numpy as np
import pytest

from gpuicwf.backend import select_backend
from gpuicwf.errors import InputError
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.grids.sinc import SincAxis
from gpuicwf.system.particle import Particle


@pytest.mark.parametrize(("mass", "omega", "reach"), [(1, 1, 8), (918, 0.02, 2)])
def test_the_kinetic_operator_gives_the_oscillators_levels(mass, omega, reach):
    axis = SincAxis(-reach, reach, 50)
    levels = np.linalg.eigvalsh(axis.kinetic(mass) + np.diag(mass * (omega * axis.points) ** 2 / 2))
    np.testing.assert_allclose(levels[:6], omega * (np.arange(6) + 0.5), rtol=1e-10)


def test_points_are_the_decimals_that_one_would_write():
    assert SincAxis(-0.7, 0.7, 15).points.tolist() == [k / 10 for k in range(-7, 8)]


def test_a_packet_and_its_slope_are_interpolated_on_between_and_beyond_the_points(device):
    axis, backend = SincAxis(-8, 8, 65), select_backend("cupy", strict=True)
    x = np.concatenate([axis.points, axis.points + 1e-13, np.random.default_rng(0).uniform(-9, 9, 50)])
    amplitudes = np.sqrt(axis.weights) * np.exp(-((axis.points - 0.3) ** 2))
    packet = np.exp(-((x - 0.3) ** 2))
    for derivative, expected in [(False, packet), (True, -2 * (x - 0.3) * packet)]:
        rows = backend.to_host(axis.interpolation(backend.to_device(x), derivative, backend.xp))
        np.testing.assert_allclose(rows @ amplitudes, expected, atol=1e-10)


def test_sums_over_cells_are_integrals():
    grid = Grid.of([(-7, 7, 40), (-6, 8, 33)])
    x, y = grid.coordinates
    assert np.exp(-(x**2) - y**2) @ grid.weights == pytest.approx(math.pi)


def test_the_edge_is_two_percent_of_an_axis_and_one_point_at_least():
    long, short = Grid.of([(0, 1, 100), (0, 1, 10)]).axes
    assert np.flatnonzero(long.edge()).tolist() == [0, 1, 98, 99]
    assert np.flatnonzero(short.edge()).tolist() == [0, 9]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": (1, -1, 10)}, "reversed"),
        ({"grid": (1, 1, 10)}, "different ends"),
        ({"grid": (0, 1, 1)}, "at least 2"),
        ({"grid": (0, 1, 0.1)}, "whole number"),
        ({"grid": (0, math.inf, 5)}, "finite real"),
        ({"grid": (0, 1, 10**9)}, "too many"),
        ({"grid": (0,)}, r"\[first, last, count\]"),
        ({"grid": None}, r"\[first, last, count\]"),
        ({"grid": [(0, 1, 2)] * 4}, "one to three axes"),
        ({"mass": 0}, "mass must be greater than zero"),
        ({"mass": -1}, "mass must be greater than zero"),
        ({"mass": math.nan}, "finite real"),
        ({"mass": True}, "finite real"),
        ({"charge": 1j}, "charge must be a finite real"),
    ],
)
def test_a_bad_particle_says_what_is_wrong(arguments, message):
    with pytest.raises(InputError, match=message):
        Particle(**{"grid": (0, 1, 5), **arguments})
