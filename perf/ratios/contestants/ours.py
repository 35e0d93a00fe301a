"""gpuicwf on an example job, from reading the file to the result."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from gpuicwf.jobs import Job, load_job, write_example
from perf.ratios.timing import Values


def example_job(example: str, settings: Sequence[str] = ()) -> Job:
    with tempfile.TemporaryDirectory() as folder:
        return load_job(write_example(example, Path(folder, "job.toml")), settings)


def run(example: str, settings: Sequence[str]) -> Values:
    result = example_job(example, settings).run(backend="numpy")
    return {name: result[name] for name in result} | {"rank": result.meta.get("rank")}
