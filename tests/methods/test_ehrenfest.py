import numpy as np
import pytest
from scipy.linalg import expm

import gpuicwf as gw

MASS, COUPLING = 100.0, 1.5
LIGHT, HEAVY = gw.Particle(grid=(-7, 7, 29), charge=-1), gw.Particle(grid=(-2, 2, 49), mass=MASS, charge=1)
SPRINGS = f"r**2/2 + 25*R**2/2 + {COUPLING}*r*R"
STIFFNESS = np.array([[1, COUPLING], [COUPLING, 25]])
PACKETS = {"r": "exp(-(r - 0.5)**2/2 + 0.3j*r)", "R": "exp(-25*(R + 0.2)**2 + 4j*R)"}
POSITIONS = {"x": "r", "X": "R"}


def oscillators(**keywords):
    return gw.System({"r": LIGHT, "R": HEAVY}, SPRINGS, **keywords)


def newton(times, start, force=(0, 0)):
    """Positions of the two oscillators from (x, X, p, P) under a constant force."""
    generator = np.zeros((5, 5))
    generator[:2, 2:4], generator[2:4, :2], generator[2:4, 4] = np.diag([1, 1 / MASS]), -STIFFNESS, force
    return np.array([(expm(generator * t) @ [*start, 1])[:2] for t in times]).T


@pytest.mark.parametrize("quantum", ["exact", "hartree-fock"])
@pytest.mark.parametrize("samples", [1, 5])
def test_the_mean_positions_of_coupled_oscillators_are_exact(samples, quantum):
    method = gw.Ehrenfest(samples=samples, quantum=quantum, accuracy=1e-6)
    run = gw.evolve(oscillators(field="0.2"), PACKETS, until=6, every=1, observe=POSITIONS, method=method)
    assert [run.x, run.X] == pytest.approx(newton(run.time, [0.5, -0.2, 0.3, 4], (-0.2, 0.2)), abs=1e-6)
    assert run.meta["error_estimate"] is None


def test_the_ground_state_has_the_width_of_the_lowest_surface_and_feels_a_field():
    observe = POSITIONS | {"XX": "R**2", "xX": "r*R"}
    method = gw.Ehrenfest(samples=8, accuracy=1e-6)
    run = gw.evolve(oscillators(field="0.2"), until=4, every=1, observe=observe, method=method)
    variance = 0.5 / np.sqrt(MASS * (25 - COUPLING**2))
    assert [run.XX[0], run.xX[0]] == pytest.approx([variance, -COUPLING * variance], rel=1e-5)
    assert [run.x, run.X] == pytest.approx(newton(run.time, [0] * 4, (-0.2, 0.2)), abs=1e-6)


def test_identical_nuclei_settle_apart_with_the_widths_of_their_normal_modes():
    potential = "r**2/2 + 25*(A**2 + B**2)/2 + 50*((A - B)**2 - 4)**2/4"
    system = gw.System({"r": LIGHT, "A": HEAVY, "B": HEAVY}, potential, symmetric=[["A", "B"]])
    observe = {"bond": "abs(A - B)", "centre": "(A + B)**2/2"}
    run = gw.evolve(system, until=0.1, observe=observe, method=gw.Ehrenfest(samples=128))
    assert run.bond[0] == pytest.approx(np.sqrt(4 - 0.25), abs=0.01)
    assert run.centre[0] == pytest.approx(0.5 / np.sqrt(25 * MASS), rel=0.03)


def test_a_fast_vibration_is_not_aliased_into_the_spectrum():
    system = gw.System({"r": gw.Particle(grid=(-6, 6, 15)), "R": HEAVY}, "r**2/2 + 100*18**2*R**2/2")
    # Sampled only finely enough for these frequencies, the line at 18 would appear near 0.5.
    run = gw.spectrum(system, 1e-4, 100, (0.1, 1, 37), method=gw.Ehrenfest(samples=1, accuracy=0.5))
    assert abs(run.absorption).max() < 1e-5


def test_the_spectrum_of_coupled_oscillators_is_exact():
    arguments = oscillators(), 1e-4, 20, (0.2, 1.5, 14)
    exact = gw.spectrum(*arguments, method=gw.Static(samples=64, estimate=False)).absorption
    found = gw.spectrum(*arguments, method=gw.Ehrenfest(samples=2)).absorption
    assert found == pytest.approx(exact, abs=2e-3 * exact.max())


def test_each_trajectory_conserves_its_energy_through_an_avoided_crossing():
    system = gw.models.shin_metiu(electron_grid=(-25, 25, 51), proton_grid=(-8, 8, 81))
    keywords = {"until": 900, "every": 100, "populations": {"of": "r", "count": 2}, "observe": {"X": "R"}}
    run = gw.evolve(system, gw.models.shin_metiu_start(), **keywords, method=gw.Ehrenfest(samples=8))
    assert run.population[0] == pytest.approx([0, 1], abs=1e-3)
    assert run.population[-1, 0] > 0.2
    assert run.X[-1] > 0
    assert run.meta["energy_drift"] < 1e-6


def test_a_free_packet_spreads_and_a_node_needs_negative_weights():
    system = gw.System({"r": LIGHT, "R": gw.Particle(grid=(-8, 8, 81), mass=MASS)}, "r**2/2")
    for packet, quanta, slack in (("exp(-R**2)", 0.5, 0.02), ("R*exp(-R**2)", 1.5, 0.05)):
        start = {"r": {"level": 0}, "R": packet}
        run = gw.evolve(system, start, until=60, observe={"XX": "R**2"}, method=gw.Ehrenfest(samples=1024))
        assert pytest.approx(quanta * (0.5 + 2 * (run.time / MASS) ** 2), rel=slack) == run.XX


def test_densities_and_coherence_are_those_of_the_start():
    start = {"r": "(1 + r)*exp(-r**2/2)", "R": "exp(-4*R**2)"}
    system = gw.System({"r": LIGHT, "R": HEAVY}, "r**2/2 + 0.5*r*R")
    keywords = {"until": 0.5, "densities": ["r", "R", ("R", "r")], "populations": {"of": "r", "count": 2}}
    found, exact = (
        gw.evolve(system, start, **keywords, method=m) for m in (gw.Ehrenfest(samples=1024), gw.Exact())
    )
    for name in ("population", "coherence", "density_r", "density_R", "density_R_r"):
        assert found[name] == pytest.approx(exact[name], abs=0.02 * exact[name].max()), name


@pytest.mark.parametrize("quantum", ["exact", "hartree-fock"])
def test_like_fermions_stay_in_different_levels(quantum):
    potential = f"(a**2 + b**2)/2 + 25*R**2/2 + {COUPLING}*(a + b)*R"
    system = gw.System({"a": LIGHT, "R": HEAVY, "b": LIGHT}, potential, antisymmetric=[["a", "b"]])
    keywords = {"observe": {"gap": "(a - b)**2"}, "populations": {"of": "a", "count": 2}}
    run = gw.evolve(system, until=0.01, **keywords, method=gw.Ehrenfest(samples=2, quantum=quantum))
    assert run.gap == pytest.approx(3, abs=1e-5)
    assert run.population == pytest.approx(0.5, abs=1e-4)


def test_identical_nuclei_each_keep_their_own_packet():
    system = gw.System({"r": LIGHT, "A": HEAVY, "B": HEAVY}, "r**2/2 + 9*(A - B)**2", symmetric=[["A", "B"]])
    start = {"r": {"level": 0}, "A": "exp(-30*(A - 0.6)**2)", "B": "exp(-30*(B + 0.6)**2)"}
    run = gw.evolve(system, start, until=2, every=1, trajectories=True, method=gw.Ehrenfest(samples=4))
    assert (run.trajectory_A - run.trajectory_B).mean(axis=1) == pytest.approx(
        1.2 * np.cos(0.6 * run.time), abs=1e-5
    )


def test_a_classical_charge_circles_in_a_magnetic_field():
    particles = {"r": gw.Particle(grid=(-6, 6, 21)), "R": gw.Particle([(-4, 4, 33)] * 2, mass=4, charge=1)}
    system = gw.System(particles, "r**2/2", vector_potential=["-y", "x"])
    start = {"r": {"level": 0}, "R": "exp(-2*((R.x - 0.5)**2 + R.y**2) + 1j*R.x)"}
    method = gw.Ehrenfest(samples=4, classical=["R"], accuracy=1e-6)
    run = gw.evolve(system, start, until=3, every=1, observe={"x": "R.x", "y": "R.y"}, method=method)
    velocity = (1 - 0.5j) / 4
    assert run.x + 1j * run.y == pytest.approx(
        0.5 + velocity * (1 - np.exp(-0.5j * run.time)) / 0.5j, abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_absorbers_take_quantum_and_classical_particles():
    light, heavy = gw.Particle(grid=(-8, 8, 25), absorber=3), gw.Particle((-4, 4, 129), mass=MASS, absorber=2)
    system, start = gw.System({"r": light, "R": heavy}), {"r": "exp(-r**2/4)", "R": "exp(-4*R**2 + 30j*R)"}
    found, exact = (
        gw.evolve(system, start, until=16, every=4, method=method).norm
        for method in (gw.Ehrenfest(samples=64), gw.Exact(accuracy=1e-3))
    )
    assert exact[-1] < 0.2
    assert found == pytest.approx(exact, abs=0.02)


def test_a_trajectory_that_leaves_its_grid_is_reported():
    start = PACKETS | {"R": "exp(-25*R**2 + 20j*R)"}
    with pytest.warns(gw.AccuracyWarning, match="edge of the grid for R"):
        gw.evolve(
            gw.System({"r": LIGHT, "R": HEAVY}, "r**2/2"), start, until=15, method=gw.Ehrenfest(samples=4)
        )


@pytest.mark.parametrize(
    ("system", "method", "keywords", "message"),
    [
        (gw.System({"a": LIGHT, "b": LIGHT}), {}, {}, "none is classical by default"),
        (oscillators(), {"classical": ["r", "R"]}, {}, "every particle"),
        (oscillators(), {"classical": "Q"}, {}, "Unknown particle in classical"),
        (gw.System({"a": LIGHT, "b": LIGHT}, symmetric=[["a", "b"]]), {"classical": "a"}, {}, "all or none"),
        (gw.System({"r": LIGHT, "R": HEAVY}, "r**2"), {}, {}, "no well that holds R"),
        (oscillators(), {}, {"keep": True}, "no wavefunction"),
        (oscillators(), {}, {"populations": {"of": "R", "count": 2}}, "R is classical"),
        (gw.System({"R": HEAVY, **dict.fromkeys("abcdefgh", LIGHT)}), {}, {}, 'quantum = "hartree-fock"'),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(system, method, keywords, message):
    with pytest.raises(gw.InputError, match=message):
        gw.evolve(system, until=1, **keywords, method=gw.Ehrenfest(samples=2, **method))


def test_eigenstates_are_left_to_the_methods_that_have_them():
    with pytest.raises(gw.InputError, match=r"cannot do eigenstates.*hartree-fock, cis"):
        gw.eigenstates(oscillators(), method=gw.Ehrenfest())


REPORTS = {
    "until": 0.3,
    "densities": ["R", ("r", "R")],
    "populations": {"of": "r", "count": 2},
    "trajectories": True,
}
RUNS = {
    "ground": lambda **k: gw.evolve(oscillators(field="0.2*t"), **REPORTS, observe={"d": "abs(r - R)"}, **k),
    "surface": lambda **k: gw.evolve(
        oscillators(vector_potential="x"), PACKETS | {"r": {"surface": 1}}, **REPORTS, **k
    ),
    "spectrum": lambda **k: gw.spectrum(oscillators(), 1e-3, 2, (0.5, 1.5, 3), **k),
}


@pytest.mark.parametrize(("run", "quantum"), [*((run, "exact") for run in RUNS), ("ground", "hartree-fock")])
def test_both_backends_agree(device, run, quantum):
    method = gw.Ehrenfest(samples=4, quantum=quantum)
    found, expected = (
        RUNS[run](method=method, backend="cupy", strict=True),
        RUNS[run](method=method, backend="numpy"),
    )
    assert found.backend == "cupy"
    for name in expected:
        assert found[name] == pytest.approx(expected[name], abs=1e-7), name
