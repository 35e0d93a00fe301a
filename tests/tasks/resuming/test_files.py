"""What is refused, what is kept, and what is left behind."""

import errno
import json
import os
import re
import signal
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.cli import main
from gpuicwf.jobs import run_job
from gpuicwf.tasks.resuming import checkpoint_file
from tests import problems
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

TABULATED = """
[parameters]
V = {file = "well.csv"}
[particles.x]
grid = [-7, 7, 32]
[hamiltonian]
potential = "V(x)"
[task]
kind = "evolve"
until = 2
initial = {x = "exp(-(x - 1)**2/2)"}
[observe]
mean = "x"
[method]
kind = "exact"
"""


def swing(coupling=0.3, **changes):
    system = problems.oscillators(coupling=coupling, points=24)
    task = {"until": 1, "observe": {"mean": "x0"}, "method": gw.Exact(), "backend": "numpy"} | changes
    return gw.evolve(system, {"x0": "exp(-(x0 - 1)**2/2)", "x1": {"level": 0}}, **task)


@pytest.fixture
def job(path):
    x = np.linspace(-8, 8, 33)
    np.savetxt(path.with_name("well.csv"), np.transpose([x, x**2 / 2]), delimiter=",")
    path.with_name("job.toml").write_text(TABULATED)
    return path.with_name("job.toml")


def test_a_short_run_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint_file, "write", lambda *_: pytest.fail("It wrote a checkpoint."))
    result = swing(checkpoint=tmp_path / "run.checkpoint", resume=True)
    assert "began afresh" in result.meta["notes"][0]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"coupling": 0.31}, "the system"),
        ({"until": 2}, "until"),
        ({"keep": True}, "keep"),
        ({"observe": {"mean": "x1"}}, "the observables"),
        ({"method": gw.Exact(accuracy=1e-5)}, "the method"),
    ],
)
def test_a_changed_job_is_refused_and_the_checkpoint_kept(path, change, named):
    interrupt(swing, 10, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(gw.InputError, match=f"What has changed: {named}[.]"):
        swing(checkpoint=path, resume=True, **change)
    assert path.read_bytes() == before


def test_a_table_counts_by_its_content_and_not_by_its_folder(job, path, monkeypatch):
    interrupt(partial(run_job, job), 10, checkpoint=path)
    table = job.with_name("well.csv")
    original = table.read_text()
    table.write_text(original.replace("3.2000", "3.2001"))
    with pytest.raises(gw.InputError, match="changed: the system"):
        run_job(job, checkpoint=path, resume=True)
    table.write_text(original)
    monkeypatch.chdir(job.parent)
    result = run_job("job.toml", checkpoint=path, resume=True)
    assert "continued" in result.meta["notes"][0]
    assert result.mean[-1] == pytest.approx(np.cos(2), abs=1e-5)
    assert len(result.meta["job"]["parameters"]["V"]["sha256"]) == 64


def test_a_run_that_does_not_resume_spares_the_checkpoint(path):
    interrupt(swing, 10, checkpoint=path)
    before = path.read_bytes()
    with pytest.warns(RuntimeWarning, match="begins afresh"):
        swing(checkpoint=path)
    assert path.read_bytes() == before
    with pytest.warns(RuntimeWarning, match="begins afresh"):
        swing(checkpoint=path, checkpoint_every=0)
    assert Path(f"{path}.previous").read_bytes() == before


def test_a_full_disk_costs_neither_the_checkpoint_nor_the_run(path, monkeypatch):
    def full(file, array, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    interrupt(swing, 10, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.warns(RuntimeWarning, match="No space left") as warned:
        interrupt(swing, 5, checkpoint=path, resume=True, checkpoint_every=0)
    assert (len(warned), path.read_bytes(), list(path.parent.iterdir())) == (1, before, [path])
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_same(swing(checkpoint=path, resume=True, checkpoint_every=0), swing())


def test_a_damaged_checkpoint_is_refused_or_still_right(path):
    interrupt(swing, 10, checkpoint=path)
    whole, wanted, refused = path.read_bytes(), swing(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=12):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert_same(swing(checkpoint=path, resume=True), wanted)
            except gw.InputError:
                refused += 1
    assert refused >= 12


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"resume": True}, "resume needs the checkpoint"),
        ({"checkpoint": 3}, "must be the path"),
        ({"checkpoint": "missing/run.checkpoint"}, "does not exist"),
        ({"checkpoint": "notes.txt"}, "not a gpuicwf checkpoint"),
        ({"checkpoint": "run.checkpoint", "checkpoint_every": -1}, "0 or more"),
    ],
)
def test_bad_keywords_are_refused_before_the_work(keywords, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("notes.txt").write_text("mine")
    with pytest.raises(gw.InputError, match=message):
        swing(progress=lambda *_: pytest.fail("It began."), **keywords)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_saves_a_call_of_the_library(path):
    with pytest.raises(SystemExit) as stop:
        swing(checkpoint=path, progress=Counter(10, lambda: signal.raise_signal(signal.SIGTERM)))
    assert (stop.value.code, signal.getsignal(signal.SIGTERM)) == (143, signal.SIG_DFL)
    assert path.exists()
    assert_same(swing(checkpoint=path, resume=True), swing())


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_repeats_keep_finished_members_and_the_one_under_way(path):
    run, whole = partial(swing, method=gw.Hermitian(samples=4, estimate=False), repeats=2), Counter()
    wanted = run(progress=whole)
    interrupt(run, whole.calls - 5, checkpoint=path)
    assert sorted(file.suffix for file in Path(f"{path}.members").iterdir()) == [".checkpoint", ".json"]
    with pytest.raises(gw.InputError, match="different job"):
        run(checkpoint=path, resume=True, until=2)
    rest = Counter()
    assert_same(run(checkpoint=path, resume=True, progress=rest), wanted)
    assert rest.calls < whole.calls / 4
    assert not list(path.parent.iterdir())


def test_the_command_keeps_its_checkpoint_until_the_result_is_saved(job, monkeypatch, capsys):
    def broken(result, path):
        raise OSError("Disk quota exceeded")

    monkeypatch.chdir(job.parent)
    command = ["run", "job.toml", "-q", "-o", "out.json"]
    assert main([*command, "--checkpoint", "out.json"]) == 2
    with monkeypatch.context() as patched:
        patched.setattr(gw.Result, "save", broken)
        assert main([*command, "--checkpoint-every", "0"]) == 1
    assert main([*command, "--resume", "--set", "task.until=3"]) == 2
    assert "What has changed: until" in capsys.readouterr().err
    assert main([*command, "--resume"]) == 0
    assert "continued" in gw.load("out.json").meta["notes"][0]
    assert sorted(os.listdir()) == ["job.toml", "out.json", "well.csv"]


def test_the_file_names_no_class_module_or_private_attribute(path):
    interrupt(partial(swing, method=gw.Relaxed(samples=3)), 25, checkpoint=path, checkpoint_every=0)
    with zipfile.ZipFile(path) as file:
        record = json.loads(file.read("record.json"))
    words = set(re.findall(r'"([^" ]+)"', json.dumps(record["entries"])))
    assert {"form", "tensors", "length"} <= words
    assert [word for word in words if re.match(r"_|gpuicwf|[A-Z][a-z]", word)] == []


def test_a_later_version_is_refused(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("record.json", json.dumps({"format": "gpuicwf checkpoint", "format_version": 99}))
    with pytest.raises(gw.InputError, match="Upgrade"):
        swing(checkpoint=path, resume=True)
