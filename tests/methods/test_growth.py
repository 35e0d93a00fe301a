"""Static ICWF with a tolerance."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.methods.static.contracted_route import ContractedRoute
from perf.honesty import KINDS, errors
from tests.problems import driven_position, helium, normal_modes, oscillator_levels, oscillators

MOLECULE = gw.System(
    {"r": gw.Particle(grid=(-9, 9, 36), charge=-1), "R": gw.Particle(grid=(-1.6, 2.2, 48), mass=400)},
    "0.04*r**2 - 1/sqrt((r - R)**2 + 1.5) + 0.15*R**2 + 0.03*R*exp(-r**2/4)",
    field="0.02*sin(0.4*t)*sin(pi*t/60)**2",
)


def test_a_call_without_a_method_is_converged_and_says_how():
    found = gw.eigenstates(helium(81, 16))
    history = found.meta["history"]
    assert found.energy[0] == pytest.approx(-2.2382578, abs=1e-5)
    assert found.meta["error_estimate"]["energy"] == history[-1]["estimate"] <= 1e-5
    assert history[-1]["energy"] == pytest.approx(found.energy[0], abs=1e-10)
    assert (np.diff([entry["energy"] for entry in history]) < 1e-12).all()
    assert not found.meta.get("missed_tolerance")


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_the_tolerance_holds_on_random_systems(seed):
    over_tolerance, _, _, skipped = errors(seed)
    assert -0.02 < over_tolerance < 3
    assert not skipped


def test_many_particles():
    found = gw.eigenstates(oscillators(8, points=24), method=gw.Static(tolerance=1e-3))
    assert 0 < found.energy[0] - normal_modes(8)[0].sum() / 2 < 3e-3


def test_degenerate_levels_come_out_whole():
    system = gw.System(
        dict.fromkeys("abc", gw.Particle(grid=(-7, 7, 30))), "(a**2 + b**2 + c**2)/2 + 0.2*(a*b + b*c + a*c)"
    )
    assert gw.eigenstates(system, 7).energy == pytest.approx(
        oscillator_levels(np.sqrt([0.8, 0.8, 1.4]), 7), abs=3e-5
    )


@pytest.mark.parametrize("limit", [{"max_products": 30}, {"max_seconds": 1e-9}])
def test_a_limit_returns_the_best_result_and_says_that_it_missed(limit):
    with pytest.warns(gw.AccuracyWarning, match=f"was missed.*{next(iter(limit))}"):
        found = gw.eigenstates(oscillators(4), method=gw.Static(tolerance=1e-8, **limit))
    assert found.meta["missed_tolerance"]
    assert found.meta["rank"] <= 30
    assert 1e-8 < found.energy[0] - normal_modes(4)[0].sum() / 2 < 0.05


def test_surfaces_meet_the_tolerance_at_every_position():
    methods = gw.Static(), gw.Exact()
    found, exact = (gw.surfaces(oscillators(3), "x1", (-2, 2, 5), 3, method=method) for method in methods)
    assert found.energy == pytest.approx(exact.energy, abs=1e-5)
    assert found.meta["rank"] < 250


def test_a_driven_chain_follows_its_closed_form():
    run = gw.evolve(
        oscillators(3, field="0.1*sin(0.8*t)"),
        until=8,
        every=2,
        observe={"x": "x0"},
        method=gw.Static(tolerance=1e-4),
    )
    assert run["x"] == pytest.approx(driven_position(run.time, lambda t: 0.1 * np.sin(0.8 * t), 3), abs=2e-3)


def test_a_given_start_oscillates_in_the_normal_modes():
    start = {"x0": "exp(-(x0 - 0.5)**2/2 + 0j)", "x1": {"level": 0}}
    run = gw.evolve(oscillators(), start, until=10, every=2, observe={"x": "x0"}, method=gw.Static())
    frequencies, modes = normal_modes()
    assert run["x"] == pytest.approx(0.5 * np.cos(np.outer(run.time, frequencies)) @ modes[0] ** 2, abs=3e-4)


@pytest.mark.parametrize("system", [helium(41, 14), MOLECULE], ids=["atom", "molecule"])
@pytest.mark.filterwarnings("ignore:.*edge")
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_a_spectrum_is_that_of_the_exact_grid(system):
    system = gw.System(
        {i: gw.Particle(p.grid, p.mass, charge=-1) for i, p in system.particles.items()},
        system.describe()["hamiltonian"]["potential"],
    )
    found, exact = (
        gw.spectrum(system, 1e-3, 100, (0.2, 0.8, 61), method=m) for m in (None, gw.Exact(accuracy=1e-3))
    )
    assert np.abs(found["absorption"] - exact["absorption"]).sum() < 3e-3 * np.abs(exact["absorption"]).sum()


def test_a_molecule_under_a_laser_is_that_of_the_exact_grid():
    asked = {"observe": {"x": "r", "both": "r*R"}, "densities": ["R"], "populations": {"of": "r", "count": 2}}
    found, exact = (
        gw.evolve(MOLECULE, until=60, every=15, method=m, **asked) for m in (None, gw.Exact(accuracy=1e-5))
    )
    for name in exact:
        assert found[name] == pytest.approx(exact[name], abs=2e-3), name


def test_a_molecules_matrices_do_not_multiply_with_the_reported_times(monkeypatch):
    made, plain, counts = [], ContractedRoute._orthonormalised, []
    monkeypatch.setattr(ContractedRoute, "_orthonormalised", lambda *given: made.append(0) or plain(*given))
    for every in (3, 0.1):
        gw.evolve(MOLECULE, until=3, every=every, observe={"x": "r"}, method=gw.Static())
        counts.append(len(made) - sum(counts))
    assert counts[0] == counts[1] > 0


def test_growth_in_a_magnetic_field_obeys_kohns_theorem():
    particle, strength = gw.Particle(grid=[(-6, 6, 22)] * 2, charge=-1), 0.6
    potential = "(a.x**2 + a.y**2 + b.x**2 + b.y**2)/2 + 0.5*exp(-((a.x - b.x)**2 + (a.y - b.y)**2)/4)"
    system = gw.System(
        {"a": particle, "b": particle},
        potential,
        vector_potential=[f"-{strength}*y", "0"],
        symmetric=[["a", "b"]],
    )
    energy = gw.eigenstates(system, 2, method=gw.Static(tolerance=1e-4)).energy
    assert energy[1] - energy[0] == pytest.approx(np.hypot(1, strength / 2) - strength / 2, abs=3e-4)


@pytest.mark.parametrize("verb", ["fermions", "atom", "molecule"])
@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_growth_gives_the_same_numbers_on_both_backends(device, verb):
    options = {
        "method": gw.Static(tolerance=1e-3, max_products=400 if verb == "molecule" else 50, estimate=False),
        "strict": True,
    }
    fermions = gw.System(
        dict.fromkeys("abc", gw.Particle(grid=(-6, 6, 16), charge=-1)),
        "(a**2 + b**2 + c**2)/2 + 0.1*(a + b)*c**3/(1 + c**2) + 0.1*a*b",
        antisymmetric=[["a", "b"]],
    )
    run = {
        "fermions": lambda **k: gw.eigenstates(fermions, observe={"x": "a*c"}, **k),
        "atom": lambda **k: gw.spectrum(oscillators(points=16), 1e-2, 5, (0.5, 1.5, 5), **k),
        "molecule": lambda **k: gw.evolve(MOLECULE, until=3, observe={"x": "r"}, **k),
    }[verb]
    found, expected = run(backend="cupy", **options), run(backend="numpy", **options)
    assert found.backend == "cupy"
    for name in expected:
        assert found[name] == pytest.approx(expected[name], abs=1e-6), name
