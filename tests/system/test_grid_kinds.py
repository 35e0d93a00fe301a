"""Each kind of grid against closed forms: levels, means, densities and values between the points."""

import itertools

import numpy as np
import pytest
from scipy import special

import gpuicwf as gw

BOX = {"kind": "box", "first": 1, "last": 3, "count": 20}
RING = {"kind": "periodic", "first": 0, "last": "2*pi", "count": 16}
OSCILLATOR = {"kind": "oscillator", "count": 16}
RADIAL = {"kind": "radial", "last": 80, "count": 50}
POLAR = {"kind": "polar", "count": 8}
LEVELS = {"kind": "levels", "count": 3}
N = np.arange(4)


def one(grid, potential=0, **more):
    return gw.System({"x": gw.Particle(grid, **more)}, potential)


SPECTRA = {
    "box": (one(BOX, mass=3), (np.pi * (N + 1) / 2) ** 2 / 6),
    "even ring": (one(RING, mass=2), np.array([0, 1, 1, 4]) / 4),
    "odd ring": (one(RING | {"count": 15}, mass=2), np.array([0, 1, 1, 4]) / 4),
    "flux": (
        gw.System({"x": gw.Particle(RING, charge=1)}, vector_potential=[0.3]),
        np.array([0.3, 0.7, 1.3, 1.7]) ** 2 / 2,
    ),
    "oscillator": (one(OSCILLATOR | {"centre": 2, "width": 0.5}, "8*(x - 2)**2"), 4 * N + 2),
    "frequency": (one(OSCILLATOR, "0.3*x**2/2", frequency=0.3), 0.3 * (N + 0.5)),
    "frequency on a line": (one((-8, 8, 48), "0.3*x**2/2", frequency=0.3), 0.3 * (N + 0.5)),
    "hydrogen's p levels": (one(RADIAL | {"last": 140}, "-1/x + 1/x**2"), -0.5 / (N + 2) ** 2),
    "rotor": (one(POLAR, mass=2), N * (N + 1) / 4),
    "levels": (one(LEVELS | {"count": 4}, "x**2"), N**2),
    "cylinder": (one([RING, BOX]), np.pi**2 / 8 + np.array([0, 0.5, 0.5, 2])),
    "box and oscillator": (one([BOX, OSCILLATOR], "x.y**2/2"), np.pi**2 / 8 + N + 0.5),
}


@pytest.mark.parametrize(
    "method", [gw.Exact(), gw.Static(tolerance=1e-9), None], ids=["exact", "static", "auto"]
)
@pytest.mark.parametrize("name", SPECTRA)
def test_the_levels_are_the_closed_forms(name, method):
    system, expected = SPECTRA[name]
    assert gw.eigenstates(system, 4, method=method).energy == pytest.approx(expected, abs=1e-7)


GROUND = {
    "box": (BOX, 0, lambda x: np.sin(np.pi * (x - 1) / 2), [1.03, 2.5]),
    "ring": (RING, 0, lambda x: 0 * x + (2 * np.pi) ** -0.5, [0.1, 6.2]),
    "oscillator": (OSCILLATOR, "x**2/2", lambda x: np.exp(-(x**2) / 2) / np.pi**0.25, [-0.2, 1.7]),
    "radial": (RADIAL, "-1/x", lambda x: 2 * x * np.exp(-x), [0.01, 2.2]),
    "polar": (POLAR, 0, lambda x: 0 * x + 0.5**0.5, [0.3, 2.0]),
}


@pytest.mark.parametrize("name", GROUND)
def test_amplitudes_and_densities_are_per_unit_of_the_coordinate(name, tmp_path):
    grid, potential, amplitude, between = GROUND[name]
    result = gw.evolve(one(grid, potential), until=1, densities=["x"])
    assert result.density_x[-1] == pytest.approx(amplitude(result.x) ** 2, abs=1e-6)
    assert abs(result.wavefunction().at({"x": between})) == pytest.approx(
        amplitude(np.array(between)), abs=1e-6
    )
    if name not in ("box", "ring"):
        assert result.density_x[-1] @ result["x.weight"] == pytest.approx(1)
    for ending in ("nc", "json"):
        result.save(path := tmp_path / f"result.{ending}")
        assert all(np.array_equal(gw.load(path)[key], result[key]) for key in list(result.keys()))


@pytest.mark.parametrize(
    ("name", "mean"), [("box", 2), ("ring", np.pi), ("radial", 1.5), ("polar", np.pi / 2)]
)
def test_samples_follow_the_density(name, mean):
    state = gw.eigenstates(one(*GROUND[name][:2])).wavefunction()
    assert state.sample(20000)["x"].mean() == pytest.approx(mean, abs=0.04)


def test_a_packet_goes_round_a_ring_and_revives():
    run = gw.evolve(one(RING), {"x": "1 + exp(1j*x)"}, until=4 * np.pi, every=np.pi, observe={"c": "cos(x)"})
    assert run.c == pytest.approx(np.cos(run.time / 2) / 2, abs=1e-6)


def test_a_state_file_keeps_its_grid_and_is_refused_on_another_kind(tmp_path):
    gw.eigenstates(one(BOX), 2).save_states(path := tmp_path / "state.npz")
    run = gw.evolve(one(BOX), {"file": path, "state": 1}, until=1, autocorrelation=True)
    assert run.autocorrelation[-1] == pytest.approx(np.exp(-0.5j * np.pi**2))
    with pytest.raises(gw.InputError, match="grid"):
        gw.evolve(one(BOX | {"kind": "periodic"}), {"file": path}, until=1)


def test_an_absorber_on_a_radius_leaves_the_origin_alone():
    system = one(RADIAL | {"count": 90}, "-1/x", absorber=25)
    assert gw.evolve(system, until=50).norm[-1] == pytest.approx(1, abs=1e-8)
    assert gw.evolve(system, {"x": "exp(-(x - 30)**2/40 + 1j*x)"}, until=120).norm[-1] < 1e-2


def test_the_members_of_a_bath_have_their_own_frequencies():
    bath = gw.Particle(OSCILLATOR | {"count": 8}, count=3, frequency="w*q.index")
    system = gw.System({"q": bath}, "sum(w*q.index*q**2/2)", parameters={"w": 0.5})
    assert gw.eigenstates(system, 3).energy == pytest.approx([1.5, 2, 2.5])
    heavy = gw.System({"q": gw.Particle(BOX, count=2, mass="q.index**2")})
    assert gw.eigenstates(heavy).energy == pytest.approx([np.pi**2 / 8 * 1.25])


def test_jacobi_coordinates_give_hydrogen_its_angular_momenta():
    # The angle's own kinetic energy is taken out again.
    particles = {"r": gw.Particle(RADIAL), "a": gw.Particle(POLAR)}
    system = gw.System(particles, "-1/r + (1/r**2 - 1)*kinetic(a)")
    for method in (gw.Exact(), gw.Static(tolerance=1e-8)):
        found = gw.eigenstates(system, 6, method=method).energy
        assert found == pytest.approx(-0.5 / np.array([1, 2, 2, 3, 3, 3]) ** 2, abs=1e-6)


COARSE = {
    "box": (BOX, "200*x", 200 - special.ai_zeros(1)[0][0] * 20000 ** (1 / 3)),
    "pole on a wall": (BOX | {"first": 0, "last": 20}, "-1/x", -0.5),
    "ring": (RING, "-5*cos(x)", special.mathieu_a(0, 20) / 8),
    "narrow well": (OSCILLATOR, "8*x**2", 2),
    "wide well": (OSCILLATOR, "x**2/50", 0.1),
    "displaced well": (OSCILLATOR, "(x - 3)**2/2", 0.5),
    "kink": (OSCILLATOR, "abs(x)", -special.ai_zeros(1)[1][0] / 2 ** (1 / 3)),
    "radial": (RADIAL, "-1/x", -0.5),
    "short radius": (RADIAL | {"last": 4}, "-1/x", -0.5),
    "polar": (POLAR, "-5*cos(x)", -6.045075108 / 2),
}


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_poor_grids_own_up_to_their_errors():
    ratios = []
    for (grid, potential, expected), count in itertools.product(COARSE.values(), (5, 8, 11, 20, 27, 40)):
        result = gw.eigenstates(one(grid | {"count": count}, potential))
        if (error := abs(result.energy[0] - expected)) > 1e-8:
            ratios.append(error / result.meta["grid_error"]["energy"])
            assert ratios[-1] < 3 or result.meta["warnings"] or error < 1e-3
    assert np.mean(np.array(ratios) < 3) > 0.8
    assert 0.3 < np.median(ratios) < 1.5


def test_a_fast_packet_that_the_grid_holds_raises_no_alarm():
    run = gw.evolve(
        one((-6, 10, 204), mass=2000), {"x": "exp(-(x/0.8)**2 + 28j*x)"}, until=200, observe={"x": "x"}
    )
    assert run.x[-1] == pytest.approx(2.8)
    assert run.meta["grid_error"]["x"] < 1e-2
    assert run.meta["warnings"] == []


@pytest.mark.parametrize(
    ("grid", "more", "words"),
    [
        (BOX | {"kind": "ring"}, {}, "periodic"),
        ({"kind": "box", "count": 4}, {}, "first"),
        (BOX | {"width": 1}, {}, "width"),
        (BOX | {"last": 1}, {}, "last"),
        (OSCILLATOR | {"width": 0}, {}, "width"),
        (OSCILLATOR | {"count": 10**6}, {}, "10000"),
        (RADIAL | {"last": -1}, {}, "last"),
        ([LEVELS, BOX], {}, "levels"),
        ([POLAR, RING], {}, "polar"),
        (LEVELS, {"mass": 2}, "no use for a mass"),
        (LEVELS, {"charge": 1}, "no use for a charge"),
        (OSCILLATOR, {"mass": 2, "frequency": 1}, "only one"),
        (OSCILLATOR, {"frequency": -1}, "greater than zero"),
        (OSCILLATOR, {"frequency": "x.index"}, "count"),
        (OSCILLATOR, {"frequency": "x.index - 1", "count": 2}, "x1"),
        (OSCILLATOR, {"mass": "x.index", "count": 2, "statistics": "bosons"}, "share their mass"),
    ],
)
def test_a_bad_grid_says_what_is_wrong(grid, more, words):
    with pytest.raises(gw.InputError, match=words):
        one(grid, **more)
