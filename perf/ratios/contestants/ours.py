"""gpuicwf on an example job, from reading the file to the result."""

import functools
import tempfile
from collections.abc import Sequence
from pathlib import Path

from gpuicwf.jobs import Job, load_job, write_example
from perf.ratios.timing import Values

_FOLDER = tempfile.TemporaryDirectory()


def example_job(example: str, settings: Sequence[str] = ()) -> Job:
    return load_job(_written(example), settings)


@functools.cache
def _written(example: str) -> Path:
    return write_example(example, Path(_FOLDER.name, f"{example}.toml"))


def run(example: str, settings: Sequence[str]) -> Values:
    result = example_job(example, settings).run(backend="numpy")
    return {name: result[name] for name in result} | {"rank": result.meta.get("rank")}
