"""`Auto` picks a fitting method, says why, and holds whichever ran to its tolerance and time limit."""

from functools import partial

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.cli import main
from gpuicwf.jobs import check_job, load_job, write_example
from gpuicwf.methods.auto import method as auto_module
from gpuicwf.methods.auto.candidates import CANDIDATES
from perf.continuum import Continuum
from tests import problems
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

pytestmark = pytest.mark.filterwarnings("error::gpuicwf.AccuracyWarning")
PULSE = "0.05*sin(pi*t/4)**2*(t < 4)"
PACKETS = {"x0": "exp(-(x0 - 1)**2/2)", "x1": "exp(-x1**2/2)"}


def pulse(times):
    return 0.05 * np.sin(np.pi * times / 4) ** 2 * (times < 4)


def swing(times):
    """⟨x0⟩ from PACKETS."""
    return np.cos(np.outer(times, problems.normal_modes()[0])).mean(axis=1)


def swinging(**keywords):
    task = {"until": 2, "every": 0.5, "observe": {"x": "x0"}}
    return gw.evolve(problems.oscillators(points=24), PACKETS, **task | keywords)


@pytest.fixture
def only(monkeypatch):
    """Leaves Auto one candidate, so that a small system shows how it treats that."""

    def leave(kind):
        monkeypatch.setattr(auto_module, "CANDIDATES", [c for c in CANDIDATES if c.kind.kind == kind])

    return leave


def test_many_levels_of_one_particle_come_from_the_full_grid():
    result = gw.eigenstates(gw.System({"x": gw.Particle(grid=(-25, 25, 400))}, "x**2/2"), 150)
    assert result.energy == pytest.approx(np.arange(150) + 0.5, abs=1e-8)
    assert (result.meta["method"], result.meta["job"]["method"]["kind"]) == ("exact", "auto")
    assert "exact method (auto)" in str(result)


def test_a_chain_beyond_the_full_grid_grows_a_tree_to_the_default_tolerance():
    result = gw.eigenstates(problems.oscillators(5))
    assert result.meta["method"] == "tree"
    assert result.energy[0] == pytest.approx(problems.normal_modes(5)[0].sum() / 2, abs=1e-5)


def test_hard_rods_stay_on_the_full_grid_where_soft_ones_get_a_basis():
    particle = gw.Particle(grid=(-6, 6, 200))
    pair, well = {"a": particle, "b": particle}, "(a**2 + b**2)/2"
    soft = gw.eigenstates(gw.System(pair, f"{well} + exp(-(a - b)**2)"))
    hard = gw.eigenstates(
        gw.System(pair, f"{well} + inf*(abs(a - b) < 0.75)"), method=gw.Auto(estimate=False)
    )
    relative = Continuum(lambda x: x**2 / 4, [0.75, 14], 0.7, mass=0.5)
    assert (soft.meta["method"], hard.meta["method"]) == ("tree", "exact")
    assert "hard wall between a and b" in hard.meta["notes"][0]
    assert hard.energy[0] == pytest.approx(0.5 + relative.energies[0], abs=1e-4)


def test_a_method_that_was_given_is_named_too_and_has_no_note():
    meta = gw.eigenstates(problems.oscillators(), method=gw.HartreeFock()).meta
    assert (meta["method"], meta["notes"]) == ("hartree-fock", [])


@pytest.mark.parametrize(
    ("example", "kind"),
    [
        ("oscillator", "exact"),
        ("fock-darwin", "exact"),
        ("lithium", "static"),
        ("h2-spectrum", "static"),
        ("shin-metiu-laser", "static"),
        ("shin-metiu-packet", "tree"),
        ("chain-quench", "tree"),
    ],
)
def test_the_choice_fits_the_example(example, kind, tmp_path):
    job = load_job(write_example(example, tmp_path / "job.toml"), ["method.kind=auto"])
    assert check_job(job, backend="numpy", trial=False).method == kind


def test_check_shows_the_choice_and_the_reason_of_the_run(tmp_path, capsys):
    words = [str(write_example("coupled-oscillators", tmp_path / "job.toml")), "--set", "method.kind=auto"]
    assert main(["run", *words, "-o", str(tmp_path / "out.csv")]) == 0
    meta = gw.load(tmp_path / "out.csv").meta
    (reason,) = (note for note in meta["notes"] if f"chose the {meta['method']} method" in note)
    assert reason in capsys.readouterr().err
    assert main(["check", *words]) == 0
    printed = capsys.readouterr().out
    assert reason in printed
    assert f"by {meta['method']}," in printed


def test_memory_rules_the_full_grid_out_unless_the_run_began_there(monkeypatch, tmp_path):
    run = partial(swinging, keep=True, every=0.001, until=0.3, backend="numpy")
    wanted = run(progress=(whole := Counter()))
    interrupt(run, whole.calls - 1, checkpoint=tmp_path / "run", checkpoint_every=0)
    monkeypatch.setattr(auto_module, "CANDIDATES", CANDIDATES[::-1])
    monkeypatch.setattr(auto_module.Auto, "choose", None)
    assert_same(run(checkpoint=tmp_path / "run", resume=True), wanted)
    monkeypatch.undo()
    monkeypatch.setattr(Backend, "free_bytes", lambda _: 200_000_000)
    kept = partial(gw.evolve, problems.oscillators(points=40), until=1, every=1e-4, backend="numpy")
    assert (kept().meta["method"], kept(keep=True).meta["method"]) == ("exact", "static")


def test_a_continued_basis_keeps_a_tolerance_that_follows_the_system(only, tmp_path):
    only("static")
    run = partial(gw.eigenstates, problems.oscillators(3, points=24), backend="numpy")
    wanted = run(progress=(whole := Counter()))
    interrupt(run, whole.calls // 2, checkpoint=tmp_path / "run", checkpoint_every=0)
    assert_same(run(checkpoint=tmp_path / "run", resume=True), wanted)


@pytest.mark.parametrize(("tolerance", "hartree"), [("30 meV", 1.1025e-3), (2.0, 2.0), (1e-7, 1e-7)])
def test_a_tolerance_on_energies_has_any_size_and_unit(tolerance, hartree):
    result = gw.eigenstates(problems.oscillators(4), method=gw.Auto(tolerance=tolerance))
    assert result.meta["energy_tolerance"] == pytest.approx(hartree, rel=1e-4)
    assert result.energy[0] == pytest.approx(problems.normal_modes(4)[0].sum() / 2, abs=hartree)


@pytest.mark.parametrize("tolerance", ["1 meV", 1.0])
def test_a_tolerance_in_time_is_relative(tolerance, tmp_path):
    with pytest.raises(gw.InputError, match="tolerance is relative"):
        swinging(method=gw.Auto(tolerance=tolerance))
    changes = ["method.kind=auto", f"method.tolerance={tolerance}"]
    with pytest.raises(gw.InputError, match="tolerance"):
        load_job(write_example("chain-quench", tmp_path / "job.toml"), changes).run()


@pytest.mark.parametrize("kind", ["exact", "static", "tree"])
def test_whichever_method_runs_meets_a_tolerance_on_a_faint_signal(kind, only):
    only(kind)
    system = problems.oscillators(points=24, field=PULSE)
    result = gw.evolve(system, until=3, every=1, observe={"x": "x0"}, method=gw.Auto(tolerance=1e-2))
    wanted = problems.driven_position(result.time, pulse)
    assert (result.meta["method"], result.meta["missed_tolerance"]) == (kind, False)
    assert np.abs(result.x - wanted).max() < 1e-2 * np.ptp(wanted)
    assert result.meta["error_estimate"]["x"] < 1e-2 * np.ptp(wanted)


def test_a_short_pulse_on_an_electron_and_a_nucleus_gets_a_tree(tmp_path):
    changes = ["method.kind=auto", "parameters.T=200", "task.until=200"]
    job = load_job(write_example("shin-metiu-laser", tmp_path / "job.toml"), changes)
    assert check_job(job, backend="numpy", trial=False).method == "tree"


def driven(count=2, **keywords):
    system = problems.oscillators(count, points=24, field=PULSE)
    return gw.evolve(system, **{"until": 4, "every": 1, "observe": {"x": "x0"}} | keywords)


def setting(result):
    return result.meta["energy_tolerance"] / result.meta["energy_scale"]


def test_a_small_basis_stands_if_it_meets_the_default_tolerance(only):
    only("static")
    result = driven()
    wanted = problems.driven_position(result.time, pulse)
    assert setting(result) == pytest.approx(1e-2)
    assert np.abs(result.x - wanted).max() < 1e-3 * np.ptp(wanted)


def test_a_small_basis_that_misses_narrowly_is_tightened_by_a_step(only, monkeypatch):
    only("static")
    loose = driven(4)
    monkeypatch.setattr(auto_module, "RELATIVE", 0.9 * loose.meta["error_estimate"]["x"] / np.ptp(loose.x))
    result = driven(4)
    wanted = problems.driven_position(result.time, pulse, 4)
    assert 2e-5 < setting(result) < 3e-3
    assert np.abs(result.x - wanted).max() < auto_module.RELATIVE * np.ptp(wanted)


@pytest.mark.parametrize(
    "more",
    [
        {"observe": {}},
        {"keep": True},
        {"method": gw.Auto(estimate=False)},
        {"method": gw.Auto(max_seconds=1e3)},
    ],
)
def test_no_small_basis_stands_without_an_estimate_of_what_is_wanted(more, only):
    only("static")
    assert setting(driven(**more)) == pytest.approx(1e-5)


def test_a_small_basis_that_misses_is_replaced_also_in_a_continued_run(only, monkeypatch, tmp_path):
    only("static")
    monkeypatch.setattr(auto_module, "RELATIVE", 1e-13)
    run = partial(driven, backend="numpy")
    result = run(progress=(whole := Counter()))
    assert setting(result) == pytest.approx(1e-5)
    assert result.x == pytest.approx(problems.driven_position(result.time, pulse), abs=1e-5)
    for share in (0.3, 0.8):
        interrupt(run, int(share * whole.calls), checkpoint=tmp_path / f"{share}", checkpoint_every=0)
        assert_same(run(checkpoint=tmp_path / f"{share}", resume=True), result)


def test_a_mean_that_never_moves_misses_no_tolerance(only):
    only("tree")
    start = {"x0": "exp(-x0**2)", "x1": "exp(-x1**2/2)"}
    task = {"until": 1, "observe": {"x": "x0"}, "method": gw.Auto(tolerance=1e-2)}
    result = gw.evolve(problems.oscillators(points=24), start, **task)
    assert result.x == pytest.approx(0, abs=1e-3)
    assert not result.meta["missed_tolerance"]


def test_a_tolerance_beyond_the_method_is_reported_as_missed():
    with pytest.warns(gw.AccuracyWarning, match="misses the tolerance of 1e-19"):
        assert gw.eigenstates(problems.oscillators(points=24), method=gw.Auto(tolerance=1e-19)).meta[
            "missed_tolerance"
        ]
    with pytest.warns(gw.AccuracyWarning, match="misses the tolerance of 1e-17"):
        result = swinging(method=gw.Auto(tolerance=1e-17))
    assert result.meta["missed_tolerance"]
    assert result.x == pytest.approx(swing(result.time), abs=1e-4)


@pytest.mark.parametrize("kind", ["static", "tree"])
def test_a_basis_gives_what_it_has_when_time_is_up(kind, only):
    only(kind)
    with pytest.warns(gw.AccuracyWarning, match="time limit"):
        result = gw.eigenstates(problems.oscillators(4), method=gw.Auto(max_seconds=1e-9))
    assert result.meta["missed_tolerance"]
    assert problems.normal_modes(4)[0].sum() / 2 < result.energy[0] < 2 + 1e-9


def test_steps_end_with_an_error_and_a_checkpoint_when_time_is_up(only, tmp_path):
    only("exact")
    system, path = problems.oscillators(points=24, field=PULSE), tmp_path / "run"
    with pytest.raises(gw.RunError, match="no result after max_seconds"):
        gw.evolve(
            system, PACKETS, until=4, method=gw.Auto(max_seconds=1e-9), checkpoint=path, checkpoint_every=0
        )
    assert path.exists()


def test_the_full_grid_has_an_estimate_that_covers_each_array():
    system, task = problems.oscillators(field=PULSE), {"densities": ["x0"], "autocorrelation": True}
    rough, fine = (
        gw.evolve(
            system, PACKETS, until=4, every=1, observe={"x": "x0*x1"}, method=gw.Exact(accuracy=a), **task
        )
        for a in (1e-2, 1e-9)
    )
    for name in ("x", "norm", "density_x0", "autocorrelation"):
        assert np.abs(rough[name] - fine[name]).max() <= rough.meta["error_estimate"][name] < 0.05
    levels = gw.eigenstates(problems.oscillators(points=48), observe={"x": "x0**2"})
    assert (
        abs(levels.x[0] - (0.25 / problems.normal_modes()[0]).sum())
        < 1e-9 + levels.meta["error_estimate"]["x"]
        < 1e-6
    )
    assert (
        "absorption"
        in gw.spectrum(problems.oscillators(points=24), 1e-3, 5, (0.5, 2, 4)).meta["error_estimate"]
    )


def test_the_record_has_the_keys_that_the_former_defaults_gave():
    assert swinging().meta.keys() >= swinging(method=gw.Relaxed(tolerance=1e-2)).meta.keys() - {
        "pair_threshold"
    }
    levels = partial(gw.eigenstates, problems.oscillators(points=24))
    assert levels().meta.keys() >= {"history", "basis_size", "rank", "seed"}
    assert levels().meta["history"][-1]["energy"] == levels().energy[0]


def test_repeats_and_scans_need_no_method():
    repeated = swinging(repeats=2, members=True)
    assert repeated.x_members == pytest.approx(np.tile(swing(repeated.time), (2, 1)), abs=1e-4)
    assert repeated.x_std == pytest.approx(0, abs=1e-4)
    scanned = gw.scan(gw.eigenstates, problems.oscillators, {"parameters.count": [1, 4]})
    assert scanned.energy[:, 0] == pytest.approx([0.5, problems.normal_modes(4)[0].sum() / 2], abs=1e-5)
    assert [member["method"] for member in scanned.meta["members"]] == ["exact", "tree"]
    assert scanned.meta["method"] == "exact+tree"
    assert gw.scan(gw.eigenstates, problems.oscillators(), {"samples": [16, 24]}).meta["method"] == "static"


def test_a_saved_state_of_identical_particles_starts_another_run(tmp_path):
    fermions = gw.Particle(grid=(-5.5, 5.5, 22), count=3, statistics="fermions")
    system = gw.System({"x": fermions}, "sum(x**2/2) + 0.1*sum_pairs((x - x')**2)")
    gw.eigenstates(system).save_states(tmp_path / "ground.npz")
    result = gw.evolve(system, {"file": tmp_path / "ground.npz"}, until=0.5, autocorrelation=True)
    assert result.autocorrelation[-1] == pytest.approx(np.exp(-0.5j * (0.5 + 4 * np.sqrt(1.6))), abs=1e-3)


def test_trajectories_need_a_method_that_has_them():
    with pytest.raises(gw.InputError, match=r"no trajectories\. These have: dynamic, hermitian, ehrenfest"):
        swinging(trajectories=True)
