"""A few members of a large group stand for all: their sums have the means of the sums written out."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.system import members

LINE = (-6, 6, 24)
FORMULAS = [
    "sum(1 + x**2)",
    "sum_pairs(x**2 + 3*x')",
    "sum_pairs(exp(-(x - x')**2) + q*(x - x')**2)",
    "sum(x)**2",
    "(sum(x) + q)**3",
    "sum(x*y) + sum(x)*sum(y**2)",
    "x9*sum(x) + x1*x2",
    "sum(momentum(x))**2",
    "sum_pairs(delta(x - x'))",
    "delta(x9 - x1)",
    "sum(x.index*x)",
    "sum_neighbours(x*x')",
]


def crowds():
    particles = {
        "x": gw.Particle(LINE, count=14, statistics="bosons"),
        "y": gw.Particle(LINE, count=13, statistics="bosons"),
        "q": gw.Particle(LINE),
    }
    potential = "sum((x - 0.5)**2/2) + sum((y + 0.2)**2/2) + (q - 1)**2/2 + 0.02*q*sum(x)"
    return gw.System(
        particles, f"{potential} + sum_pairs(0.01*x*x' + 0.01*x**2 + 0.01*x'**2 + 0.02*delta(x - x'))"
    )


@pytest.fixture(scope="module")
def ground():
    return gw.eigenstates(crowds(), method=gw.Tree(tolerance=3e-3))


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_observable_has_the_mean_of_its_written_sums(formula, ground, monkeypatch):
    states = ground.wavefunction()._state
    found = states.expect(crowds().operator(formula, "it"))
    monkeypatch.setattr(members, "_LARGE", 100)
    assert found == pytest.approx(states.expect(crowds().operator(formula, "it")), rel=1e-10)


def test_the_potential_and_the_grids_error_are_those_of_the_written_sums(ground, monkeypatch):
    assert len(crowds().few.particles) == 7
    monkeypatch.setattr(members, "_LARGE", 100)
    written = gw.eigenstates(crowds(), method=gw.Tree(tolerance=3e-3))
    assert len(crowds().few.particles) == 28
    assert ground.energy == pytest.approx(written.energy, abs=1e-3)
    assert ground.meta["grid_error"] == pytest.approx(written.meta["grid_error"], rel=0.5)


def test_a_chain_beside_a_crowd_leaves_the_crowd_unwritten():
    particles = {"x": gw.Particle(LINE, count=500, statistics="bosons"), "q": gw.Particle(LINE, count=8)}
    potential = "sum(x**2/2) + 0.001*sum_pairs((x - x')**2) + sum(q.index*q**2) + 0.1*sum_neighbours(q*q')"
    few = gw.System(particles, potential).few
    assert list(few.particles) == ["x1", "x2", "x3", *(f"q{k}" for k in range(1, 9))]
    assert few.multiplicity(["x1", "x2"]) == pytest.approx(500 * 499 / 6)
    assert np.isfinite(few.energy_scale)
