"""One job in a process of its own, as a user would run it."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import gpuicwf as gw
from gpuicwf.jobs import write_example

# A child's peak counts what its parent held at the fork, so its parent is this small one.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)[2]
print(time.perf_counter() - start, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    result: gw.Result


def run_example(name: str, settings: Sequence[str] = (), wrapper: Sequence[str] = ()) -> Measured:
    """Wall time from start to exit, imports included, and the peak resident memory."""
    with tempfile.TemporaryDirectory() as folder:
        job, output = Path(folder, "job.toml"), Path(folder, "result.json")
        write_example(name, job)
        command = [*wrapper, sys.executable, "-m", "gpuicwf", "run", str(job), "-o", str(output), "--quiet"]
        command += ["--backend", "numpy", *(word for setting in settings for word in ("--set", setting))]
        seconds, kibibytes = map(
            float, subprocess.check_output([sys.executable, "-c", _LAUNCHER, *command]).split()
        )
        if not output.exists():
            raise SystemExit(f"{name} failed.")
        return Measured(seconds, kibibytes * 1024 / 1e6, gw.load(output))


def blas_share(name: str, settings: Sequence[str] = ()) -> float:
    """The share of the main thread's samples that fall inside BLAS or LAPACK, in a run under py-spy."""
    profiler = shutil.which("py-spy", path=str(Path(sys.executable).parent)) or shutil.which("py-spy")
    if profiler is None:
        raise SystemExit("--profile needs py-spy: pip install py-spy")
    with tempfile.TemporaryDirectory() as folder:
        samples = Path(folder, "samples.txt")
        options = [
            "record",
            "--native",
            "--idle",
            "--rate",
            "25",
            "--format",
            "raw",
            "-o",
            str(samples),
            "--",
        ]
        run_example(name, settings, [profiler, *options])
        stacks = [line.rpartition(" ") for line in samples.read_text().splitlines()]
    inside = sum(int(count) for stack, _, count in stacks if "openblas" in stack or "libmkl" in stack)
    return inside / sum(int(count) for _, _, count in stacks)
