"""Eigenstates have a definite spin, also where levels of different spins coincide."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.analysis.spin import Spins

METHODS = [gw.Exact(), gw.Static(), gw.Static(samples=24)]
SOFT = "sum_pairs(1/sqrt((e - e')**2 + 1))"


def electrons(count, potential="sum(e**2/2)", grid=(-7, 7, 32), **more):
    family = gw.Particle(grid, charge=-1, count=count, statistics="electrons")
    return gw.System({"e": family, **more}, potential)


def spin_residual(result, index, up, down):
    """‖S²Ψ − ⟨S²⟩Ψ‖/‖Ψ‖, from the stored amplitudes and with the reported mean."""
    psi = result.wavefunction(index).amplitudes()
    image = ((up - down) ** 2 / 4 + (up + down) / 2) * psi
    image = image - sum(psi.swapaxes(i, up + j) for i in range(up) for j in range(down))
    return np.linalg.norm(image - result["spin_squared"][index] * psi) / np.linalg.norm(psi)


@pytest.mark.parametrize(("up", "down"), [(1, 1), (2, 1), (1, 3), (2, 2), (3, 2), (3, 3)])
def test_the_projectors_add_up_to_one_and_to_s_squared(up, down):
    spins = Spins(tuple("abc"[:up]), tuple("xyz"[:down]))
    expected = np.zeros((2, min(up, down) + 1))
    expected[0, 0], expected[1, :2] = 1, ((up - down) ** 2 / 4 + (up + down) / 2, -1)
    np.testing.assert_allclose(
        np.stack([spins.squares**0, spins.squares]) @ spins.projectors, expected, atol=1e-12
    )


@pytest.mark.parametrize("method", [*METHODS, gw.CIS()], ids=repr)
def test_a_degenerate_singlet_and_triplet_come_apart(method, device):
    result = gw.eigenstates(electrons(2), 3, observe={"apart": "(e1 - e2)**2"}, method=method, backend="cupy")
    assert result.energy == pytest.approx([1, 2, 2], abs=1e-6)
    assert result["spin_squared"] == pytest.approx([0, 0, 2], abs=1e-8)
    # The singlet has its quantum in the centre of mass, and the triplet in the distance.
    assert result["apart"] == pytest.approx([1, 1, 3], abs=1e-5)
    assert result.expect("(e1 - e2)**2") == pytest.approx([1, 1, 3], abs=1e-5)
    assert max(spin_residual(result, k, 1, 1) for k in range(3)) < 1e-6


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(
    ("up", "down", "grid", "energies"),
    [
        (1, 1, (-7, 7, 32), [1, 2]),
        (1, 1, (-7, 7, 32), [1, 2, 2, 3, 3]),
        (2, 1, (-5.5, 5.5, 20), [2.5, 3.5, 3.5, 4.5, 4.5, 4.5]),
        (2, 2, (-4.8, 4.8, 15), [4, 5, 5, 6, 6]),
    ],
)
def test_a_count_that_cuts_through_a_level_gives_pure_orthonormal_states(method, up, down, grid, energies):
    count, virial = len(energies), {"twice_v": "sum(e**2)"}
    result = gw.eigenstates(electrons(up + down, grid=grid), count, observe=virial, method=method)
    assert result.energy == pytest.approx(energies, abs=1e-4)
    assert result["twice_v"] == pytest.approx(energies, abs=2e-3)
    assert max(spin_residual(result, k, up, down) for k in range(count)) < 1e-4
    rows = np.stack([result.wavefunction(k).amplitudes().ravel() for k in range(count)])
    volume = ((grid[1] - grid[0]) / (grid[2] - 1)) ** (up + down)
    np.testing.assert_allclose(rows.conj() @ rows.T * volume, np.eye(count), atol=1e-8)


def test_four_separated_electrons_are_a_singlet_and_no_mixture_with_the_mean_of_a_triplet():
    wells = electrons(4, f"sum(8*(1 - cos(pi*(e - 1.5)/3)**2) + 40*(abs(e) > 6)) + 2*{SOFT}", (-6.5, 6.5, 40))
    result = gw.eigenstates(wells, method=gw.Static(tolerance=0.05, estimate=False))
    assert result["spin_squared"] == pytest.approx([0], abs=1e-8)


@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
@pytest.mark.parametrize("count", [1, 2])
def test_a_stretched_molecule_keeps_its_spins_where_they_differ_by_less_than_the_tolerance(method, count):
    attraction = "sum(-1/sqrt((e - R/2)**2 + 1) - 1/sqrt((e + R/2)**2 + 1))"
    molecule = electrons(2, f"{attraction} + {SOFT}", (-21, 21, 85), R=gw.Particle((1, 20, 8), mass=918))
    result = gw.surfaces(molecule, "R", (6, 18, 3), count, method=method)
    assert np.sort(result["spin_squared"]) == pytest.approx(np.tile([0, 2][:count], (3, 1)), abs=1e-4)
    # Two atoms of −0.669777, less what the missing repulsion of the nuclei would add.
    assert result.energy[-1] == pytest.approx(-2 * 0.669777 - 1 / 18, abs=2e-4)


def test_spins_are_pure_in_a_magnetic_field_and_at_any_scale():
    family = gw.Particle([(-4.5, 4.5, 12)] * 2, 1e6, -1, count=2, statistics="electrons")
    dot = gw.System({"e": family}, "sum(0.5e-6*(e.x**2 + e.y**2))", vector_potential=["-y/4", "x/4"])
    result = gw.eigenstates(dot, 3, method=gw.Static(tolerance=1e-9))
    assert sorted(result["spin_squared"]) == pytest.approx([0, 0, 2], abs=1e-4)
    assert result.energy == pytest.approx(
        1e-6 * (17**0.5 / 4 * np.array([2, 3, 3]) - [0, 0.25, 0.25]), rel=2e-3
    )


@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
def test_electrons_in_different_wells_keep_their_mixed_spin(method):
    result = gw.eigenstates(electrons(2, "(e1 - 1)**2/2 + (e2 + 1)**2/2"), observe={"x": "e1"}, method=method)
    assert result["x"] == pytest.approx([1])
    assert result["spin_squared"] == pytest.approx([1 - np.exp(-2)])


def test_an_unrestricted_mean_field_stays_one_product():
    wells = electrons(2, f"sum(-1/sqrt((e - 4)**2 + 1) - 1/sqrt((e + 4)**2 + 1)) + {SOFT}", (-16, 16, 65))
    result = gw.eigenstates(wells, method=gw.HartreeFock(restricted=False))
    assert result["spin_squared"] == pytest.approx([1], abs=1e-2)


def test_a_projected_state_is_saved_and_stands_still(tmp_path, device):
    system, file = electrons(3, grid=(-5.5, 5.5, 20)), tmp_path / "states.npz"
    gw.eigenstates(system, 4, method=gw.Static(), backend="cupy").save_states(file)
    run = gw.evolve(system, {"file": file, "state": 3}, until=1, autocorrelation=True, method=gw.Exact())
    assert run.autocorrelation[-1] == pytest.approx(np.exp(-4.5j), abs=1e-4)
