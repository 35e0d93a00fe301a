"""Static ICWF in time for one slow particle, with the others' states on their full grid."""

from functools import partial

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.methods.static.on_grid import OnGrid
from gpuicwf.methods.static.rest_grid import RestGrid
from gpuicwf.tasks import automatic
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning", "error:.*checkpoint")

FIELD = "0.1*sin(0.8*t)*(t < 6)"


def molecule(added="0", charge=-1, field=FIELD, **keywords):
    light = partial(gw.Particle, grid=(-4.5, 4.5, 14))
    heavy = gw.Particle(grid=(-1, 1, 20), mass=200)
    particles = {"a": light(charge=-1), "R": heavy, "b": light(charge=charge)}
    potential = f"(a**2 + b**2)/2 + R**2 + 0.3*R*(sin(a) + sin(b)) + 0.5*exp(-(a - b)**2) + {added}"
    return gw.System(particles, potential, field=field, **keywords)


SYSTEMS = {
    "alike": molecule,
    "unlike": partial(molecule, "0.1*a*R*b**2/(1 + b**2)", charge=0.5),
    "driven apart": partial(molecule, "0.05*a*sin(t)"),
    "fermions": partial(molecule, antisymmetric=[["a", "b"]]),
}


@pytest.fixture
def rounds(monkeypatch):
    """The size of each basis that is grown."""
    sizes, plain = [], OnGrid._grown
    monkeypatch.setattr(
        OnGrid, "_grown", lambda *given: sizes.append(len((r := plain(*given)).energies)) or r
    )
    return sizes


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_driven_run_is_that_of_the_exact_grid(name, rounds):
    asked = {
        "observe": {"x": "a + 2*b", "both": "a*R", "apart": "exp(-(a - b)**2) + R"},
        "densities": ["R", "b", ("a", "b"), ("R", "a")],
        "occupations": ["R"],
        "autocorrelation": True,
    }
    found, exact = (
        gw.evolve(SYSTEMS[name](), until=8, every=4, method=method, **asked)
        for method in (gw.Static(tolerance=1e-5), gw.Exact(accuracy=1e-6))
    )
    assert rounds
    for key in exact:
        assert found[key] == pytest.approx(exact[key], abs=1e-3), key
    last, wanted = (result.wavefunction().amplitudes() for result in (found, exact))
    assert abs(np.vdot(last, wanted) / np.vdot(wanted, wanted)) == pytest.approx(1, abs=1e-5)


def test_a_spectrum_is_that_of_the_exact_grid(rounds):
    found, exact = (
        gw.spectrum(molecule(field=None), 1e-3, 40, (0.5, 1.5, 21), method=method)["absorption"]
        for method in (gw.Static(), gw.Exact(accuracy=1e-5))
    )
    assert rounds
    assert np.abs(found - exact).sum() < 1e-3 * np.abs(exact).sum()


@pytest.mark.parametrize("name", SYSTEMS)
def test_only_particles_that_nothing_tells_apart_are_symmetrised(name):
    system = SYSTEMS[name]().during(8, None)
    rest = RestGrid(Backend(), system, "R").symmetrised(system.drives.operators)
    assert rest.alike == (((("a", "b"), 1),) if name == "alike" else ())


def test_growth_stops_at_the_limit_on_the_size(rounds):
    found = gw.evolve(molecule(), until=8, method=gw.Static(tolerance=1e-9, max_products=200))
    assert found.meta["missed_tolerance"]
    assert 200 <= rounds[-1] < 220


@pytest.fixture
def only_static(monkeypatch):
    known = gw.methods.auto.method.CANDIDATES
    monkeypatch.setattr("gpuicwf.methods.auto.method.CANDIDATES", [c for c in known if c.kind is gw.Static])


RUN = partial(gw.evolve, molecule(), until=8, every=2, observe={"x": "a"}, autocorrelation=True)


def test_a_tighter_trial_goes_on_from_the_last(only_static, rounds):
    found, exact = RUN(method=gw.Auto(tolerance=1e-5)), RUN(method=gw.Exact(accuracy=1e-8))
    assert found["x"] == pytest.approx(exact["x"], abs=1e-5 * np.ptp(exact["x"]))
    assert len(rounds) > 4
    assert (np.diff(rounds) > 0).all()


def test_the_default_tolerance_is_not_pursued_at_any_cost(only_static, rounds, monkeypatch):
    monkeypatch.setattr(automatic, "_PATIENCE", 0.0)
    monkeypatch.setattr("gpuicwf.methods.auto.method.RELATIVE", 1e-9)
    found = RUN()
    assert len(rounds) == 4
    assert "misses the default tolerance" in found.meta["notes"][-1]
    assert not found.meta["missed_tolerance"]


@pytest.mark.parametrize("share", [0.1, 0.35, 0.6, 0.9])
def test_an_interrupted_run_continues_to_the_same_result(share, only_static, tmp_path):
    run, whole = partial(RUN, method=gw.Auto(tolerance=1e-5), backend="numpy"), Counter()
    wanted, path = run(progress=whole), tmp_path / "checkpoint"
    interrupt(run, int(share * whole.calls), checkpoint=path, checkpoint_every=0)
    found = run(checkpoint=path, resume=True)
    assert "continued" in found.meta["notes"][0]
    assert_same(found, wanted, 1e-10)
    np.testing.assert_allclose(*(abs(r.wavefunction().amplitudes()) for r in (found, wanted)), atol=1e-8)


def test_both_backends_give_the_same_numbers(device):
    run = partial(RUN, method=gw.Static(tolerance=1e-2), densities=["a", "R"], strict=True)
    found = run(backend="cupy")
    assert found.backend == "cupy"
    assert_same(found, run(backend="numpy"), 1e-6)
