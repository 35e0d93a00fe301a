import math

import numpy as np
import pytest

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


def test_sums_over_cells_are_integrals():
    grid = Grid.of([(-7, 7, 40), (-6, 8, 33)])
    x, y = grid.coordinates
    assert np.exp(-(x**2) - y**2) @ grid.weights == pytest.approx(math.pi)


def test_the_edge_is_a_frame_of_two_percent():
    edge = Grid.of([(0, 1, 100), (0, 1, 10)]).edge().reshape(100, 10)
    assert not edge[2:-2, 1:-1].any()
    assert edge.sum() == 1000 - 96 * 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": (1, -1, 10)}, "reversed"),
        ({"grid": (1, 1, 10)}, "different ends"),
        ({"grid": (0, 1, 1)}, "at least 2"),
        ({"grid": (0, 1, 0.1)}, "whole number"),
        ({"grid": (0, math.inf, 5)}, "finite real"),
        ({"grid": (0, 1, 10**9)}, "too many"),
        ({"grid": (0, 1)}, r"\[first, last, count\]"),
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
