"""Gaps, matrix elements, oscillator strengths, nonadiabatic couplings and the spectrum of a packet."""

import math

import numpy as np
import pytest
from scipy.special import factorial

import gpuicwf as gw
from tests.analysis.gaussians import LINE
from tests.problems import methods, normal_modes, oscillators

SOLVERS = gw.Exact(), gw.Static(tolerance=1e-9), gw.Tree(tolerance=1e-9)
WELL = gw.System({"x": gw.Particle(grid=(-9, 9, 56), charge=-1)}, "x**2/2")
LADDER = np.diag(np.sqrt(np.arange(1, 4) / 2), 1)
# Two diabatic levels that cross at R = 0.
CROSSING = gw.System(
    {"s": gw.Particle(grid={"kind": "levels", "count": 2}), "R": gw.Particle(grid=(-4, 4, 41), mass=100)},
    "R*(s == 0) - R*(s == 1) + 0.5*(transition(s, 0, 1) + transition(s, 1, 0))",
)


@methods(*SOLVERS, gw.CIS())
def test_an_oscillators_matrices_are_its_ladder_operators(method):
    observe = {"place": "x", "momentum": "momentum(x)", "shifted": "x + 3"}
    result = gw.eigenstates(WELL, 4, observe=observe, matrix_elements=list(observe), method=method)
    assert result.place_matrix == pytest.approx(LADDER + LADDER.T, abs=1e-6)
    assert result.momentum_matrix == pytest.approx(1j * (LADDER.T - LADDER), abs=1e-6)
    assert result.shifted_matrix == pytest.approx(LADDER + LADDER.T + 3 * np.eye(4), abs=1e-6)
    assert result.place_matrix.dtype == float
    assert result.units["place_matrix"] == "bohr"


@methods(*SOLVERS)
def test_normal_modes_share_the_strength_of_one_charge(method):
    result = gw.eigenstates(oscillators(), 4, gaps=True, oscillator_strengths=True, method=method)
    frequencies, modes = normal_modes()
    assert result.gap == pytest.approx([0, *frequencies, 2 * frequencies[0]], abs=1e-7)
    assert result.oscillator_strength == pytest.approx([0, *modes[0] ** 2, 0], abs=1e-5)
    assert {"gap", "oscillator_strength"} <= {*result.meta["error_estimate"]}
    assert result.to_units("eV").gap == pytest.approx(27.211386 * result.gap)


@methods(*SOLVERS)
def test_electrons_in_a_trap_absorb_at_its_frequency_alone(method):
    """Kohn's theorem, whatever the repulsion. The triplet below that line is dark."""
    electrons = gw.Particle(grid=(-7, 7, 32), charge=-1, count=2, statistics="electrons")
    system = gw.System({"e": electrons}, "sum(e**2/2) + sum_pairs(1/sqrt((e - e')**2 + 1))")
    result = gw.eigenstates(system, 3, gaps=True, oscillator_strengths=True, method=method)
    assert result.spin_squared == pytest.approx([0, 2, 0], abs=1e-6)
    assert result.gap[2] == pytest.approx(1, abs=1e-5)
    assert result.oscillator_strength == pytest.approx([0, 0, 2], abs=1e-4)


def test_strengths_in_a_plane_are_averaged_over_the_directions():
    particle = gw.Particle(grid=[(-6, 6, 28)] * 2, mass=2, charge=3)
    result = gw.eigenstates(gw.System({"r": particle}, "r.x**2 + 1.5*r.y**2"), 3, oscillator_strengths=True)
    assert result.oscillator_strength == pytest.approx([0, 9 / 4, 9 / 4], abs=1e-4)


@methods(gw.Static(tolerance=1e-3), gw.Tree(tolerance=1e-3), gw.Static(samples=6, levels=2))
def test_the_estimates_of_a_rough_run_cover_its_errors(method):
    system = gw.System(oscillators().particles, "x0**2/2 + x1**2/3 + 1.5/sqrt((x0 - x1 - 0.5)**2 + 1)")
    wanted = {"observe": {"d": "x0"}, "matrix_elements": ["d"], "gaps": True, "oscillator_strengths": True}
    rough, exact = (
        gw.eigenstates(system, 3, **wanted, entropies=["x0"], method=m) for m in (method, gw.Exact())
    )
    for name in ("gap", "d_matrix", "oscillator_strength", "entropy_x0"):
        assert 1e-8 < np.abs(rough[name] - exact[name]).max() < 3 * rough.meta["error_estimate"][name]


@methods(*SOLVERS)
def test_the_coupling_at_an_avoided_crossing_is_a_lorentzian(method):
    result = gw.surfaces(CROSSING, "R", (-3, 3, 25), 2, couplings=True, gaps=True, method=method)
    exact = 0.25 / (result.position**2 + 0.25)
    assert result.coupling[:, 0, 1] == pytest.approx(exact, abs=1e-6)
    assert result.coupling == pytest.approx(-result.coupling.transpose(0, 2, 1))
    assert result.gap[:, 1] == pytest.approx(2 * np.hypot(result.position, 0.5))
    assert result.units["coupling"] == "bohr^-1"
    assert result.to_units("angstrom").coupling[:, 0, 1] == pytest.approx(exact / 0.529177, rel=1e-5)


@methods(*SOLVERS)
def test_a_dragged_well_couples_neighbouring_levels_with_one_sign(method):
    """The well's centre is −0.4 R, so that ∂/∂R acts as 0.4 ∂/∂r."""
    wanted = {"couplings": True, "observe": {"d": "r"}, "matrix_elements": ["d"]}
    result = gw.surfaces(LINE.system, "R", (-4, 4, 17), 4, **wanted, method=method)
    sign = np.sign(result.d_matrix[0, 0, 1])
    for coupling, dipole, position in zip(result.coupling, result.d_matrix, result.position, strict=True):
        assert coupling == pytest.approx(0.4 * sign * (LADDER - LADDER.T), abs=1e-5)
        assert dipole == pytest.approx(sign * (LADDER + LADDER.T) - 0.4 * position * np.eye(4), abs=1e-5)


def test_couplings_on_a_mesh_circle_a_conical_intersection():
    particles = {"s": CROSSING.particles["s"], "R": gw.Particle(grid=[(-4, 4, 21)] * 2, mass=100)}
    cone = gw.System(
        particles, "R.x*(s == 0) - R.x*(s == 1) + R.y*(transition(s, 0, 1) + transition(s, 1, 0))"
    )
    result = gw.surfaces(cone, "R", {"R": [(-2, 2, 9), (0.5, 2, 4)]}, 2, couplings=True)
    x, y = np.meshgrid(result.position, result.position2, indexing="ij")
    sign = np.sign(result.coupling[0, 0, 0, 1])
    assert result.coupling[..., 0, 1] == pytest.approx(sign * y / (x**2 + y**2) / 2, abs=1e-6)
    assert result.coupling2[..., 0, 1] == pytest.approx(-sign * x / (x**2 + y**2) / 2, abs=1e-6)


@methods(*SOLVERS)
def test_the_couplings_of_two_electrons_are_the_change_of_their_states(method):
    electrons = gw.Particle(grid=(-9, 9, 36), charge=-1, count=2, statistics="electrons")
    wells = (
        "sum(-2/sqrt((e - {0}/2)**2 + 1) - 1.5/sqrt((e + {0}/2)**2 + 1)) + sum_pairs(1/sqrt((e - e')**2 + 1))"
    )
    system = gw.System({"e": electrons, "R": gw.Particle(grid=(1, 5, 20), mass=900)}, wells.format("R"))
    result = gw.surfaces(system, "R", (2.9, 3.1, 3), 3, couplings=True, method=method)
    near = [
        gw.eigenstates(gw.System({"e": electrons}, wells.format(R)), 3, method=gw.Exact())
        for R in (2.999, 3.001)
    ]
    before, after = (np.array([own.wavefunction(k).amplitudes().ravel() for k in range(3)]) for own in near)
    overlaps = np.abs(before @ after.T) * (18 / 35) ** 2 * (1 - np.eye(3))
    assert np.abs(result.coupling[1]) == pytest.approx(overlaps / 0.002, abs=5e-4)
    assert result.coupling[:, 0, 2].min() > 0.01
    assert not result.coupling[:, 0, 1].any()


def test_surfaces_that_touch_and_positions_that_are_too_far_apart_are_doubted():
    touching = gw.System(CROSSING.particles, "R*(s == 0) - R*(s == 1)")
    with pytest.warns(gw.AccuracyWarning, match="Two surfaces touch"):
        gw.surfaces(touching, "R", (-1, 1, 3), 2, couplings=True)
    with pytest.warns(gw.AccuracyWarning, match="Use more positions"):
        gw.surfaces(LINE.system, "R", (-3, 3, 2), 3, couplings=True)


@methods(gw.Exact(), gw.Static(tolerance=1e-7), gw.Tree(tolerance=0.01), gw.Relaxed(samples=2, accuracy=3e-3))
def test_the_spectrum_of_a_displaced_packet_has_poissons_weights(method):
    start, wanted = {"x0": "exp(-(x0 - 1.5)**2/2)"}, {"frequencies": (0.5, 5.5, 501)}
    system = gw.System(oscillators(1).particles, "x0**2/2 + 0.5")
    result = gw.evolve(system, start, until=30, autocorrelation=wanted, method=method)
    weights = result.autocorrelation_spectrum[:-1].reshape(5, 100).sum(axis=1) * 0.01
    assert weights == pytest.approx(math.exp(-1.125) * 1.125 ** np.arange(5) / factorial(range(5)), abs=2e-3)
    assert result.frequency[result.autocorrelation_spectrum.argmax()] == pytest.approx(2)
    assert len(result.time) == 2
    assert "autocorrelation_spectrum" in result.meta["error_estimate"]
    converted = result.to_units("eV")
    area = np.trapezoid(converted.autocorrelation_spectrum, converted.frequency)
    assert area == pytest.approx(weights.sum(), abs=1e-4)


def test_lines_far_outside_the_frequencies_give_a_warning_and_no_silent_alias():
    system = gw.System({"x": gw.Particle(grid=(-6, 6, 24))}, "x**2/2 + 60")
    with pytest.warns(gw.AccuracyWarning, match="belong outside its range"):
        gw.evolve(system, until=100, autocorrelation={"frequencies": (0, 2, 50)}, method=gw.Exact())


@methods(*SOLVERS)
def test_the_device_agrees_with_the_host(device, method):
    wanted = {
        "observe": {"d": "x0"},
        "matrix_elements": ["d"],
        "oscillator_strengths": True,
        "couplings": True,
    }
    host, gpu = (
        gw.surfaces(
            oscillators(3, points=24), "x2", (0, 1, 2), 3, **wanted, method=method, backend=name, strict=True
        )
        for name in ("numpy", "cupy")
    )
    for name in host:
        assert gpu[name] == pytest.approx(host[name], abs=1e-4)


def test_a_users_own_names_stand_where_nothing_else_claims_them():
    result = gw.eigenstates(WELL, 2, observe={"gap": "x**2", "oscillator_strength": "x**2"})
    assert result.gap == pytest.approx([0.5, 1.5])
    assert result.units["gap"] == "bohr^2"
    with pytest.raises(gw.InputError, match="is taken"):
        gw.eigenstates(WELL, 2, observe={"gap": "x**2"}, gaps=True)


REFUSED = {
    "gaps needs two states": lambda: gw.eigenstates(WELL, gaps=True),
    "gaps must be true or false": lambda: gw.eigenstates(WELL, 2, gaps="yes"),
    "Add 'x' to observe": lambda: gw.eigenstates(WELL, 2, matrix_elements=["x"]),
    "Did you mean 'dipole'": lambda: gw.eigenstates(
        WELL, 2, observe={"dipole": "x"}, matrix_elements=["dipol"]
    ),
    "no particle has a charge": lambda: gw.eigenstates(LINE.system, 2, oscillator_strengths=True),
    "couplings needs two states": lambda: gw.surfaces(CROSSING, "R", (0, 1, 2), couplings=True),
    "has only levels": lambda: gw.surfaces(
        gw.System(CROSSING.particles, "s*R"), "s", (0, 1, 2), 2, couplings=True
    ),
    "frequencies": lambda: gw.evolve(WELL, until=1, autocorrelation={}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_requests_are_refused(message):
    with pytest.raises(gw.InputError, match=message):
        REFUSED[message]()
