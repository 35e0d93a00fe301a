"""Levels on a long line, from its long waves."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend, select_backend
from gpuicwf.backend.tensors import sine_transform
from gpuicwf.primitives.hamiltonian import own_hamiltonian


def line(potential, grid=(-20, 20, 640), backend="numpy"):
    return own_hamiltonian(select_backend(backend), gw.System({"x": gw.Particle(grid)}, potential), "x")


def without_dense_solver(monkeypatch):
    monkeypatch.delattr(Backend, "eigh_lowest")
    monkeypatch.delattr("gpuicwf.backend.cuda.CupyBackend.eigh_lowest")


@pytest.mark.parametrize("factor", [1, 0.6 - 0.8j])
def test_the_sine_transform_is_the_matrix_of_sines(factor):
    numbers = np.arange(1, 8)
    found = sine_transform(Backend(), factor * np.eye(7))
    assert found == pytest.approx(factor * np.sin(np.pi * np.outer(numbers, numbers) / 8) / 2)


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_an_oscillator_has_its_levels_without_a_dense_solver(standin, monkeypatch, backend):
    without_dense_solver(monkeypatch)
    energies, states = (own := line("x**2/2", backend=backend)).lowest(6)
    assert own.backend.to_host(energies) == pytest.approx(np.arange(6) + 0.5, abs=1e-11)
    assert float(abs(own.apply(states) - energies[:, None] * states).max()) < 1e-8


@pytest.mark.parametrize(
    ("potential", "grid"),
    [
        ("-1/sqrt(x**2 + 1)", (-20, 20, 640)),
        ("(x**2 - 36)**2/200", (-20, 20, 640)),
        ("1e4*(abs(x) > 3)", (-20, 20, 640)),
        ("cos(x)", {"kind": "periodic", "first": 0, "last": 6.28, "count": 600}),
        ("0.1*x", {"kind": "box", "first": 0, "last": 6, "count": 600}),
    ],
    ids=["atom", "equal wells", "walls", "ring", "box"],
)
def test_the_levels_are_those_of_the_whole_matrix(potential, grid):
    own = line(potential, grid)
    assert own.lowest(5)[0] == pytest.approx(np.linalg.eigvalsh(own.matrix())[:5], abs=1e-8)


def test_a_well_too_narrow_for_long_waves_is_not_missed():
    own = line("x**2/2")
    own = own.plus(-400.0 * (np.arange(own.size) == 30))
    expected = np.linalg.eigvalsh(own.matrix())[:3]
    # Only the proof that no state is missing can tell: the search alone finds the oscillator's.
    assert own.lowest(3, tolerance=1e-6)[0][0] > expected[0] + 1
    assert own.lowest(3)[0] == pytest.approx(expected, abs=1e-8)


def test_helium_grows_on_a_fine_grid_without_a_dense_solver_for_its_orbitals(monkeypatch):
    monkeypatch.delattr("gpuicwf.primitives.grid_hamiltonian.GridHamiltonian._lowest_of_matrix")
    electrons = {"e": gw.Particle((-15, 15, 700), count=2, statistics="electrons")}
    atom = gw.System(electrons, "sum(-2/sqrt(e**2 + 1)) + sum_pairs(1/sqrt((e - e')**2 + 1))")
    assert gw.eigenstates(atom, method=gw.Static(tolerance=1e-6)).energy[0] == pytest.approx(
        -2.2382578, abs=1e-6
    )
