"""Walls far above the grid's kinetic energy, of shapes that are not separable."""

import numpy as np
import pytest

import gpuicwf as gw

X = np.linspace(-1.3, 1.3, 31)

# The grids are coarse, and each result is compared on the same grid.
pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")


def lowest_within(system, allowed, potential=0.0):
    """The ground energy with ψ = 0 at all but the `allowed` points, from the dense matrix."""
    first, second = (a.kinetic(p.mass) for p in system.particles.values() for a in p.grid.axes)
    matrix = np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
    matrix += np.diag(np.broadcast_to(potential, allowed.shape).ravel())
    return np.linalg.eigvalsh(matrix[np.ix_(allowed.ravel(), allowed.ravel())])[0]


@pytest.mark.parametrize("method", [gw.Exact, gw.Static, gw.HartreeFock, gw.CIS])
def test_a_round_billiard(method, device):
    inside = np.add.outer(X**2, X**2) < 1
    system = gw.System({"r": gw.Particle([(-1.3, 1.3, 31)] * 2)}, 1e8 * ~inside)
    result = gw.eigenstates(system, method=method(estimate=False), backend="cupy")
    assert result.energy[0] == pytest.approx(lowest_within(system, inside), abs=1e-4)


def test_hard_rods_are_solved_exactly_and_static_warns():
    apart, trap = abs(np.subtract.outer(X, X)) > 0.2, 30 * np.add.outer(X**2, X**2 + X)
    system = gw.System(dict.fromkeys("ab", gw.Particle((-1.3, 1.3, 31))), trap + 1e8 * ~apart)
    exact = gw.eigenstates(system, method=gw.Exact(estimate=False))
    assert exact.energy[0] == pytest.approx(lowest_within(system, apart, trap), abs=1e-4)
    with pytest.warns(gw.AccuracyWarning, match="between a and b has a hard wall"):
        gw.eigenstates(system, method=gw.Static(tolerance=0.1, max_products=100))


@pytest.mark.parametrize("method", [gw.Static, gw.Relaxed, gw.HartreeFock])
def test_a_field_shakes_a_billiard(method):
    outside = np.add.outer(X[::2] ** 2, X[::2] ** 2) > 1
    particle = gw.Particle([(-1.3, 1.3, 16)] * 2, charge=-1)
    system = gw.System({"r": particle}, 2e7 * outside, field=["4*sin(4*t)", 0])
    found, wanted = (
        gw.evolve(system, until=2, observe={"mean": "r.x"}, method=chosen(estimate=False)).mean[-1]
        for chosen in (method, gw.Exact)
    )
    assert abs(wanted) > 0.1
    assert found == pytest.approx(wanted, abs=1e-3)
