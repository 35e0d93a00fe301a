"""A signal ends a run in the middle of a long call into LAPACK or BLAS, with the checkpoint saved."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import gpuicwf as gw
from gpuicwf.jobs import run_job

JOB = """
particles = {x = {grid = [-7, 7, 32]}, R = {grid = [0, 1, 2]}}
hamiltonian = {potential = "x**2/2 + R"}
task = {kind = "surfaces", clamp = "R", positions = [0, 1, 2]}
method = {kind = "exact"}
"""
# Before its second position the run makes a call that takes a minute or so.
SCRIPT = """
import sys, time
import numpy as np
import gpuicwf as gw
from gpuicwf.jobs import run_job
from gpuicwf.cli import main
from gpuicwf.context import Context

def within(context, name, usual=Context.within):
    if name == "position 2 of 2":
        matrix = np.random.default_rng(0).random((3500, 7000)).view(complex)
        time.sleep(0.3)
        context.journal.safe_point()
        print("calling", flush=True)
        {call}
    return usual(context, name)

Context.within = within
{run}
"""
OURS, NUMPY_S = "context.backend.eigh(matrix)", "np.linalg.eigh(matrix)"
COMMAND = "sys.exit(main(['run', 'job.toml', '--checkpoint', 'saved']))"
LIBRARY = "run_job('job.toml', checkpoint='saved')"
CAUGHT = f"try: {LIBRARY}\nexcept KeyboardInterrupt: sys.exit(7)"


@pytest.mark.parametrize(
    ("call", "run", "number", "status", "message"),
    [
        (OURS, COMMAND, signal.SIGTERM, 143, "error: Terminated. The run is saved"),
        (NUMPY_S, COMMAND, signal.SIGTERM, 143, "error: Terminated. The run is saved"),
        (NUMPY_S, COMMAND, signal.SIGINT, 130, "error: Interrupted. The run is saved"),
        (NUMPY_S, LIBRARY, signal.SIGTERM, 143, ""),
        (OURS, CAUGHT, signal.SIGINT, 7, ""),
    ],
    ids=range(5),
)
def test_a_signal_does_not_wait_for_a_diagonalisation(tmp_path, call, run, number, status, message):
    (tmp_path / "job.toml").write_text(JOB)
    environment = os.environ | {"PYTHONPATH": str(Path(gw.__file__).parents[1]), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(call=call, run=run)],
        cwd=tmp_path,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        # A shell starts a background job with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "calling\n", process.stderr.read()
            time.sleep(0.5)
            process.send_signal(number)
            errors = process.communicate(timeout=15)[1]
        finally:
            process.kill()
    assert (process.returncode, errors[: len(message) or None]) == (status, message)
    result = run_job(tmp_path / "job.toml", checkpoint=tmp_path / "saved", resume=True)
    assert result.energy[:, 0] == pytest.approx([0.5, 1.5])
    assert "was continued" in result.meta["notes"][0]


def test_a_signal_to_a_forked_child_leaves_its_parent_running():
    script = """
import os, signal, time
from gpuicwf.stopping import terminable
with terminable():
    if not (child := os.fork()):
        time.sleep(30)
    time.sleep(0.3)
    os.kill(child, signal.SIGTERM)
    time.sleep(1.5)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(gw.__file__).parents[1], timeout=60
    )
    assert int(printed) == -signal.SIGTERM
