"""The tree's motion, against closed forms and the exact grid: starts, drives, groups, limits and resuming."""

from functools import partial

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend, select_backend
from gpuicwf.jobs import check_job, load_job, run_job, write_example
from gpuicwf.methods.tree.motion import ranks, solver
from gpuicwf.methods.tree.motion.steps import Stepping
from gpuicwf.states.sum_of_products import ProductStates
from perf import motion, motion_honesty
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

LINE, HERMITE = (-6, 6, 28), {"kind": "oscillator", "count": 14}
LOOSE = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
PULSE = "0.2*sin(pi*t/3)**2*sin(1.3*t)*(t < 3)"


def chain(count=4, coupling=0.3):
    """The system, a start with its first oscillator displaced, and that one's mean at any times."""
    system = gw.System(
        {"x": gw.Particle(HERMITE, count=count)}, f"sum(x**2/2) + {coupling}*sum_neighbours(x*x')"
    )
    squares, shapes = np.linalg.eigh(np.eye(count) + coupling * (np.eye(count, k=1) + np.eye(count, k=-1)))
    start = {"x": "exp(-(x - (x.index == 1))**2/2)"}
    return system, start, lambda times: np.cos(np.outer(times, squares**0.5)) @ shapes[0] ** 2


def like(count, statistics, field=None, **more):
    particle = gw.Particle(
        LINE if count < 3 else (-5, 5, 20), count=count, statistics=statistics, charge=-1, **more
    )
    return gw.System({"x": particle}, "sum(x**2/2) + sum_pairs(1/sqrt((x - x')**2 + 1))", field=field)


def both(run, tolerance, **more):
    return run(method=gw.Tree(tolerance=tolerance, **more)), run(method=gw.Exact(estimate=False))


def assert_close(found, exact, name, allowed):
    error = np.abs(found[name] - exact).max()
    assert error < allowed
    assert error < 3 * found.meta["error_estimate"][name] + 0.01 * allowed


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_chain_follows_its_normal_modes_and_keeps_norm_and_energy(tolerance):
    system, start, mean = chain(6)
    found = gw.evolve(
        system, start, until=5, every=0.5, observe={"a": "x1"}, method=gw.Tree(tolerance=tolerance)
    )
    assert_close(found, mean(found.time), "a", tolerance * np.ptp(found.a))
    assert found.norm == pytest.approx(1, abs=1e-12)
    assert found.meta["energy_drift"] < 0.1 * tolerance
    assert (found.meta["missed_tolerance"], found.meta["trusted_until"]) == (False, 5)


@pytest.mark.parametrize(("example", "bound"), [("bosons-quench", 5e-4), ("fermions-breathing", 2e-3)])
def test_the_quenched_groups_breathe_and_nothing_writes_out_their_exchanges(
    example, bound, tmp_path, monkeypatch
):
    monkeypatch.setattr(ProductStates, "expanded", None)
    found = run_job(write_example(example, tmp_path / "job.toml"))
    (exact,) = (case.exact for case in motion.CASES if case.example == example)
    assert found.meta["method"] == "tree"
    assert_close(found, exact(found.time), "spread", bound)


def test_an_atom_emits_into_its_modes(tmp_path):
    changes = ["particles.q.count=12", "parameters.g=0.1", "task.until=8", "method.kind=tree"]
    job = load_job(write_example("emission", tmp_path / "job.toml"), changes)
    matrix = np.diag([1.0, *(0.5 + np.arange(1, 13) / 100)])
    matrix[0, 1:] = matrix[1:, 0] = 0.1
    found, (levels, states) = job.run(), np.linalg.eigh(matrix)
    assert_close(
        found, np.abs(np.exp(-1j * np.outer(found.time, levels)) @ states[0] ** 2) ** 2, "excited", 1e-3
    )


def test_a_displaced_condensate_swings_as_a_whole():
    bosons = gw.Particle({"kind": "oscillator", "count": 24}, count=500, statistics="bosons")
    system = gw.System({"x": bosons}, "sum(x**2/2) + 0.3/500*sum_pairs((x - x')**2)")
    asked = {"until": 3, "every": 0.5, "observe": {"centre": "sum(x)/500"}, "occupations": ["x"]}
    found = gw.evolve(system, {"x": "exp(-(x - 1)**2/2)"}, **asked, method=gw.Tree(tolerance=3e-3))
    assert found.centre == pytest.approx(np.cos(found.time), abs=6e-3)
    assert found.occupation_x[:, 0].min() > 499


@LOOSE
@pytest.mark.parametrize(
    ("count", "statistics", "absorber"),
    [(2, "bosons", 0), (2, "electrons", 2.5), (3, "fermions", 0), (3, "electrons", 2.5)],
)
def test_driven_groups_follow_the_exact_grid(count, statistics, absorber):
    asked = {"until": 4, "every": 0.5, "observe": {"d": "sum(x)"}, "densities": ["x1"], "occupations": ["x"]}
    system = like(count, statistics, PULSE, absorber=absorber)
    found, exact = both(partial(gw.evolve, system, **asked, autocorrelation=True), 3e-3)
    assert_close(found, exact.d, "d", 3e-3 * np.ptp(exact.d))
    for name in ("norm", "autocorrelation", "density_x1"):
        assert_close(found, exact[name], name, 3e-3)
    assert found.occupation_x[:, :3] == pytest.approx(exact.occupation_x[:, :3], abs=6e-3)


@LOOSE
@pytest.mark.parametrize("tree", [None, ["x"]])
@pytest.mark.parametrize(("statistics", "absorber"), [("bosons", 0), ("fermions", 2.5)])
def test_two_identical_packets_collide_as_on_the_exact_grid(statistics, absorber, tree):
    start = {"x1": "exp(-(x1 - 1.5)**2/2 - 1j*x1)", "x2": "exp(-(x2 + 1)**2)"}
    asked = {"until": 3, "every": 0.5, "observe": {"a": "x1**2", "b": "x2**2"}, "occupations": ["x"]}
    run = partial(gw.evolve, like(2, statistics, absorber=absorber), start, **asked, autocorrelation=True)
    found, exact = both(run, 3e-3, tree=tree)
    assert found.a == pytest.approx(found.b, abs=1e-10)
    assert_close(found, exact.a, "a", 3e-3 * np.ptp(exact.a))
    for name in ("norm", "autocorrelation"):
        assert_close(found, exact[name], name, 3e-3)
    assert found.occupation_x[:, :3] == pytest.approx(exact.occupation_x[:, :3], abs=6e-3)
    assert found.meta["tree"] == ["x1"]


def test_a_well_that_starts_and_stops_carries_its_atom(tmp_path):
    """A step that is rejected where a leg begins has taken no time."""
    path = write_example("tweezer", tmp_path / "job.toml")
    found, exact = (run_job(path, [f'method={{kind="{kind}"}}']) for kind in ("tree", "exact"))
    assert_close(found, exact["mean"], "mean", 1e-3 * np.ptp(exact["mean"]))


@LOOSE
def test_two_electrons_keep_their_own_absorbers():
    particles = {name: gw.Particle(LINE, charge=-1, absorber=width) for name, width in (("a", 0), ("b", 4))}
    system = gw.System(particles, "(a**2 + b**2)/8 + exp(-(a - b)**2)")
    found, exact = both(partial(gw.evolve, system, until=3, every=1), 1e-3)
    assert exact.absorbed[-1] > 0.02
    assert_close(found, exact.absorbed, "absorbed", 1e-3)


@LOOSE
def test_a_magnetic_field_turns_a_coupled_packet():
    particles = {"r": gw.Particle([(-5, 5, 22)] * 2, charge=1), "s": gw.Particle(HERMITE)}
    system = gw.System(particles, "(r.x**2 + r.y**2 + s**2)/2 + 0.3*r.x*s", vector_potential=["-y/2", "x/2"])
    start = {"r": "exp(-((r.x - 1)**2 + r.y**2)/2)", "s": "exp(-s**2/2)"}
    found, exact = both(partial(gw.evolve, system, start, until=3, every=1.5, observe={"y": "r.y"}), 2e-3)
    assert np.ptp(exact.y) > 0.3
    assert_close(found, exact.y, "y", 2e-3 * np.ptp(exact.y))


@LOOSE
def test_a_packet_on_a_surface_hands_its_population_down():
    particles = {"r": gw.Particle((-7, 7, 90)), "R": gw.Particle((-3, 3, 40), mass=15)}
    system = gw.System(particles, "(r**2 - 3)**2/12 + 0.4*r*R + R**2")
    start = {"r": {"surface": 1}, "R": "exp(-3*(R - 0.8)**2)"}
    asked = {"until": 8, "every": 2, "populations": {"of": "r", "count": 2}}
    found, exact = both(partial(gw.evolve, system, start, **asked), 3e-3)
    assert exact.population[-1, 0] > 0.1
    assert_close(found, exact.population, "population", 3e-3)


@LOOSE
@pytest.mark.parametrize("method", [gw.Exact(), gw.Static(tolerance=1e-7), gw.Tree(tolerance=1e-7)])
@pytest.mark.parametrize("statistics", ["fermions", "electrons"])
def test_any_methods_eigenstate_only_turns_its_phase(method, statistics, tmp_path):
    system = like(2, statistics)
    levels = gw.eigenstates(system, 2, method=method)
    levels.save_states(tmp_path / "states.npz")
    for start in (levels.wavefunction(1), {"file": tmp_path / "states.npz", "state": 1}):
        found = gw.evolve(system, start, until=2, autocorrelation=True, method=gw.Tree(estimate=False))
        assert found.autocorrelation[-1] == pytest.approx(np.exp(-2j * levels.energy[1]), abs=1e-3)


@LOOSE
@pytest.mark.parametrize("method", [gw.Tree(max_rank=2), gw.Relaxed(samples=2)])
def test_a_start_of_higher_rank_does_not_count_as_the_runs(method):
    system = chain(2, 0.8)[0]
    start = gw.eigenstates(system, method=gw.Exact()).wavefunction()
    assert gw.evolve(system, start, until=1, method=method).meta["rank"] == 2


def test_a_kept_state_goes_on_as_the_whole_run_does():
    system, start, mean = chain()
    first = gw.evolve(system, start, until=2, every=1, keep=True, observe={"a": "x1"}, method=gw.Tree())
    second = gw.evolve(system, first.wavefunction(1), until=2, every=1, observe={"a": "x1"}, method=gw.Tree())
    assert second.a == pytest.approx(mean(second.time + 1), abs=2e-3)


@LOOSE
def test_with_nothing_else_to_report_the_state_meets_the_tolerance():
    system, start, _ = chain(3)
    found, exact = both(partial(gw.evolve, system, start, until=2), 2e-3)
    assert found.meta["error_estimate"]["state"] < 2e-3
    ours, true = (own.wavefunction().amplitudes() for own in (found, exact))
    assert np.linalg.norm(ours - true) < 2e-3 * np.linalg.norm(true)


def test_the_response_to_a_faint_field_meets_the_tolerance():
    system = like(2, "bosons", "1e-5*sin(2*t)")
    found = gw.evolve(system, until=3, every=1, observe={"d": "sum(x)"}, method=gw.Tree(tolerance=1e-2))
    # Kohn's theorem: the centre of mass is a driven oscillator.
    exact = 2e-5 / 3 * (np.sin(2 * found.time) - 2 * np.sin(found.time))
    assert_close(found, exact, "d", 1e-2 * np.ptp(exact))


def test_a_faint_coupling_is_not_dropped():
    system, start, _ = chain(3, coupling=1e-5)
    found = gw.evolve(system, start, until=4, every=1, observe={"b": "x2"}, method=gw.Tree(tolerance=1e-5))
    exact = -0.5e-5 * found.time * np.sin(found.time)
    assert found.b == pytest.approx(exact, abs=1e-2 * np.ptp(exact))


@LOOSE
@pytest.mark.parametrize(("kick", "absorber"), [(1e-4, 0), (0.02, 2.5), (0.5, 0)])
def test_a_spectrum_is_that_of_the_exact_grid(kick, absorber):
    electrons = gw.Particle(LINE, count=2, statistics="electrons", charge=-1, absorber=absorber)
    system = gw.System({"x": electrons}, "sum(x**4/10 + x**3/10) + sum_pairs(1/sqrt((x - x')**2 + 1))")
    found, exact = both(partial(gw.spectrum, system, kick, 8, (0.2, 3, 30)), 1e-2)
    assert np.abs(found.absorption - exact.absorption).sum() < 1e-2 * np.abs(exact.absorption).sum()


@pytest.mark.parametrize("seed", range(len(motion_honesty.KINDS)))
def test_the_estimate_is_honest_in_random_systems(seed):
    of_tolerance, of_estimate = motion_honesty.judged(seed)
    assert of_tolerance < 1
    assert of_estimate < 3


def strongly_coupled(**keywords):
    system = gw.System(
        dict.fromkeys("abc", gw.Particle((-5, 5, 20))), "(a**4 + b**4 + c**4)/10 + 0.5*b*(a + c)"
    )
    start = {"a": "exp(-(a - 1.5)**2)", "b": "exp(-b**2)", "c": "exp(-(c + 1)**2)"}
    return gw.evolve(system, start, until=8, every=0.25, observe={"x": "a"}, **keywords)


@LOOSE
@pytest.mark.parametrize("cause", ["max_rank", "max_seconds", "the memory"])
def test_a_run_whose_growth_is_stopped_says_how_long_it_holds(cause, monkeypatch):
    if cause != "max_rank":
        allowed = ranks.Ranks._allowed
        monkeypatch.setattr(
            ranks.Ranks,
            "_allowed",
            lambda self, count, *rest: (count, cause) if count > 3 else allowed(self, count, *rest),
        )
    with pytest.warns(gw.AccuracyWarning) as caught:
        found = strongly_coupled(method=gw.Tree(tolerance=1e-3, max_rank=4 if cause == "max_rank" else None))
    exact = strongly_coupled(method=gw.Exact(estimate=False))
    trusted, errors = found.meta["trusted_until"], np.abs(found.x - exact.x) / np.ptp(exact.x)
    assert any(
        f"{cause} stopped" in str(own.message) and "trusted up to" in str(own.message) for own in caught
    )
    assert found.meta["missed_tolerance"]
    assert 0 < trusted < 8
    assert errors[found.time <= trusted].max() < 1e-3 < errors.max()


def test_the_ranks_stop_growing_when_the_deadline_nears(monkeypatch):
    clock = iter(np.arange(1e6))
    monkeypatch.setattr(solver.clock, "now", lambda: next(clock))
    with pytest.warns(gw.AccuracyWarning) as caught:
        found = strongly_coupled(method=gw.Tree(max_seconds=400, estimate=False))
    assert any("max_seconds stopped" in str(own.message) for own in caught)
    assert found.meta["trusted_until"] < 8


def test_what_cannot_fit_is_refused_and_what_fits_is_forecast(tmp_path, monkeypatch):
    job = load_job(write_example("lithium-laser", tmp_path / "job.toml"), ["method.kind=tree"])
    assert "tree" in str(check_job(job, backend="numpy", trial=False))
    fermions = gw.Particle((-20, 20, 200), count=40, statistics="fermions")
    monkeypatch.setattr(Backend, "free_bytes", lambda _: 2**30)
    with pytest.raises(gw.InputError, match="smallest tree"):
        gw.evolve(
            gw.System({"x": fermions}, "sum(x**2) + sum_pairs(exp(-(x - x')**2))"), until=1, method=gw.Tree()
        )


@pytest.mark.parametrize("tolerance", ["1 meV", 1.0, 1e-12])
def test_a_tolerance_in_time_is_relative(tolerance):
    with pytest.raises(gw.InputError, match="tolerance is relative"):
        gw.evolve(chain()[0], until=1, method=gw.Tree(tolerance=tolerance))


def test_the_progress_shows_the_rising_rank():
    (system, start, _), seen = chain(), []
    found = gw.evolve(
        system, start, until=2, method=gw.Tree(estimate=False), progress=lambda text, _: seen.append(text)
    )
    shown = [int(text.rpartition(" ")[2]) for text in seen if "propagating: rank" in text]
    assert (shown[0], max(shown)) == (1, found.meta["rank"])


def molecule(field=PULSE):
    particles = {
        "x": gw.Particle((-5, 5, 18), count=2, statistics="bosons", charge=-1),
        "y": gw.Particle(HERMITE),
    }
    return gw.System(
        particles, "sum(x**2/2) + y**2/2 + 0.2*y*sum(x) + sum_pairs(exp(-(x - x')**2))", field=field
    )


RUNS = {
    "evolve": partial(gw.evolve, molecule(), until=2, every=0.5, observe={"y": "y"}, autocorrelation=True),
    "chain": partial(gw.evolve, *chain()[:2], until=2, every=0.5, observe={"a": "x1"}),
    "spectrum": partial(gw.spectrum, like(2, "electrons"), 1e-3, 2, (0.5, 2, 4)),
}


@LOOSE
@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_continues_to_the_same_result(name, tmp_path):
    run = partial(RUNS[name], method=gw.Tree(tolerance=0.05), backend="numpy")
    wanted = run(progress=(whole := Counter()))
    for share in (0.2, 0.8):
        interrupt(run, int(share * whole.calls), checkpoint=tmp_path / f"{share}", checkpoint_every=0.01)
        assert_same(run(checkpoint=tmp_path / f"{share}", resume=True), wanted, 1e-9)


@LOOSE
@pytest.mark.parametrize("name", RUNS)
def test_both_backends_agree(device, name):
    method = gw.Tree(tolerance=1e-2, estimate=False)
    assert_same(*(RUNS[name](method=method, backend=own, strict=True) for own in ("cupy", "numpy")), 1e-6)


@LOOSE
@pytest.mark.parametrize("name", ["evolve", "chain"])
def test_a_step_moves_only_scalars_between_host_and_device(name, standin, monkeypatch):
    run = partial(
        RUNS[name],
        method=gw.Tree(tolerance=1e-2, estimate=False),
        backend=select_backend("cupy", strict=True),
    )
    # A kernel's first launch is checked on the host.
    run()
    step, largest = Stepping._step, []

    def watched(*arguments, **keywords):
        standin.observer = lambda call, _, size: largest.append(size) if call.endswith("load") else None
        reached = step(*arguments, **keywords)
        standin.observer = None
        return reached

    monkeypatch.setattr(Stepping, "_step", watched)
    run()
    assert np.quantile(largest, 0.97) <= 48
