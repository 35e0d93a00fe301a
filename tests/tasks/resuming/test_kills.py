"""The command in a process of its own, stopped by signals."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.cli import main
from gpuicwf.jobs import run_job
from tests.tasks.resuming.runs import assert_same

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs signals"),
    pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning"),
]

# It grows a ground state, moves a basis, and does both again for the error estimate.
JOB = """
[particles.a]
grid = [-6, 6, 20]
charge = 1
[particles.b]
grid = [-6, 6, 20]
[hamiltonian]
potential = "a**2/2 + b**2/2 + 0.5/sqrt((a - b)**2 + 1)"
field = "0.2*sin(t)"
[task]
kind = "evolve"
until = 6
every = 0.5
densities = ["a"]
autocorrelation = true
[observe]
mean = "a"
[method]
kind = "relaxed"
samples = 4
"""
COMMAND = [sys.executable, "-m", "gpuicwf", "run", "job.toml", "-o", "out.json", "--backend", "numpy"]
CHECKPOINT = Path("out.json.checkpoint")


@pytest.fixture
def wanted(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(gw.__file__).parents[1]))
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(JOB)
    return run_job("job.toml", backend="numpy")


def started():
    """The process, once it has saved for the first time."""
    command = [*COMMAND, "--checkpoint-every", "0"]
    process = subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs inherit an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not CHECKPOINT.exists():
        time.sleep(0.001)
    return process


def resumed():
    assert main([*COMMAND[3:], "--resume", "-q"]) == 0
    assert sorted(os.listdir()) == ["job.toml", "out.json"]
    return gw.load("out.json")


@pytest.mark.parametrize("count", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_sigkill_at_random_moments(wanted, count):
    with started() as process:
        start = time.monotonic()
        while process.poll() is None and CHECKPOINT.exists():
            time.sleep(0.001)
        span = time.monotonic() - start
    random, kills = np.random.default_rng(0), 0
    while kills < count:
        with started() as process:
            time.sleep(random.uniform(0, span))
            process.kill()
        # The earlier result is whole, whatever the moment.
        assert_same(gw.load("out.json"), wanted)
        if not CHECKPOINT.exists():
            span *= 0.8  # it had finished
            continue
        assert process.returncode == -signal.SIGKILL
        kills, found = kills + 1, resumed()
        assert "continued" in found.meta["notes"][0]
        assert_same(found, wanted)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_says_how_to_continue(wanted, number, status):
    with started() as process:
        process.send_signal(number)
        assert "saved in out.json.checkpoint. Continue it with --resume." in process.communicate()[1]
    assert process.returncode == status
    assert_same(resumed(), wanted)
