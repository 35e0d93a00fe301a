"""Systems far from atomic units, and the tolerances, thresholds and guards that follow their scale."""

import pickle

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.jobs import load_job
from gpuicwf.primitives import conditional_eigenstates, matrix_elements
from tests.tasks.resuming.runs import interrupt

KILOHERTZ = 1.5198298e-13
# From the full grid in the trap's own units.
COLD = np.array([2.2215215, 3.2215215, 3.6046842])
COLD_ATOMS = """\
[parameters]
M = "86.909 amu"
w = "1 kHz"
l = "1/sqrt(M*w)"
[particles.x]
grid = ["-6*l", "6*l", 40]
mass = "M"
count = 2
statistics = "bosons"
[hamiltonian]
potential = "sum(M*w**2*x**2/2) + sum_pairs(2*w*exp(-(x - x')**2/(2*l**2)))"
[task]
kind = "eigenstates"
count = 3
"""


@pytest.fixture
def cold(tmp_path):
    (tmp_path / "cold.toml").write_text(COLD_ATOMS)
    return lambda *overrides: load_job(tmp_path / "cold.toml", overrides)


@pytest.mark.parametrize("kind", ["auto", "static", "exact"])
def test_cold_atoms_interact(cold, kind):
    result = cold(f"method.kind={kind}").run()
    assert result.energy / KILOHERTZ == pytest.approx(COLD, abs=1e-5)
    assert result.meta["warnings"] == []


@pytest.mark.filterwarnings("ignore:The density reaches the edge")
@pytest.mark.parametrize("method", [gw.Auto, gw.Relaxed, gw.Static])
def test_two_electrons_in_a_quantum_dot_repel(method):
    mass, omega = 0.067, 1e-3 / 27.211386
    length = (mass * omega) ** -0.5
    system = gw.System(
        dict.fromkeys("ab", gw.Particle((-7 * length, 7 * length, 48), mass)),
        "m*w**2*(a**2 + b**2)/2 + 1/(12.9*sqrt((a - b)**2 + (30 nm)**2))",
        parameters={"m": mass, "w": omega, "l": length},
    )
    start = {"a": "exp(-(a/l - 2)**2/2)", "b": "exp(-(b/l + 2)**2/2)"}
    result = gw.evolve(system, start, until="10 ps", observe={"mean": "a/l"}, method=method())
    assert result.mean[-1] == pytest.approx(-0.392315, abs=5e-3)


def test_settings_take_units_and_the_record_has_them_in_hartree(cold):
    job = cold("method.tolerance=w/1e6", "method.threshold=1 uHz")
    method = gw.Static(tolerance="1 mHz", threshold="1 uHz")
    for result in (job.run(), gw.eigenstates(job.system, 3, method=method)):
        assert result.meta["energy_tolerance"] / KILOHERTZ == pytest.approx(1e-6)
        assert result.meta["pair_threshold"] / KILOHERTZ == pytest.approx(1e-9)
        assert result.energy / KILOHERTZ == pytest.approx(COLD, abs=2e-6)


def test_a_default_follows_the_scale_and_an_equal_number_does_not(cold):
    system = cold().system
    usual = gw.eigenstates(system, method=pickle.loads(pickle.dumps(gw.Static()))).meta
    assert usual["energy_tolerance"] / usual["energy_scale"] == pytest.approx(1e-5)
    loose = gw.eigenstates(system, method=gw.Static(tolerance=1e-5))
    assert loose.meta["energy_tolerance"] == 1e-5
    # Even so the interaction is kept, and the estimate is honest.
    assert 0 < loose.energy[0] - (COLD[0] - 1e-6) * KILOHERTZ < 3 * loose.meta["error_estimate"]["energy"]


def test_the_default_tolerance_is_at_most_1e_5_hartree_for_atoms():
    for electrons in (1, 2, 3, 4):
        assert 0.1 < gw.models.soft_coulomb_atom(electrons).energy_scale < 1


def test_a_fast_free_packet_sets_the_tolerance():
    system = gw.System({"x": gw.Particle((-60, 60, 300))})
    result = gw.evolve(system, {"x": "exp(-x**2/8 + 2j*x)"}, until=1, method=gw.Static())
    assert result.meta["energy_tolerance"] == pytest.approx(0.25e-5 * (2 + 1 / 16), rel=1e-3)


@pytest.mark.parametrize("given", [0, -1e-3, "1 nm", "fast", True])
@pytest.mark.parametrize("method", [gw.Static, gw.Relaxed, gw.CIS])
def test_a_threshold_is_a_positive_energy(method, given):
    with pytest.raises(gw.InputError, match="threshold"):
        method(threshold=given)


def test_a_tolerance_beyond_rounding_is_reported_as_missed():
    system = gw.System({"x": gw.Particle((-8, 8, 48))}, "x**2/2")
    with pytest.warns(gw.AccuracyWarning, match="beyond rounding"):
        result = gw.eigenstates(system, method=gw.Static(tolerance=1e-20))
    assert result.meta["missed_tolerance"]
    assert result.energy == pytest.approx(0.5, abs=1e-12)


def test_a_threshold_that_drops_the_interaction_warns(cold):
    with pytest.warns(gw.AccuracyWarning, match="exceeds the system's own energies"):
        gw.eigenstates(cold().system, method=gw.HartreeFock(threshold=1e-10))


def oscillators(E=1.0, L=1.0, extra="0", **more):
    particles = dict.fromkeys("ab", gw.Particle((-6 * L, 6 * L, 31), 1 / (E * L**2), charge=1))
    return gw.System(particles, f"E*((a**2 + b**2)/L**2/2 + {extra})", parameters={"E": E, "L": L}, **more)


SCALES = pytest.mark.parametrize(("E", "L"), [(1e-15, 1e9), (1.0, 1.0), (1e9, 1e-15), (1e-30, 1.0)])


@SCALES
def test_guards_do_not_depend_on_the_units(E, L):
    with pytest.raises(gw.InputError, match="no finite value"):
        gw.eigenstates(oscillators(E, L, "1/((a/L)**2 - 0.16 + 1e-15)"))
    with pytest.raises(gw.InputError, match="is complex"):
        gw.eigenstates(oscillators(E, L, "1e-6j*cos(a/L)"))
    with pytest.raises(gw.InputError, match="changes the potential"):
        oscillators(E, L, "1e9*(a - b > -99*L) + 1e-2*a/L", symmetric=[["a", "b"]])
    with pytest.raises(gw.InputError, match="kick must be at least"):
        gw.spectrum(oscillators(E, L), 1e-9 / L, 1 / E, (0, E, 2))
    real = oscillators(E, L, "exp(1j*pi*a/L/0.8)*(1 + exp(-2j*pi*a/L/0.8))/2").potential.one_body["a"]
    x = np.linspace(-6, 6, 31)
    assert real / E == pytest.approx(x**2 / 2 + np.cos(np.pi * x / 0.8))


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_an_observable_may_have_any_size(size):
    observe = {"near": f"{size}*exp(-(a - b)**2)"}
    result = gw.eigenstates(oscillators(), observe=observe, method=gw.Static())
    assert result["near"] / size == pytest.approx(3**-0.5, abs=1e-7)


@SCALES
def test_the_primitives_do_not_depend_on_the_units(E, L):
    found = []
    for energy, length in ((1.0, 1.0), (E, L)):
        system = oscillators(energy, length, "exp(-(a - b)**2/L**2)")
        levels, slices = conditional_eigenstates(system, "a", {"b": np.array([-0.3, 1.1]) * length})
        matrix = matrix_elements(system, dict.fromkeys("ab", slices[:, 0]))[1]
        found.append(np.hstack([levels, matrix]) / energy)
    assert found[1] == pytest.approx(found[0], abs=1e-9)


def test_a_run_with_a_hidden_constant_continues(tmp_path):
    def run(**how):
        system = oscillators(extra="1e7*(a - b > -99) + exp(-(a - b)**2)")
        return gw.eigenstates(system, method=gw.Static(), **how)

    interrupt(run, 20, checkpoint=tmp_path / "run", checkpoint_every=0)
    continued = run(checkpoint=tmp_path / "run", resume=True)
    assert "continued" in continued.meta["notes"][0]
    assert continued.energy == pytest.approx(run().energy, abs=1e-8)
