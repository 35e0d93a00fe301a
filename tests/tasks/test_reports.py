"""What `evolve` reports besides observables."""

import numpy as np
import pytest
from scipy.special import factorial

import gpuicwf as gw
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.tasks.call import Call
from tests.analysis.gaussians import LINE, PLANE, THREE
from tests.problems import methods

EXACT, STATIC = gw.Exact(), gw.Static(samples=60, levels=5, estimate=False)
RELAXED = gw.Relaxed(samples=8, accuracy=1e-4, estimate=False)
APART = gw.System(LINE.system.particles, "r**2/2 + R**2 + 0.7")
COHERENT = {"r": "exp(-(r - 1)**2/2)", "R": {"level": 0}}


def gaussian_packets(model):
    particles = model.system.particles.items()
    return {i: f"exp(-({' + '.join(f'{x}**2' for x in p.grid.coordinate_names(i))})/2)" for i, p in particles}


@methods(EXACT, RELAXED)
@pytest.mark.parametrize(
    ("model", "name"), [(LINE, "r"), (PLANE, "r"), (THREE, "a")], ids=["line", "plane", "three"]
)
def test_a_displaced_well_is_populated_by_poissons_law(model, name, method):
    result = gw.evolve(
        model.system, gaussian_packets(model), until=0.01, populations={"of": name, "count": 3}, method=method
    )
    others = model.mesh()[0, ..., 1:].reshape(-1, len(model.names) - 1)
    quanta, n = (others @ model.stiffness[0, 1:])[:, None] ** 2 / 2, np.arange(3)
    packet = np.exp(-(others**2).sum(axis=1, keepdims=True)) / np.pi ** (others.shape[1] / 2)
    densities = packet * np.exp(-quanta) * quanta**n / factorial(n)
    cell = np.prod([axis[1] - axis[0] for axis in model.axes[1:]])
    assert result.population[0] == pytest.approx(densities.sum(axis=0) * cell, abs=1e-6)
    assert result.coherence[0] == pytest.approx(densities.T @ densities * cell, abs=1e-6)
    assert result.dimensions["coherence"] == ("time", "surface", "surface2")


def test_an_ensemble_starts_with_the_populations_and_the_joint_density_of_its_state():
    def run(method):
        start = {"r": {"surface": 1}, "R": "exp(-(R - 1)**2/2)"}
        wanted = {"populations": {"of": "R", "count": 3}, "densities": [["r", "R"]]}
        return gw.evolve(LINE.system, start, until=0.01, **wanted, method=method)

    ensemble, exact = run(gw.Hermitian(samples=1500, estimate=False)), run(EXACT)
    assert exact.population[0].min() > 0.02
    assert ensemble.population[0] == pytest.approx(exact.population[0], abs=0.01)
    assert ensemble.coherence[0] == pytest.approx(exact.coherence[0], rel=0.05)
    assert np.abs(ensemble.density_r_R[0] - exact.density_r_R[0]).sum() < 0.05 * exact.density_r_R[0].sum()


def test_populations_of_degenerate_surfaces_are_doubted():
    system = gw.System({"r": gw.Particle(grid=[(-6, 6, 20)] * 2)}, "(r.x**2 + r.y**2)/2")
    start = {"r": "r.x*exp(-(r.x**2 + r.y**2)/2)"}
    with pytest.warns(gw.AccuracyWarning, match="only the sum"):
        result = gw.evolve(system, start, until=0.1, populations={"of": "r", "count": 3}, method=EXACT)
    assert result.population[:, 1:].sum(axis=1) == pytest.approx(1, abs=1e-6)


@methods(EXACT, STATIC, gw.Static(samples=60, levels=8, estimate=False, route="paper"), RELAXED)
def test_the_autocorrelation_of_a_coherent_state_has_its_true_phase(method):
    result = gw.evolve(APART, COHERENT, until=2, every=0.3, autocorrelation=True, method=method)
    expected = np.exp(-1.7j * result.time + (np.exp(-1j * result.time) - 1) / 2)
    assert result.autocorrelation == pytest.approx(expected, abs=1e-3)


@methods(STATIC, gw.Static(samples=30, levels=5, estimate=False, route="paper"))
def test_the_static_routes_keep_the_phase_through_a_pulse(method):
    particles = {"r": gw.Particle(grid=(-7, 7, 32), charge=1), "R": gw.Particle(grid=(-6, 6, 28))}
    system = gw.System(particles, "(r**2 + R**2)/2 + 0.2*r*R - 3", field="0.3*(t > 0.4)*(t < 1.3)")
    found, exact = (
        gw.evolve(system, until=2, every=0.5, autocorrelation=True, method=m) for m in (method, EXACT)
    )
    assert found.autocorrelation == pytest.approx(exact.autocorrelation, abs=1e-4)


@methods(EXACT, STATIC, RELAXED)
def test_a_two_body_density_has_the_axes_asked_for(method):
    result = gw.evolve(
        APART, COHERENT, until=1, densities=[["R", "r"], "r"], observe={"r": "r"}, method=method
    )
    assert result.dimensions["density_R_r"] == ("time", "R", "r_grid")
    expected = np.exp(-2 * result.R[:, None] ** 2 - (result.r_grid - np.cos(1)) ** 2) * np.sqrt(2) / np.pi
    assert result.density_R_r[1] == pytest.approx(expected, abs=1e-3)


@methods(gw.Hermitian(samples=6, accuracy=1e-4), gw.Dynamic(samples=6, accuracy=1e-4))
def test_trajectories_ride_with_a_coherent_state(method, tmp_path):
    particles = {"r": gw.Particle(grid=(-7, 7, 36)), "R": gw.Particle(grid=[(-6, 6, 28)] * 2)}
    system = gw.System(particles, "(r**2 + R.x**2 + R.y**2)/2")
    start = {"r": "exp(-(r - 1)**2/2)", "R": "exp(-(R.x**2 + R.y**2)/2 + 0.5j*R.y)"}
    result = gw.evolve(system, start, until=1, every=0.4, trajectories=True, method=method)
    time = result.time[:, None] + np.zeros(6)
    assert result.trajectory_r - result.trajectory_r[0] == pytest.approx(np.cos(time) - 1, abs=2e-3)
    assert result.trajectory_R - result.trajectory_R[0] == pytest.approx(
        np.sin(time)[..., None] * [0, 0.5], abs=2e-3
    )
    assert "trajectory_r[time, sample], trajectory_R[time, sample, axis]" in str(result)
    result.save(tmp_path / "paths.nc")
    assert (gw.load(tmp_path / "paths.nc").trajectory_R == result.trajectory_R).all()


def test_all_runs_of_a_call_leave_landmarks_at_the_same_four_times(monkeypatch):
    outcomes, run = [], Call.run

    def spy(self, compute, *rest):
        return run(self, lambda *given: outcomes.append(compute(*given)) or outcomes[-1], *rest)

    monkeypatch.setattr(Call, "run", spy)
    gw.evolve(APART, COHERENT, until=2, every=1, method=gw.Static(samples=60, levels=8))
    fine, coarse = (outcome.landmarks for outcome in outcomes)
    ahead = np.array([-1.5, -1, -0.5, 0])
    expected = np.exp(-1.7j * ahead + (np.exp(-1j * ahead) - 1) / 2)
    assert [state.overlaps(fine[-1])[0] for state in coarse] == pytest.approx(expected, abs=1e-4)
    assert all(state.coefficients.base is None for state in fine)


def test_the_edges_are_looked_at_sparingly_and_at_the_end(monkeypatch):
    seen = []
    monkeypatch.setattr(GridLimits, "check", lambda self, states: seen.extend(states.probabilities("r")))
    result = gw.evolve(APART, COHERENT, until=1, every=0.005, densities=["r"], method=RELAXED)
    assert 32 <= len(seen) <= 65
    assert seen[-1] / seen[-1].sum() == pytest.approx(result.density_r[-1] / result.density_r[-1].sum())


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@methods(
    gw.Exact(accuracy=1e-4), gw.Static(samples=12, estimate=False), gw.Hermitian(samples=4, estimate=False)
)
def test_reports_are_the_same_on_both_backends(device, method):
    particles = {"r": gw.Particle(grid=(-6, 6, 20), absorber=2 * (method.kind != "static"))}
    system = gw.System(particles | {"R": gw.Particle(grid=(-4, 4, 16))}, "(r - R/3)**2/2 + R**2")
    start = {"r": {"surface": 1}, "R": "exp(-R**2 + 1j*R)"}
    wanted = {"populations": {"of": "r", "count": 2}, "densities": [["r", "R"]], "method": method}
    wanted["trajectories" if method.has_trajectories else "autocorrelation"] = True
    found = gw.evolve(system, start, until=0.3, **wanted, backend="cupy", strict=True)
    expected = gw.evolve(system, start, until=0.3, **wanted, backend="numpy")
    assert expected.population[0] == pytest.approx([0, 1], abs=0.05)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-6, err_msg=name)


REFUSED = {
    "These have: dynamic, hermitian": {"trajectories": True},
    "which autocorrelation needs": {"autocorrelation": True, "method": gw.Hermitian()},
    "keep must be true or false": {"keep": "yes"},
    "Did you mean 'count'": {"populations": {"of": "r", "counts": 2}},
    "populations must be a table": {"populations": "r"},
    "exceeds the 48 states": {"populations": {"of": "r", "count": 49}},
    "two different particles or a family": {"densities": [["r", "r"]]},
    "is taken": {"autocorrelation": True, "observe": {"autocorrelation": "r"}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_requests_are_refused_before_any_work(message):
    with pytest.raises(gw.InputError, match=message):
        gw.evolve(APART, until=1, **REFUSED[message], progress=lambda *_: pytest.fail("Work began."))
