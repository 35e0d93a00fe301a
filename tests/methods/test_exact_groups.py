"""The exact method inside the (anti)symmetric subspace."""

import itertools

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.states.grid import ExchangeSubspace
from gpuicwf.system.groups import KEYS

EXACT = gw.Exact()
COUPLING = 0.1
pytestmark = pytest.mark.filterwarnings("ignore:.*(edge|too coarse):gpuicwf.AccuracyWarning")


def trapped(names, sign, grid=(-5, 5, 21), coupling=COUPLING):
    terms = [f"{i}**2/2" for i in names]
    terms += [f"{coupling}/2*({i} - {j})**2" for i, j in itertools.combinations(names, 2)]
    particles = dict.fromkeys(names, gw.Particle(grid=grid, charge=1))
    return gw.System(particles, terms, **{KEYS[sign]: [list(names)]})


def trapped_levels(number, sign, count):
    """The centre of mass, and one internal mode for each symmetric polynomial of degree 2 to `number`."""
    internal = np.sqrt(1 + number * COUPLING)
    ground = 0.5 + internal * ((number - 1) / 2 + (sign < 0) * number * (number - 1) / 2)
    quanta = [1, *(degree * internal for degree in range(2, number + 1))]
    return sorted(ground + np.dot(n, quanta) for n in itertools.product(range(count), repeat=number))[:count]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("names", "points"), [("ab", 23), ("ab", 41), ("abc", 23)], ids=str)
def test_harmonically_interacting_particles_have_their_closed_form_levels(names, points, sign):
    result = gw.eigenstates(trapped(names, sign, (-5.5, 5.5, points)), 5, method=EXACT)
    assert result.energy == pytest.approx(trapped_levels(len(names), sign, 5), abs=1e-5)
    state = result.wavefunction(4).amplitudes()
    assert np.abs(state.swapaxes(0, -1) - sign * state).max() < 1e-13


@pytest.mark.parametrize(("number", "points", "count"), [(4, 11, 4), (5, 8, 3), (4, 7, 35), (5, 5, 1)])
def test_free_fermions_fill_the_levels_of_a_well_though_other_symmetries_lie_far_lower(number, points, count):
    system = trapped("abcde"[:number], -1, (-3, 3, points), coupling=0)
    (axis,) = system.particles["a"].grid.axes
    levels = np.linalg.eigvalsh(axis.kinetic(1) + np.diag(axis.points**2 / 2))
    expected = sorted(map(sum, itertools.combinations(levels, number)))[:count]
    assert gw.eigenstates(system, count, method=EXACT).energy == pytest.approx(expected, abs=1e-9)


def test_a_long_search_stays_antisymmetric_and_agrees_with_the_matrix():
    particles = dict.fromkeys("abcd", gw.Particle(grid=(-4, 4, 10)))
    terms = [f"0.3*{i}**2 + 0.2*{i}" for i in particles]
    terms += [f"-8/sqrt(({i} - {j})**2 + 1)" for i, j in itertools.combinations(particles, 2)]
    system = gw.System(particles, terms, antisymmetric=[list(particles)])
    searched, by_matrix = (gw.eigenstates(system, count, method=EXACT).energy[:3] for count in (3, 30))
    assert searched == pytest.approx(by_matrix, abs=1e-9)


def test_the_projector_is_the_mean_over_permutations_of_groups_that_interleave():
    small, large = gw.Particle(grid=(-1, 1, 3)), gw.Particle(grid=[(-1, 1, 2), (-1, 1, 2)])
    particles = {"a": large, "b": small, "c": large, "d": small, "e": small, "f": large}
    system = gw.System(particles, symmetric=[["b", "e"]], antisymmetric=[["a", "c", "f"]])
    subspace = ExchangeSubspace(Backend(), system.particles, system.groups)
    vector, expected = np.random.default_rng(0).standard_normal((4, 3, 4, 3, 3, 4)), 0
    for (a, c, f), (b, e) in itertools.product(itertools.permutations((0, 2, 5)), [(1, 4), (4, 1)]):
        expected += np.sign((c - a) * (f - a) * (f - c)) * vector.transpose(a, b, c, 3, e, f).ravel() / 12
    basis = subspace.basis()
    assert len(basis) == 4 * 6 * 3
    assert subspace.project(vector.reshape(1, -1))[0] == pytest.approx(expected)
    assert basis.T @ basis @ vector.ravel() == pytest.approx(expected)


@pytest.mark.parametrize(("sign", "count", "message"), [(-1, 5, "only 4 "), (1, 21, "only 20 ")])
def test_more_states_than_the_symmetry_allows_are_refused(sign, count, message):
    with pytest.raises(gw.InputError, match=message):
        gw.eigenstates(trapped("abc", sign, (-2, 2, 4)), count, method=EXACT)


def test_more_fermions_than_points_are_refused():
    with pytest.raises(gw.InputError, match="only 0 "):
        gw.eigenstates(trapped("abc", -1, (-2, 2, 2)), method=EXACT)


def test_surfaces_of_two_fermions():
    particles = dict.fromkeys("aRb", gw.Particle(grid=(-7, 7, 31)))
    system = gw.System(particles, "((a - R)**2 + (b - R)**2)/2 + R", antisymmetric=[["a", "b"]])
    result = gw.surfaces(system, "R", (0, 1, 2), 4, method=EXACT)
    assert result.energy == pytest.approx(np.array([[2, 3, 4, 4], [3, 4, 5, 5]]), abs=1e-6)


def test_the_ground_state_that_evolves_is_the_antisymmetric_one():
    result = gw.evolve(trapped("ab", -1), "ground", until=1.0, observe={"d": "(a - b)**2"}, method=EXACT)
    assert result.d == pytest.approx(3 / np.sqrt(1 + 2 * COUPLING), abs=1e-5)


def test_fermions_absorb_from_the_highest_filled_level():
    particle = gw.Particle(grid=(-3, 3, 15), charge=1)
    system = gw.System(dict.fromkeys("ab", particle), "a**4 + b**4", antisymmetric=[["a", "b"]])
    result = gw.spectrum(system, 1e-4, 30, (1, 4, 301), method=EXACT)
    # The levels of p²/2 + x⁴ are 0.668, 2.394 and 4.697.
    assert result.frequency[result.absorption.argmax()] == pytest.approx(4.697 - 2.394, abs=0.03)


@pytest.mark.parametrize("points", [15, 27])
def test_a_device_gives_the_same_levels(device, points):
    system = trapped("ab", -1, (-5, 5, points))
    found, expected = (
        gw.eigenstates(system, 3, method=EXACT, backend=b, strict=True) for b in ("cupy", "numpy")
    )
    assert found.energy == pytest.approx(expected.energy, abs=1e-10)
