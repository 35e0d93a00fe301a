from functools import partial
from pathlib import Path

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.cli import main
from tests import problems
from tests.tasks.resuming.runs import interrupt

DATA = Path(__file__).parents[2] / "data"
JOB = """
[particles.x]
grid = [-7, 7, 40]
[hamiltonian]
potential = "x**2/2"
[output]
units = "eV"
[task]
"""


def fermions(count=2, points=20, statistics="fermions"):
    particle = gw.Particle(grid=(-5.5, 5.5, points), count=count, statistics=statistics)
    return gw.System({"e": particle}, "sum(e**2)/2 + 0.1*sum_pairs(e*e')")


def turning(system, file, method, state=1, **more):
    start = {"file": file, "state": state}
    return gw.evolve(system, start, until=0.5, autocorrelation=True, method=method, **more)


@pytest.mark.parametrize(
    ("system", "first", "second"),
    [
        (problems.oscillators(), gw.Static(tolerance=1e-7), gw.Exact()),
        (problems.oscillators(), gw.Exact(), gw.Static()),
        (problems.oscillators(), gw.Exact(), gw.Relaxed(estimate=False)),
        (problems.oscillators(3, points=24), gw.Exact(), gw.Exact()),
        (fermions(), gw.Exact(), gw.Static()),
        (fermions(), gw.Static(tolerance=1e-7), gw.Relaxed(estimate=False)),
        (fermions(3), gw.Exact(), gw.Exact()),
    ],
)
def test_a_saved_eigenstate_only_turns_its_phase(system, first, second, tmp_path):
    states = gw.eigenstates(system, 2, method=first)
    states.save_states(tmp_path / "states.npz")
    run = turning(system, tmp_path / "states.npz", second)
    assert run.autocorrelation == pytest.approx(np.exp(-1j * states.energy[1] * run.time), abs=1e-3)


def test_a_saved_state_goes_to_and_from_the_device(device, tmp_path):
    system, how = problems.oscillators(), {"backend": "cupy", "strict": True}
    states = gw.eigenstates(system, 2, method=gw.Exact(), **how)
    states.save_states(tmp_path / "states.npz")
    run = turning(system, tmp_path / "states.npz", gw.Exact(), **how)
    assert run.autocorrelation == pytest.approx(np.exp(-1j * states.energy[1] * run.time), abs=1e-5)


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static()])
def test_particles_are_matched_by_name(method, tmp_path):
    a, b = gw.Particle(grid=(-7, 7, 32)), gw.Particle(grid=(-7, 7, 36))
    potential = "(a - 1)**2/2 + b**2/2"
    gw.eigenstates(gw.System({"a": a, "b": b}, potential), method=method).save_states(tmp_path / "s.npz")
    run = turning(
        gw.System({"b": b, "a": a}, potential), tmp_path / "s.npz", gw.Exact(), 0, observe={"x": "a"}
    )
    assert run.x == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("system", "state", "message"),
    [
        (fermions(points=21), 0, r"grid \[\[-5.5, 5.5, 20\]\] for e1, and this system has \[\[-5.5, 5.5, 21"),
        (fermions(3), 0, "particles e1, e2, and this system has e1, e2, e3"),
        (fermions(statistics="bosons"), 0, "is antisymmetric in e1, e2, and this system is symmetric"),
        (fermions(), 1, "only state 0, so no state 1"),
    ],
)
def test_another_system_is_refused(system, state, message, tmp_path):
    gw.eigenstates(fermions(), method=gw.Exact()).save_states(tmp_path / "s.npz")
    with pytest.raises(gw.InputError, match=message):
        turning(system, tmp_path / "s.npz", gw.Exact(), state)


def test_a_checkpoint_knows_its_start_by_content(path):
    file = path.with_name("s.npz")
    gw.eigenstates(fermions(), 2, method=gw.Exact()).save_states(file)
    run = partial(turning, fermions(), file, gw.Exact(), checkpoint=path)
    interrupt(run, 10)
    gw.eigenstates(fermions(), 2, method=gw.Static()).save_states(file)
    with pytest.raises(gw.InputError, match="changed: initial"):
        run(resume=True)


def test_one_job_starts_from_the_state_of_another(tmp_path):
    first, second, out = (str(tmp_path / name) for name in ("first.toml", "second.toml", "out.json"))
    Path(first).write_text(JOB + 'kind = "eigenstates"\ncount = 3')
    Path(second).write_text(
        JOB + 'kind = "evolve"\nuntil = 1\ninitial = {file = "Levels.npz", state = 2}\n[observe]\nx2 = "x**2"'
    )
    assert main(["run", second]) == main(["run", first, "--states", str(tmp_path / "levels.nc")]) == 2
    assert main(["run", first, "--states", str(tmp_path / "Levels.npz")]) == 0
    assert main(["run", second, "-o", out]) == 0
    assert gw.load(out).x2 == pytest.approx(2.5, abs=1e-4)
    assert len(gw.load(out).meta["job"]["task"]["initial"]["sha256"]) == 64


@pytest.mark.parametrize("form", ["grid", "products"])
def test_version_1_is_read(form):
    """Each holds the two lowest states of the coupled oscillators."""
    run = turning(problems.oscillators(points=24), DATA / f"version-1-{form}.npz", gw.Exact())
    energy = problems.oscillator_levels(problems.normal_modes()[0], 2)[1]
    assert run.autocorrelation == pytest.approx(np.exp(-1j * energy * run.time), abs=1e-4)
