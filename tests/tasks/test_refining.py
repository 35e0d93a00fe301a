"""A grid without a count is refined until the tolerance is met."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.jobs import check_job, load_job, run_job
from gpuicwf.tasks import refining

WELL = gw.System({"x": gw.Particle(grid=(-10, 10))}, "-5*(abs(x) < 1)")
LEVELS = [-4.2963926, -2.3120970]
OSCILLATOR = gw.System({"x": gw.Particle(grid=(-12, 12), charge=-1)}, "x**2/2")


def count(result, name="x", axis=0):
    return result.meta["grids"][name][axis][2]


def test_a_tighter_tolerance_takes_more_points_and_is_met():
    loose, tight = (
        gw.eigenstates(WELL, 2, method=gw.Auto(tolerance=t), backend="numpy") for t in (1e-3, 1e-5)
    )
    np.testing.assert_allclose(loose.energy, LEVELS, atol=1e-3)
    np.testing.assert_allclose(tight.energy, LEVELS, atol=1e-5)
    assert count(loose) < count(tight) < 2000
    assert f"{count(tight)} points for x" in " ".join(tight.meta["notes"])


def test_many_levels_get_enough_points():
    system = gw.System({"x": gw.Particle(grid=(-16, 16))}, "x**2/2")
    np.testing.assert_allclose(
        gw.eigenstates(system, 60, backend="numpy").energy, np.arange(60) + 0.5, atol=1e-5
    )


def test_each_axis_gets_what_it_needs():
    particles = {"r": gw.Particle(grid=[(-7, 7), (-6, 6, 30)]), "R": gw.Particle(grid=(-7, 7), mass=100)}
    system = gw.System(particles, "(r.x**2 + r.y**2 + R**2)/2")
    result = gw.eigenstates(system, method=gw.Static(tolerance=1e-6), backend="numpy")
    assert result.energy[0] == pytest.approx(1.05, abs=1e-6)
    assert count(result, "r", 1) == 30 < count(result, "r") < count(result, "R")


def test_like_particles_stay_alike():
    particles = {name: gw.Particle(grid=(-18, 18), charge=-1) for name in "abc"}
    wells = [f"-3/sqrt({x}**2 + 1)" for x in "abc"]
    pairs = [f"1/sqrt(({x} - {y})**2 + 1)" for x, y in ("ab", "ac", "bc")]
    lithium = gw.System(particles, wells + pairs, antisymmetric=[["a", "b"]])
    result = gw.eigenstates(lithium, method=gw.Static(tolerance=1e-5), backend="numpy")
    assert result.energy[0] == pytest.approx(-4.2105316, abs=3e-5)
    assert len({count(result, name) for name in "abc"}) == 1


def test_a_fast_packet_gets_the_points_for_its_momentum():
    system = gw.System({"x": gw.Particle(grid=(-20, 20), mass=100)})
    result = gw.evolve(
        system, {"x": "exp(-x**2/8 + 40j*x)"}, until=10, observe={"mean": "x"}, backend="numpy"
    )
    assert result["mean"][-1] == pytest.approx(4, abs=4e-3)


def test_a_barrier_has_its_transmission():
    system = gw.System({"x": gw.Particle(grid=(-80, 80))}, "2*(abs(x) < 1)")
    start, method = {"x": "exp(-(x + 25)**2/64 + 1.5j*x)"}, gw.Auto(tolerance=2e-3)
    result = gw.evolve(system, start, until=32, observe={"through": "x > 1"}, method=method, backend="numpy")
    assert result["through"][-1] == pytest.approx(0.0228625, rel=2e-3)


def test_surfaces_and_spectra_choose_too():
    system = gw.System({"x": gw.Particle(grid=(-20, 20)), "R": gw.Particle(grid=(0, 1, 2))}, "R**2*x**2/2")
    assert gw.surfaces(system, "R", (1, 9, 3), backend="numpy").energy[:, 0] == pytest.approx(
        [0.5, 2.5, 4.5], abs=1e-5
    )
    absorption = gw.spectrum(OSCILLATOR, 1e-4, 100, (0.5, 1.5, 201), backend="numpy").absorption
    # The sum rule.
    assert absorption.sum() * 0.005 == pytest.approx(2 * np.pi**2 / 137.036, rel=2e-3)


def test_a_tolerance_out_of_reach_is_said_to_be_missed(monkeypatch):
    monkeypatch.setattr(refining, "_MOST_ALONE", 300)
    with pytest.warns(gw.AccuracyWarning, match="too coarse for the tolerance of 1e-08"):
        result = gw.eigenstates(WELL, method=gw.Auto(tolerance=1e-8), backend="numpy")
    assert result.meta["missed_tolerance"]
    assert abs(result.energy[0] - LEVELS[0]) < 3 * result.meta["grid_error"]["energy"]


def test_a_saved_state_brings_its_counts(tmp_path):
    ground = gw.eigenstates(OSCILLATOR, backend="numpy")
    ground.save_states(tmp_path / "ground.npz")
    result = gw.evolve(
        OSCILLATOR, {"file": tmp_path / "ground.npz"}, until=1, autocorrelation=True, backend="numpy"
    )
    assert count(result) == count(ground)
    assert result["autocorrelation"][-1] == pytest.approx(np.exp(-0.5j), abs=1e-4)


def test_an_interrupted_search_resumes_on_the_grid_that_it_had_reached(tmp_path):
    system = gw.System({"x": gw.Particle(grid=(-12, 12), charge=-1)}, "2*x**2", field="0.1*t")
    keywords = {"until": 2, "observe": {"mean": "x"}, "backend": "numpy", "checkpoint": tmp_path / "run"}
    grids = []

    def stop(stages, share):
        grids.extend([1] * (stages == "grid error"))
        if len(grids) >= 1 and stages.endswith("propagating") and share and share > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gw.evolve(system, **keywords, checkpoint_every=0, progress=stop)
    result = gw.evolve(system, **keywords, resume=True)
    assert any("continued" in note for note in result.meta["notes"])
    assert result["mean"][-1] == pytest.approx(-0.025 * (2 - np.sin(4) / 2), rel=1e-3)


def test_a_job_records_its_choice_and_can_be_checked(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        '[particles.x]\ngrid = ["-6 Å", "6 Å"]\n[hamiltonian]\npotential = "x**2/2"\n'
        '[task]\nkind = "eigenstates"\n'
    )
    result = run_job(job, backend="numpy")
    assert result.meta["job"]["particles"]["x"]["grid"][2] == count(result)
    assert result.energy[0] == pytest.approx(0.5, abs=1e-5)
    assert check_job(load_job(job), backend="numpy", trial=False).method == result.meta["method"]


def test_what_needs_the_points_says_so():
    with pytest.raises(gw.InputError, match="Give its grid a count"):
        gw.System({"x": gw.Particle(grid=(-1, 1))}, np.zeros(32))
    with pytest.raises(gw.InputError, match="Only the verbs"):
        gw.primitives.conditional_eigenstates(OSCILLATOR, "x", {})
