"""Surfaces, starts on them and their populations, for a particle of discrete levels."""

import numpy as np
import pytest

import gpuicwf as gw

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")

SPIN, MODE = gw.Particle({"kind": "levels", "count": 2}), gw.Particle({"kind": "oscillator", "count": 14})
FLIP = "(transition(s, 0, 1) + transition(s, 1, 0))"
CONE = gw.System({"s": SPIN, "x": MODE, "y": MODE}, f"(x**2 + y**2)/2 + x*(2*s - 1) + y*{FLIP}")


def sheets(x, y):
    radius = np.hypot(x, y)[..., None]
    return radius**2 / 2 + radius * [-1, 1]


@pytest.mark.parametrize(
    "method", [None, gw.Exact(), gw.Static(), gw.CIS()], ids=["auto", "exact", "static", "cis"]
)
def test_a_conical_intersection_along_a_cut_and_on_a_mesh(method):
    cut = gw.surfaces(CONE, ["x", "y"], {"x": (-1, 1, 5), "y": 0.3}, 2, observe={"s": "s"}, method=method)
    assert cut.energy == pytest.approx(sheets(cut.position, 0.3))
    assert cut.s[:, 1] == pytest.approx(0.5 + cut.position / np.hypot(cut.position, 0.3) / 2)
    mesh = gw.surfaces(CONE, ["x", "y"], {"y": (0, 1, 3), "x": (-1, 2, 4)}, 2, method=method)
    assert mesh.energy == pytest.approx(sheets(mesh.position2, mesh.position[:, None]), abs=1e-9)


def test_a_mesh_is_saved_shown_and_drawn(tmp_path):
    mesh = gw.surfaces(CONE, ["x", "y"], {"x": (0, 1, 3), "y": (-1, 2, 4)}, 2)
    for ending in ("nc", "json", "csv"):
        mesh.save(path := tmp_path / f"mesh.{ending}")
        assert gw.load(path).energy == pytest.approx(mesh.energy)
    assert "position2" in str(mesh)
    mesh.plot(tmp_path / "mesh.png")
    assert (tmp_path / "mesh.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("positions", "words"),
    [
        ((0, 1, 3), "table"),
        ({"x": (0, 1, 3)}, "no entry for y"),
        ({"x": 0, "y": 1}, "range"),
        ({"x": (0, 1, 3), "y": 0, "s": 0}, "not in clamp"),
    ],
)
def test_bad_positions_say_what_is_wrong(positions, words):
    with pytest.raises(gw.InputError, match=words):
        gw.surfaces(CONE, ["x", "y"], positions)


@pytest.mark.parametrize(
    "method", [gw.Exact(), gw.Static(), gw.Relaxed(tolerance=1e-3)], ids=lambda m: m.kind
)
@pytest.mark.parametrize(
    "coupling", [FLIP, "1j*(transition(s, 0, 1) - transition(s, 1, 0))"], ids=["real", "complex"]
)
def test_a_start_on_a_surface_has_its_population_and_its_mixing_angle(coupling, method):
    system = gw.System({"s": SPIN, "x": gw.Particle((-5, 7, 60), mass=30)}, f"x*(2*s - 1) + 2*{coupling}")
    asked = {
        "populations": {"of": "s", "count": 2},
        "observe": {"diabatic": "s == 1"},
        "densities": ["x", "s"],
    }
    run = gw.evolve(system, {"s": {"surface": 1}, "x": "exp(-(x - 1)**2)"}, until=1, method=method, **asked)
    expected = np.average(0.5 + run.x / np.hypot(run.x, 2) / 2, weights=np.exp(-2 * (run.x - 1) ** 2))
    assert run.diabatic[0] == pytest.approx(expected, abs=1e-4)
    assert run.density_s[:, 1] == pytest.approx(run.diabatic)
    # A heavy packet stays on a surface that is far from the other.
    assert run.population == pytest.approx(np.array([[0, 1], [0, 1]]), abs=1e-3)


def test_ehrenfest_takes_a_packet_through_tullys_single_crossing():
    wall = "where(x > 0, 1 - exp(-1.6*x), exp(1.6*x) - 1)"
    particles = {"s": SPIN, "x": gw.Particle((-12, 14, 400), mass=2000)}
    system = gw.System(particles, f"0.01*{wall}*(1 - 2*s) + 0.005*exp(-x**2)*{FLIP}")
    start, asked = {"s": {"surface": 0}, "x": "exp(-(x + 6)**2 + 25j*x)"}, {"of": "s", "count": 2}
    exact, mean_field = (
        gw.evolve(system, start, until=1000, populations=asked, method=method).population[-1]
        for method in (gw.Exact(), gw.Ehrenfest(samples=16))
    )
    assert 0.5 < exact[1] < 0.7
    assert mean_field == pytest.approx(exact, abs=0.01)


def test_a_counted_bath_is_classical_by_its_name():
    bath = gw.Particle({"kind": "oscillator", "count": 8}, count=2, frequency="q.index")
    system = gw.System({"s": SPIN, "q": bath}, "sum(q.index*q**2/2 + 0.3*s*q)")
    start, method = {"s": "s", "q": {"level": 0}}, gw.Ehrenfest(classical=["q"], samples=8, accuracy=1e-4)
    run = gw.evolve(system, start, until=1, observe={"second": "q2"}, method=method)
    assert run.second[-1] == pytest.approx(0.15 * (np.cos(2) - 1), abs=1e-4)


def test_a_moving_basis_follows_a_packet_through_a_conical_intersection():
    start = {"s": "s", "x": "exp(-(x - 1)**2/2)", "y": "exp(-y**2/2)"}
    exact, relaxed = (
        gw.evolve(CONE, start, until=2, every=0.5, observe={"upper": "s"}, method=method)
        for method in (gw.Exact(), gw.Relaxed(samples=24, estimate=False))
    )
    assert relaxed.upper == pytest.approx(exact.upper, abs=5e-3)
    assert relaxed.meta["lost_norm"] < 1e-3
