import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.context import Context
from gpuicwf.methods.interface import Request
from tests import problems

ROUTES = [gw.Static(samples=48, levels=4, route=route) for route in ("fast", "paper")]
METHODS = [gw.Exact(), *ROUTES]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_coupled_oscillators_have_their_normal_mode_levels_and_widths(method):
    frequencies, modes = problems.normal_modes()
    result = gw.eigenstates(problems.oscillators(), 5, observe={"xy": "x0*x1"}, method=method)
    assert result.energy == pytest.approx(problems.oscillator_levels(frequencies, 5), abs=2e-6)
    covariance = modes / (2 * frequencies) @ modes.T
    assert result.xy[0] == pytest.approx(covariance[0, 1], abs=1e-5)
    assert result.expect("x0**2 + 1")[0] == pytest.approx(covariance[0, 0] + 1, abs=1e-5)


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static(samples=400, cutoff=1e-10)], ids=repr)
def test_helium_has_its_published_energy(method):
    energy = gw.eigenstates(problems.helium(101), method=method).energy[0]
    assert energy == pytest.approx(-2.2382578, abs=1e-5)


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("seed", range(12))
def test_no_energy_falls_below_the_exact_one(seed):
    system = problems.random_system(seed)
    exact = gw.eigenstates(system, 4, method=gw.Exact()).energy
    for options in (
        {"samples": 4, "levels": 2},
        {"samples": 24, "products": "paper", "route": "paper"},
        {"samples": 200, "cutoff": 1e-12},
        {"samples": 200},
    ):
        found = gw.eigenstates(system, 4, method=gw.Static(seed=seed, estimate=False, **options)).energy
        assert (found > exact - 1e-9).all(), options
    assert found == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_covers_the_true_error(seed):
    system = problems.random_system(seed)
    exact = gw.eigenstates(system, 2, method=gw.Exact()).energy
    result = gw.eigenstates(system, 2, method=gw.Static(samples=32))
    assert np.abs(result.energy - exact).max() < 2 * result.meta["error_estimate"]["energy"] + 1e-7


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_degenerate_states_come_out_complete_and_orthonormal(method):
    # Three oscillators on a ring: two of the normal modes share a frequency.
    particle = gw.Particle(grid=(-5.5, 5.5, 20))
    system = gw.System(dict.fromkeys("abc", particle), "(a**2 + b**2 + c**2)/2 + 0.1*(a*b + b*c + c*a)")
    energies, states = method.solver(Context(Backend()), system, Request(count=4)).lowest()
    assert energies == pytest.approx(problems.oscillator_levels(np.sqrt([0.9, 0.9, 1.2]), 4), abs=1e-4)
    amplitudes = states.amplitudes if isinstance(method, gw.Exact) else states.on_grid()
    assert amplitudes @ amplitudes.T == pytest.approx(np.eye(4), abs=1e-8)


def test_the_estimate_covers_the_floor_that_the_cutoff_sets():
    result = gw.eigenstates(problems.helium(101), method=gw.Static(samples=1024))
    assert 5e-6 < result.energy[0] + 2.2382578 < result.meta["error_estimate"]["energy"]


def test_both_routes_agree_on_the_papers_products():
    """On so few samples neither route drops a product, so they span the same space."""
    fast, paper = (
        gw.eigenstates(
            problems.helium(), 3, method=gw.Static(samples=6, estimate=False, products="paper", route=route)
        )
        for route in ("fast", "paper")
    )
    assert fast.energy == pytest.approx(paper.energy, abs=1e-9)
    assert fast.meta["rank"] == paper.meta["rank"] == 18


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static(samples=24, levels=4)], ids=repr)
def test_a_particle_in_a_plane_couples_to_one_on_a_line(method):
    particles = {"r": gw.Particle(grid=[(-6, 6, 26)] * 2), "s": gw.Particle(grid=(-6, 6, 26))}
    system = gw.System(particles, "(r.x**2 + r.y**2 + s**2)/2 + 0.3*r.x*s")
    levels = problems.oscillator_levels([*problems.normal_modes()[0], 1], 4)
    assert gw.eigenstates(system, 4, method=method).energy == pytest.approx(levels, abs=1e-5)


def test_both_wells_of_a_heavy_particle_are_found_without_a_guess():
    particles = {"r": gw.Particle(grid=(-9, 9, 48)), "R": gw.Particle(grid=(-4, 4, 48), mass=20)}
    system = gw.System(particles, "(r - R)**2/2 + 0.05*(R**2 - 4)**2")
    exact = gw.eigenstates(system, 2, method=gw.Exact()).energy
    assert exact[1] - exact[0] < 1e-3
    assert gw.eigenstates(system, 2, method=gw.Static(samples=64)).energy == pytest.approx(exact, abs=1e-6)


def test_a_seed_fixes_the_result_and_another_seed_changes_it():
    first, again, other = (
        gw.eigenstates(problems.helium(), method=gw.Static(samples=8, seed=seed)).energy for seed in (1, 1, 2)
    )
    assert first == again
    assert first != other


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static(samples=32)], ids=repr)
def test_surfaces_of_a_chain_are_parabolas_off_the_grid(method):
    positions = np.linspace(-0.77, 1.3, 4)
    result = gw.surfaces(
        problems.oscillators(3), "x0", (-0.77, 1.3, 4), 3, observe={"y": "x1"}, method=method
    )
    stiffness = np.linalg.inv([[1, 0.3], [0.3, 1]])[0, 0]
    lowered = positions**2 / 2 * (1 - 0.3**2 * stiffness)
    levels = problems.oscillator_levels(problems.normal_modes()[0], 3)
    assert result.position == pytest.approx(positions)
    assert result.energy == pytest.approx(lowered[:, None] + levels, abs=1e-5)
    assert result.y[:, 0] == pytest.approx(-0.3 * stiffness * positions, abs=1e-4)


def test_a_particle_in_a_plane_is_clamped_along_a_path():
    particles = {"R": gw.Particle(grid=[(-2, 2, 5)] * 2), "s": gw.Particle(grid=(-8, 8, 40))}
    result = gw.surfaces(gw.System(particles, "s**2/2 + s*R.x + R.y"), "R", [(0, 0), (0.6, 0.8), 3])
    assert result.position == pytest.approx([0, 0.5, 1])
    assert result.energy[:, 0] == pytest.approx(0.5 - result["R.x"] ** 2 / 2 + result["R.y"], abs=1e-8)
