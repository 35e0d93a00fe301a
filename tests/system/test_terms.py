import math

import numpy as np
import pytest

from gpuicwf.errors import InputError
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System
from tests.system.full_grid import potential_of

PARTICLES = {"r": Particle((-1, 1, 5)), "R": Particle((1, 2, 4))}
r, R = np.meshgrid(np.linspace(-1, 1, 5), np.linspace(1, 2, 4), indexing="ij")
TABLE = np.exp(r - 2 * R)


def in_place(r, R):
    r -= 2 * R
    return math.exp(r)


@pytest.mark.parametrize(
    "potential",
    [
        "exp(r - 2*R)",
        lambda r, R: np.exp(r - 2 * R),
        lambda R, r: np.exp(r - 2 * R),
        lambda r, R, k=2: math.exp(r - k * R),
        lambda r, R: math.exp(r - 2 * R) if r < 5 else 0,
        lambda r, R: np.exp(np.sum([r, -2 * R])),
        in_place,
        TABLE,
        TABLE.tolist(),
        {("r", "R"): TABLE},
        {("R", "r"): TABLE.T},
        {("R", "r"): lambda first, second: np.exp(second - 2 * first)},
        {("r", "R"): "exp(r - 2*R) - r", "r": r[:, 0]},
        [TABLE - R - 3, R[0], 1, np.array(1), lambda R: 1],
    ],
)
def test_every_way_to_give_a_potential_gives_the_same_one(potential):
    np.testing.assert_allclose(potential_of(System(PARTICLES, potential)), TABLE, rtol=1e-12)


@pytest.mark.parametrize(
    "potential",
    [
        "sqrt((r.x - R.x)**2 + (r.y - R.y)**2)",
        lambda r, R: np.hypot(r.x - R.x, r.y - R.y),
        lambda r, R: math.hypot(r[0] - R[0], r[1] - R[1]),
        lambda r, R: math.dist(r, R),
        lambda r, R: np.linalg.norm(r - R),
        lambda r, R: np.linalg.norm(r - R, axis=0),
        lambda r, R: np.sqrt((r - R) @ (r - R)),
    ],
)
def test_a_particle_in_two_dimensions_is_a_vector(potential):
    particles = {"r": Particle([(0, 1, 2), (0, 2, 3)]), "R": Particle([(1, 4, 4), (5, 6, 2)])}
    x, y, big_x, big_y = np.meshgrid([0, 1], [0, 1, 2], [1, 2, 3, 4], [5, 6], indexing="ij")
    expected = np.hypot(x - big_x, y - big_y).reshape(6, 8)
    np.testing.assert_allclose(potential_of(System(particles, potential)), expected)


def test_three_axes_lie_in_c_order():
    particles = {"r": Particle([(0, 1, 2), (0, 2, 3), (0, 3, 4)])}
    for potential in (
        "12*r.x + 4*r.y + r.z",
        lambda r: 12 * r.x + 4 * r.y + r.z,
        np.arange(24).reshape(2, 3, 4),
    ):
        np.testing.assert_array_equal(potential_of(System(particles, potential)), np.arange(24))


def test_tables_are_double_precision_copies():
    given = np.ones(5, dtype=np.float32)
    system = System(PARTICLES, [given, lambda R: R > 1])
    given[:] = 7
    assert {table.dtype for table in system.potential.one_body.values()} == {np.dtype(float)}
    assert (system.potential.one_body["r"] == 1).all()


def test_imaginary_parts_may_cancel():
    system = System(PARTICLES, "exp(1j*r)*exp(-1j*R) + exp(-1j*r)*exp(1j*R)")
    np.testing.assert_allclose(potential_of(system), 2 * np.cos(r - R))


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (None, "Expected a formula"),
        (True, "Expected a formula"),
        (math.nan, "no finite value"),
        ("1/0", "`1/0` in the potential has no finite value"),
        ("r + q", "Unknown name in the potential: 'q'"),
        (
            "real(r) + 1e20*r**2 + 1j*(r > 0.7)*(r < 0.8) + 1j*cos(r)",
            r"`1j\*cos\(r\)` in the potential is complex",
        ),
        ("1j*r*R", "is complex"),
        (lambda r, q: r, "Unknown particle in the potential: 'q'"),
        (lambda *points: 0, "must take particles first"),
        (lambda r: None, "returned None"),
        (lambda r: [r, r], r"returned shape \(2,\)"),
        (lambda r: r + "1", r"cannot be evaluated at \(-1\)"),
        (lambda r: math.sqrt(r), "no finite value at r = -1"),
        (np.ones(7), "fits no particle or pair"),
        (TABLE.T, "fits no particle or pair"),
        ([[1, 2], [3]], "rows of different lengths"),
        (np.full(5, np.inf), "a wall at every point"),
        (np.full(5, -np.inf), "NaN or −inf"),
        ({"r": np.ones(4)}, r"shape \(5,\), not of shape \(4,\)"),
        ({"r": "R"}, "Unknown name"),
        ({("r", "r"): TABLE}, "repeats a particle"),
    ],
)
def test_a_bad_potential_says_what_is_wrong(potential, message):
    with pytest.raises(InputError, match=message):
        potential_of(System(PARTICLES, potential))


@pytest.mark.parametrize(
    ("potential", "message"), [(np.ones(3), "fits several"), (lambda a, b, c: a, "takes 3 particles")]
)
def test_terms_that_cannot_be_placed_are_refused(potential, message):
    with pytest.raises(InputError, match=message):
        System(dict.fromkeys("abc", Particle((0, 1, 3))), potential)
