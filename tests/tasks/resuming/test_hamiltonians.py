"""Runs with operators and terms in time continue from a checkpoint, and go to other processes."""

from functools import partial

import pytest

import gpuicwf as gw
from gpuicwf.jobs import run_job, write_example
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning", "error:.*checkpoint")

PARTICLES = {
    "s": gw.Particle({"kind": "levels", "count": 2}),
    "x": gw.Particle({"kind": "oscillator", "count": 10}),
}
POTENTIAL = [
    "x**2/2 + s + t*momentum(x) - exp(-(x - t)**2/8)",
    "0.3*cos(t)*x*(transition(s, 0, 1) + transition(s, 1, 0))",
]
METHODS = [gw.Exact(), gw.Static(), gw.Relaxed(samples=2), gw.HartreeFock(), gw.Auto()]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.kind)
@pytest.mark.parametrize("from_a_state", [False, True])
def test_a_run_continues_to_the_same_result(method, from_a_state, tmp_path):
    system, path, whole = gw.System(PARTICLES, POTENTIAL), tmp_path / "run.checkpoint", Counter()
    start = gw.eigenstates(system, 2).wavefunction(1) if from_a_state else "ground"
    task = {
        "until": 1,
        "every": 0.25,
        "observe": {"p": "momentum(x)"},
        "populations": {"of": "s", "count": 2},
    }
    run = partial(gw.evolve, system, start, method=method, backend="numpy", **task)
    wanted = run(progress=whole)
    interrupt(run, int(0.6 * whole.calls), checkpoint=path, checkpoint_every=0)
    assert_same(run(checkpoint=path, resume=True), wanted, 1e-12)


def test_a_checkpoint_of_another_start_is_refused(tmp_path):
    system, path = gw.System(PARTICLES, POTENTIAL), tmp_path / "run.checkpoint"
    levels = gw.eigenstates(system, 2)
    run = partial(gw.evolve, system, until=1, every=0.1, method=gw.Exact(), checkpoint=path)
    interrupt(partial(run, levels.wavefunction(0)), 8, checkpoint_every=0)
    with pytest.raises(gw.InputError, match="different job"):
        run(levels.wavefunction(1), resume=True)


def test_a_scan_reaches_into_a_grid_and_its_operators(tmp_path):
    scan = 'scan={g=[0, 0.7], "particles.q.grid.count"=[20, 24]}'
    found = run_job(write_example("rabi", tmp_path / "job.toml"), [scan, "task.count=1"])
    assert found.energy.ravel() == pytest.approx([0.5, 0.5, 0.355277971, 0.355277971])
