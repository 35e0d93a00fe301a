"""The example jobs, with changed settings, each computed once."""

import hashlib
import json
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import gpuicwf as gw
from gpuicwf.jobs import Job, load_job, write_example

Choice = TypeVar("Choice")

# The paper averages over ten sets of samples where it gives a number.
PAPER_REPEATS = 10


def method(kind: str, **settings: Any) -> str:
    """The setting that replaces a job's whole [method]."""
    listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in {"kind": kind, **settings}.items())
    return f"method={{{listed}}}"


def static(samples: int, levels: int, repeats: int = 1) -> str:
    """The paper's basis, in which all particles of a product are in the same level."""
    return method("static", samples=samples, levels=levels, products="paper", repeats=repeats, estimate=False)


def dynamic(samples: int, repeats: int = 1, **settings: Any) -> str:
    """The paper's equations, in which a trajectory follows its own slices."""
    return method(
        "dynamic", samples=samples, velocities="slices", repeats=repeats, estimate=False, **settings
    )


@dataclass
class Runs:
    size: str
    cache: Path
    backend: str = "auto"
    # The CPU time of each run used so far, also of those that were read from the cache.
    seconds: dict[str, float] = field(default_factory=dict)

    def pick(self, quick: Choice, paper: Choice) -> Choice:
        return quick if self.size == "quick" else paper

    def job(self, example: str, settings: Sequence[str]) -> Job:
        with tempfile.TemporaryDirectory() as folder:
            return load_job(write_example(example, Path(folder) / "job.toml"), settings)

    def __call__(self, example: str, *settings: str) -> gw.Result:
        job = self.job(example, settings)
        identity = json.dumps([gw.__version__, job.tables], sort_keys=True)
        path = self.cache / f"{example}-{hashlib.sha256(identity.encode()).hexdigest()[:12]}.json"
        if not (cached := path.exists()):
            self._compute(job, path)
        result = gw.load(path)
        if path.name in self.seconds:
            return result
        self.seconds[path.name] = seconds = result.meta["cpu_seconds"]
        print(f"  {seconds:6.1f} s{' (cached)' * cached}  {example} {' '.join(settings)}", flush=True)
        for warning in result.meta["warnings"]:
            print(f"      warning: {warning}")
        return result

    def _compute(self, job: Job, path: Path) -> None:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=gw.AccuracyWarning):
            result = job.run(backend=self.backend)
        result.meta["cpu_seconds"] = time.process_time() - start
        self.cache.mkdir(parents=True, exist_ok=True)
        # Renamed once whole, so that an interrupted run leaves nothing to be mistaken for a result.
        result.save(partial := path.with_suffix(".partial.json"))
        partial.replace(path)
