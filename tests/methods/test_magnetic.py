"""Static vector potentials on the exact grid, in conditional states, and in the analysis of a state."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.linalg.integrators import chebyshev_series
from gpuicwf.primitives import conditional
from gpuicwf.primitives.hamiltonian import own_hamiltonian

EXACT = gw.Exact()
GAUGES = {
    "symmetric": ["-B*y/2", "B*x/2"],
    "landau": [0, "B*x"],
    # Landau's plus the gradient of 30x + x²y + sin(xy), which turns the phase far too fast for any grid here.
    "awkward": ["30 + 2*x*y + y*cos(x*y)", "B*x + x**2 + x*cos(x*y)"],
}
AWKWARD_PHASE = "exp(-1j*(B*r.x*r.y/2 + 30*r.x + r.x**2*r.y + sin(r.x*r.y)))"
every_gauge = pytest.mark.parametrize("gauge", GAUGES)


def electron(points, reach, axes=2, **options):
    return gw.Particle(grid=[(-reach, reach, points)] * axes, charge=-1, **options)


def dot(gauge, strength=1.0, potential="(r.x**2 + r.y**2)/2", particle=None, **options):
    particles = {"r": particle or electron(29, 6)}
    return gw.System(
        particles, potential, vector_potential=GAUGES[gauge], parameters={"B": strength}, **options
    )


def fock_darwin(strength, count, along_z=()):
    width = np.hypot(1, strength / 2)
    quanta = np.array([width + strength / 2, width - strength / 2, *along_z])
    return sorted(quanta @ np.add(n, 0.5) for n in itertools.product(range(count), repeat=len(quanta)))[
        :count
    ]


def tethered(gauge="awkward", partner=None, coupling="R*r.x + R**2*r.y/4"):
    """An electron in a dot that a neutral particle moves along a curve."""
    particles = {"r": electron(21, 5), "R": partner or gw.Particle(grid=(-4, 4, 21), charge=0)}
    potential = f"(r.x**2 + r.y**2)/2 - ({coupling})/4" + ("" if partner else " + R**2")
    return gw.System(particles, potential, vector_potential=GAUGES[gauge], parameters={"B": 1})


@every_gauge
@pytest.mark.parametrize(("strength", "points", "reach"), [(0.3, 23, 5.8), (1, 29, 6), (8, 40, 3.6)])
def test_a_dot_has_the_fock_darwin_levels(gauge, strength, points, reach):
    result = gw.eigenstates(dot(gauge, strength, particle=electron(points, reach)), 4, method=EXACT)
    assert result.energy == pytest.approx(fock_darwin(strength, 4), abs=1e-6)


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("points", [9, 26])
def test_gauges_agree_even_where_the_grid_is_too_coarse(points):
    wells = "(abs(r.x) - 3)**2 + r.y**2 + r.x/50"
    first, *others = (
        gw.eigenstates(dot(gauge, 5, wells, electron(points, 6)), 5, method=EXACT).energy for gauge in GAUGES
    )
    assert np.abs(others - first).max() < 1e-10


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_a_free_electron_has_a_degenerate_landau_level():
    result = gw.eigenstates(dot("landau", 2, 0, electron(27, 5)), 2, method=EXACT)
    assert result.energy == pytest.approx([1, 1], abs=1e-6)


def test_a_tilted_field_in_three_dimensions():
    # B = (1, 2, 2)/3, of unit length.
    system = gw.System(
        {"r": electron(21, 5.4, axes=3)},
        "(r.x**2 + r.y**2 + r.z**2)/2",
        vector_potential=["2*z/3", "2*x/3", "y/3"],
    )
    assert gw.eigenstates(system, 4, method=EXACT).energy == pytest.approx(fock_darwin(1, 4, [1]), abs=2e-6)


def test_along_a_line_a_vector_potential_is_only_a_phase():
    particles = {"x": gw.Particle(grid=(-7, 7, 41), charge=2)}
    result = gw.eigenstates(gw.System(particles, "x**2/2", vector_potential=["x**2"]), 2, method=EXACT)
    assert result.energy == pytest.approx([0.5, 1.5])
    state = result.wavefunction()
    assert state.at({"x": 0.9}) / state.at({"x": 0}) == pytest.approx(np.exp(2j * 0.9**3 / 3 - 0.9**2 / 2))


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("symmetry", ["symmetric", "antisymmetric"])
def test_kohns_theorem_puts_the_centre_of_mass_mode_among_the_levels_of_two_electrons(symmetry):
    system = gw.System(
        dict.fromkeys("ab", electron(14, 4.1)),
        "(a.x**2 + a.y**2 + b.x**2 + b.y**2)/2 + 1/sqrt((a.x - b.x)**2 + (a.y - b.y)**2 + 2)",
        vector_potential=GAUGES["landau"],
        parameters={"B": 1},
        **{symmetry: [["a", "b"]]},
    )
    ground, first = gw.eigenstates(system, 2, method=EXACT).energy
    assert ground > 2 * fock_darwin(1, 1)[0] + 0.4
    assert first - ground == pytest.approx(np.diff(fock_darwin(1, 2))[0], abs=2e-4)


def test_surfaces_with_a_charged_particle_clamped():
    system = tethered(partner=electron(5, 1), coupling="4*R.x*r.x")
    result = gw.surfaces(system, "R", ((0, 0), (0.5, 0), 2), 2, method=EXACT)
    assert result.energy == pytest.approx(np.add.outer([0, -0.125], fock_darwin(1, 2)), abs=1e-5)


def test_a_dot_absorbs_at_its_two_circular_modes():
    result = gw.spectrum(dot("awkward", particle=electron(19, 5)), [1e-4, 0], 60, (0.2, 2, 361), method=EXACT)
    low, (ground, first, _, third) = result.frequency < 1.1, fock_darwin(1, 4)
    peaks = [result.frequency[side][result.absorption[side].argmax()] for side in (low, ~low)]
    assert peaks == pytest.approx([first - ground, third - ground], abs=0.02)


@pytest.mark.parametrize(
    ("gauge", "phase", "drive"),
    [("symmetric", "1", 0), ("awkward", AWKWARD_PHASE, 0), ("awkward", AWKWARD_PHASE, 0.3)],
)
def test_an_electron_circles_at_the_cyclotron_frequency_and_drifts_across_a_field(gauge, phase, drive):
    system = dot(gauge, 2, 0, electron(33, 6.4), field=[drive, 0] if drive else None)
    start = {"r": f"exp(-(r.x**2 + r.y**2)/2 + 1j*r.x) * {phase}"}
    result = gw.evolve(system, start, until=2, every=0.5, observe={"x": "r.x", "y": "r.y"}, method=EXACT)
    # z = x + iy obeys z'' = iB z' − E, from z = 0 and z' = 1.
    drift = drive / 2j
    expected = drift * result.time + (1 - drift) * (np.exp(2j * result.time) - 1) / 2j
    assert result.x + 1j * result.y == pytest.approx(expected, abs=1e-6)
    assert result.norm == pytest.approx(1, abs=1e-8)


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("absorber", [0, 1.7])
def test_propagation_in_three_dimensions_equals_the_matrix_exponential(absorber):
    particle = electron(6, 2, axes=3, absorber=absorber)
    system = gw.System({"r": particle}, "r.x*r.y + r.z**2", vector_potential=["y*z", "x**2", "-y"])
    result = gw.evolve(system, {"r": "exp(-r.x**2 + r.y)"}, until=1, keep=True, every=1, method=EXACT)
    matrix = own_hamiltonian(Backend(), system, "r").apply(np.eye(216)).T
    matrix = matrix - 1j * np.diag(particle.damping()) if absorber else matrix
    start, end = (
        result.wavefunction(k).amplitudes().ravel() * particle.grid.weights[0] ** 0.5 for k in (0, 1)
    )
    error = np.linalg.norm(end - expm(-1j * matrix) @ start)
    assert error < 1.5 * result.meta["error_estimate"]["state"] < 1.5e-6


@pytest.mark.parametrize("time", [0, 1e-9, 0.3, -2, 170])
def test_the_chebyshev_series_keeps_within_its_bound(time):
    levels = np.linspace(-3, 11, 50)
    found, bound = chebyshev_series(Backend(), lambda rows: rows * levels, (-3, 11), np.eye(50), time, 1e-8)
    assert np.abs(found - np.diag(np.exp(-1j * time * levels))).max() <= bound + 1e-12 < 1.001e-8


@pytest.mark.parametrize("count", [3, 60])
def test_conditional_slices_are_the_shifted_dots_states(count, monkeypatch):
    monkeypatch.setattr(conditional, "_CHUNK_ELEMENTS", 20000)
    system = dot("awkward", particle=electron(23, 5.5))
    own, (x, y) = own_hamiltonian(Backend(), system, "r"), system.particles["r"].grid.coordinates
    pulls = np.random.default_rng(0).uniform(-0.4, 0.4, (count, 2))
    basis, coefficients = conditional.conditional_slices(
        own, -pulls @ [x, y], 2, np.zeros((0, own.size)), 1e-5
    )
    for pull, states in zip(pulls, coefficients @ basis, strict=True):
        energies = states.conj() @ own.plus(-pull @ [x, y]).apply(states).T
        assert energies == pytest.approx(np.diag(fock_darwin(1, 2) - pull @ pull / 2), abs=1e-6)


def test_a_start_on_a_surface_is_transported_in_parallel():
    start = {"r": {"surface": 1}, "R": "exp(-R**2)"}
    system = tethered()
    state = gw.evolve(system, start, until=0.1, keep=True, method=EXACT).wavefunction(0).amplitudes()
    rows = state.reshape(-1, 21).T[5:16]
    assert np.abs(np.angle(np.vecdot(rows[:-1], rows[1:]))).max() < 1e-6
    surface = (
        gw.eigenstates(system.clamped("R", (1.2,)), 2, method=EXACT).wavefunction(1).amplitudes().ravel()
    )
    cosine = abs(np.vdot(surface, rows[8])) / np.linalg.norm(surface) / np.linalg.norm(rows[8])
    assert cosine == pytest.approx(1, abs=1e-8)


def test_a_start_on_a_surface_populates_only_that_surface():
    start, populations = {"r": {"surface": 1}, "R": "exp(-R**2)"}, {"of": "r", "count": 2}
    result = gw.evolve(tethered(), start, until=0.1, populations=populations, method=EXACT)
    assert result.population[0] == pytest.approx([0, 1], abs=1e-6)


def test_a_start_on_a_surface_with_berry_curvature_is_refused():
    system = tethered(partner=electron(5, 2), coupling="R.x*r.x + R.y*r.y")
    with pytest.raises(gw.InputError, match="Berry curvature"):
        gw.evolve(system, {"r": {"surface": 0}, "R": "exp(-R.x**2 - R.y**2)"}, until=1, method=EXACT)


@every_gauge
def test_the_ground_state_between_grid_points_rotates_at_the_larmor_frequency(gauge):
    state = gw.eigenstates(dot(gauge), method=EXACT).wavefunction()
    places, width = np.random.default_rng(0).uniform(-1.5, 1.5, (9, 2)), np.hypot(1, 0.5)
    density = width / np.pi * np.exp(-width * (places**2).sum(axis=1))
    assert np.abs(state.at({"r": places})) ** 2 == pytest.approx(density, abs=1e-7)
    assert state.velocities({"r": places})["r"] == pytest.approx(places[:, ::-1] * [-0.5, 0.5], abs=1e-6)
    assert (state.sample(4000)["r"] ** 2).mean() == pytest.approx(0.5 / width, rel=0.06)


def test_slices_and_correlation_potentials_in_an_awkward_gauge():
    system = tethered()
    result = gw.eigenstates(system, method=EXACT)
    state, (axis,) = result.wavefunction(), system.particles["R"].grid.axes
    full, where = state.amplitudes(), {"r": np.array([0.5, -1.0])}
    assert state.slices("r", {"R": 0.4}) == pytest.approx(full[:, :, 11], abs=1e-12)
    assert state.slices("R", where) == pytest.approx(full[11, 8], abs=1e-12)
    assert state.reassemble("r", {"R": axis.points}, 1e-3) == pytest.approx(full, abs=1e-12)

    x, y, position = 0.3, -0.8, axis.points
    where = {"r": np.array([x, y])}
    psi = state.slices("R", where)
    potential = (x**2 + y**2) / 2 - (position * x + position**2 * y / 4) / 4 + position**2
    local = potential + state.kinetic_potential("R", where) - result.energy[0]
    assert np.abs(axis.kinetic(1) @ psi + local * psi).max() < 1e-4 * np.abs(psi).max()

    velocity = np.array([0.2, -0.7])
    ahead, behind = (state.slices("R", {"r": where["r"] + step * velocity}) for step in (1e-6, -1e-6))
    advective = state.advective_potential("R", where, {"r": velocity})
    assert advective * psi == pytest.approx(1j * (ahead - behind) / 2e-6, abs=1e-3 * np.abs(psi).max())


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_reading_a_state_over_too_much_flux_warns():
    system = dot("symmetric", 8, "(abs(r.x) - 4)**2 + r.y**2", electron(25, 6))
    start = {"r": "exp(-2*(abs(r.x) - 4)**2 - 2*r.y**2)"}
    state = gw.evolve(system, start, until=1e-3, method=EXACT).wavefunction()
    with pytest.warns(gw.AccuracyWarning, match="magnetic flux"):
        state.at({"r": [4, 0]})


@pytest.mark.parametrize("initial", ["ground", {"r": {"level": 1}}], ids=["ground", "level"])
def test_a_device_gives_the_same_motion(device, initial):
    system = dot("awkward", particle=electron(25, 6), field=["where(t < 0.1, 1, 0)", 0])
    options = {"until": 0.5, "observe": {"y": "r.y"}, "method": EXACT, "strict": True}
    found, expected = (gw.evolve(system, initial, backend=name, **options) for name in ("cupy", "numpy"))
    assert found.y == pytest.approx(expected.y, abs=1e-8)
    speeds = [result.wavefunction().velocities({"r": [0.3, 0.9]})["r"] for result in (found, expected)]
    assert speeds[0] == pytest.approx(speeds[1], abs=1e-6)
