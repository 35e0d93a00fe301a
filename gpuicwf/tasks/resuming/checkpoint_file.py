"""A journal's entries in an archive, with digests of the job that they belong to."""

import json
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.checkpoints import Leaf
from gpuicwf.results.formats import archive

FORMAT_VERSION = 1
_FIX = "Delete it, or name another checkpoint."


def write(
    path: Path, job: Mapping[str, str], entries: Mapping[str, Any], to_host: Callable[[Array], np.ndarray]
) -> None:
    arrays: dict[int, tuple[str, Array]] = {}

    def named(leaf: Leaf) -> dict[str, Any]:
        name, _ = arrays.setdefault(id(leaf.array), (f"array_{len(arrays)}", leaf.array))
        return {"array": name, "on_host": leaf.on_host}

    record = {"format": "gpuicwf checkpoint", "format_version": FORMAT_VERSION, "job": job}
    text = json.dumps(record | {"entries": entries}, default=named)
    archive.write(
        path, text, ((n, a if isinstance(a, np.ndarray) else to_host(a)) for n, a in arrays.values())
    )


def read_job(path: Path) -> dict[str, str]:
    with archive.opened(path, "checkpoint", FORMAT_VERSION, _FIX) as file:
        return dict(file.record["job"])


def read_entries(path: Path) -> dict[str, Any]:
    with archive.opened(path, "checkpoint", FORMAT_VERSION, _FIX) as file:
        leaf = cache(lambda array, on_host: Leaf(file[array], on_host))

        def filled(node: Any) -> Any:
            if isinstance(node, dict):
                is_leaf = node.keys() == {"array", "on_host"}
                return leaf(**node) if is_leaf else {key: filled(item) for key, item in node.items()}
            return [filled(item) for item in node] if isinstance(node, list) else node

        return filled(dict(file.record["entries"]))
