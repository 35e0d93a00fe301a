"""What the moving methods promise of their own error: tolerances, estimates, warnings and truncated gates."""

import dataclasses
import itertools

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import select_backend
from gpuicwf.methods.moving import relaxed
from gpuicwf.methods.moving.gates import gate_of
from gpuicwf.methods.static.growth import GrowingSolver
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.tasks import solving
from tests import problems

pytestmark = pytest.mark.filterwarnings("ignore:The density reaches the edge")

START = {"a": "exp(-(a - 1)**2 + 1j*a)", "b": "exp(-(b + 1)**2/2)"}
HELIUM = problems.helium(points=48, extent=12)


def state_error(result, system, initial, until):
    exact = gw.evolve(system, initial, until=until, method=gw.Exact(accuracy=1e-7)).wavefunction()
    wanted = exact.amplitudes()
    return np.linalg.norm(result.wavefunction().amplitudes() - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_a_tolerance_is_met_in_norm(tolerance):
    result = gw.evolve(HELIUM, START, until=2, method=gw.Relaxed(samples=1, tolerance=tolerance))
    assert state_error(result, HELIUM, START, 2) < result.meta["error_estimate"]["state"] < tolerance
    assert not result.meta["missed_tolerance"]
    assert 3 < result.meta["rank"] < 48


def test_a_tolerance_is_met_by_three_particles_from_their_ground_state():
    system = problems.oscillators(3, points=22, field="0.5*sin(t)")
    result = gw.evolve(system, until=1.5, autocorrelation=True, method=gw.Relaxed(tolerance=1e-2))
    exact = gw.evolve(system, until=1.5, autocorrelation=True, method=gw.Exact())
    assert result.meta["error_estimate"]["state"] < 1e-2
    assert result.autocorrelation == pytest.approx(exact.autocorrelation, abs=1e-3)


def test_the_ground_states_arbitrary_phase_is_no_error(monkeypatch):
    lowest, phases = GrowingSolver.lowest, itertools.count()

    def turned(solver):
        energies, states = lowest(solver)
        return energies, dataclasses.replace(states, coefficients=states.coefficients * 1j ** next(phases))

    monkeypatch.setattr(GrowingSolver, "lowest", turned)
    result = gw.evolve(problems.oscillators(field="0.2"), until=1, method=gw.Relaxed(tolerance=1e-2))
    assert result.meta["error_estimate"]["state"] < 1e-2


def test_a_first_guess_that_is_too_coarse_is_refined(monkeypatch):
    monkeypatch.setattr(relaxed, "_NEGLIGIBLE", 20)
    unchecked = gw.evolve(HELIUM, START, until=2, method=gw.Relaxed(tolerance=1e-3, estimate=False))
    checked = gw.evolve(HELIUM, START, until=2, method=gw.Relaxed(tolerance=1e-3))
    assert state_error(checked, HELIUM, START, 2) < 1e-3 < state_error(unchecked, HELIUM, START, 2)


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_a_tolerance_that_refining_does_not_reach_is_reported(monkeypatch):
    monkeypatch.setattr(relaxed, "_STEPS", 500)
    monkeypatch.setattr(solving, "MOST_REFINEMENTS", 1)
    result = gw.evolve(HELIUM, START, until=12, method=gw.Relaxed(tolerance=1e-4))
    assert result.meta["missed_tolerance"]
    assert result.meta["error_estimate"]["state"] > 1e-4
    assert any("misses the tolerance" in warning for warning in result.meta["warnings"])


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_a_tolerance_is_missed_when_both_runs_reach_the_most_products(monkeypatch):
    monkeypatch.setattr(relaxed, "_MOST_PRODUCTS", 4)
    result = gw.evolve(HELIUM, START, until=2, method=gw.Relaxed(samples=1, tolerance=1e-3))
    assert state_error(result, HELIUM, START, 2) > 1e-3
    assert result.meta["missed_tolerance"]
    assert any("more than 4 products" in warning for warning in result.meta["warnings"])


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_the_estimate_covers_the_error_of_few_products():
    found, exact = (
        gw.evolve(HELIUM, START, until=3, densities=["a"], method=m)
        for m in (gw.Relaxed(samples=4), gw.Exact())
    )
    error = np.abs(found.density_a - exact.density_a).max()
    assert error < found.meta["error_estimate"]["density_a"] < 30 * error


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_a_basis_that_cannot_follow_is_called_out():
    result = gw.evolve(HELIUM, START, until=20, method=gw.Dynamic(samples=2, estimate=False))
    warnings = " ".join(result.meta["warnings"])
    assert "The energy drifted" in warnings
    assert "failed to hold" in warnings


def test_a_truncated_gate_keeps_its_promise_and_follows_the_state():
    backend, particle = select_backend("numpy"), gw.Particle(grid=(-40, 40, 1100))
    system = gw.System({"a": particle, "b": particle}, "1/sqrt((a - b)**2 + 4)")
    gate = gate_of(backend, Hamiltonian(backend, system, 1e-6).couplings[0], 1e-6)
    x, weights = particle.grid.coordinates[0], 0.3 ** np.arange(8)
    for centre in (-20, 20):
        slices = np.exp(-((x - centre) ** 2) / 2 + 0.4j * np.outer(np.arange(8), x))
        state = ProductStates.of(backend, {"a": slices, "b": slices[::-1]}, weights).with_unit_slices()
        state = state.reweighted(state.weights / state.norm()[0] ** 0.5)
        target = gate.apply(state, 0.5, slack=1e-4)
        table = (state.slices["a"].T * state.weights) @ state.slices["b"]
        table *= np.exp(-0.5j / np.sqrt((x[:, None] - x) ** 2 + 4))
        assert np.linalg.norm(target.environment("b", dict.fromkeys("ab", np.eye(len(x)))) - table) < 0.5e-4
        assert len(target.factors["a"]) < gate.coupling.rank / 4


def test_a_short_run_on_a_large_pair_grid_keeps_its_accuracy():
    """Heavy particles, for which nothing averages out what a truncated gate leaves out."""
    particle = gw.Particle(grid=(-30, 30, 1100), mass=1e6)
    system = gw.System({"a": particle, "b": particle}, "1/sqrt((a - b)**2 + 1)")
    start = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-b**2/2)"}
    result = gw.evolve(system, start, until=2, method=gw.Relaxed(samples=10, estimate=False))
    x = particle.grid.coordinates[0]
    wanted = np.exp(-((x[:, None] - 1) ** 2) / 2 - x**2 / 2 - 2j / np.sqrt((x[:, None] - x) ** 2 + 1))
    found = result.wavefunction().amplitudes()
    assert np.linalg.norm(found / np.linalg.norm(found) - wanted / np.linalg.norm(wanted)) < 1e-2


@pytest.mark.parametrize("first", [{"kind": "levels", "count": 2}, (-3, 4, 20)], ids=["levels", "step"])
@pytest.mark.parametrize("dt", [0.5, 0.2, 0.03])
def test_a_gate_with_few_values_holds_for_any_shorter_time(first, dt):
    backend, mode = select_backend("numpy"), gw.Particle(grid=(-6, 6, 40))
    values = np.arange(gw.Particle(first).grid.size) % 2 - 0.3
    system = gw.System(
        {"a": gw.Particle(first), "b": mode, "c": mode},
        {("a", "b"): np.outer(values, np.linspace(-6, 6, 40))},
    )
    gate = gate_of(backend, Hamiltonian(backend, system, 1e-9).couplings[0], 1e-8)
    slices = {name: np.ones((1, p.grid.size)) / p.grid.size**0.5 + 0j for name, p in system.particles.items()}
    state = ProductStates.of(backend, slices, np.ones(1))
    gate.apply(state, 0.5, slack=0)
    found = gate.apply(state, dt, slack=0).environment("b", slices)[0] * 40**0.5
    assert found == pytest.approx(
        np.exp(-1j * dt * np.outer(values, np.linspace(-6, 6, 40))).mean(0), abs=1e-6
    )
