"""A journal's entries in an archive, with digests of the job that they belong to."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.results.formats import archive
from gpuicwf.version import __version__

FORMAT_VERSION = 2
_FIX = "Delete it, or name another checkpoint."
# So many arrays in one list are written as one, since a run may report at thousands of times.
_MANY = 32


@dataclass(eq=False)
class Leaf:
    """An array is held and not copied, so whatever is saved must be replaced and never changed in place."""

    array: Array
    on_host: bool = False
    on_device: Array = None


@dataclass(frozen=True)
class Form:
    """An object, by the name that the format gives to its kind."""

    name: str
    fields: dict[str, Any]


def write(path: Path, job: Mapping[str, str], entries: Mapping[str, Any], backend: Backend) -> None:
    arrays: dict[int, tuple[str, Array]] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, Leaf):
            name, _ = arrays.setdefault(id(value.array), (f"array_{len(arrays)}", value.array))
            return {"array": name, "on_host": value.on_host}
        if isinstance(value, Form):
            return {"form": value.name, "fields": {key: encoded(item) for key, item in value.fields.items()}}
        if isinstance(value, np.generic):
            return {"scalar": encoded(value.item()), "type": value.dtype.name}
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, dict):
            return {"dict": [[encoded(key), encoded(item)] for key, item in value.items()]}
        if isinstance(value, list) and _are_rows(value):
            joined = (np if isinstance(value[0].array, np.ndarray) else backend.xp).concatenate(
                [leaf.array for leaf in value]
            )
            return {
                "rows": encoded(Leaf(joined, value[0].on_host)),
                "counts": [len(leaf.array) for leaf in value],
            }
        return {type(value).__name__: list(map(encoded, value))} if isinstance(value, list | tuple) else value

    record = {
        "format": "gpuicwf checkpoint",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "job": job,
    }
    text = json.dumps(record | {"entries": {key: encoded(entry) for key, entry in entries.items()}})
    archive.write(
        path, text, ((n, a if isinstance(a, np.ndarray) else backend.to_host(a)) for n, a in arrays.values())
    )


def read_record(path: Path) -> tuple[int, str | None, dict[str, str]]:
    """The format's version, the release that wrote it if that is recorded, and the job's digests."""
    with archive.opened(path, "checkpoint", FORMAT_VERSION, _FIX) as file:
        return int(file.record["format_version"]), file.record.get("written_by"), dict(file.record["job"])


def read_entries(path: Path, migrate: Callable[[dict[str, Any]], dict[str, Any]] = dict) -> dict[str, Any]:
    with archive.opened(path, "checkpoint", FORMAT_VERSION, _FIX) as file:
        leaf = cache(lambda array, on_host: Leaf(file[array], on_host))

        def decoded(node: Any) -> Any:
            if not isinstance(node, dict):
                return node
            match next(iter(node.items())):
                case "array", _:
                    return leaf(**node)
                case "rows", joined:
                    parts = np.split(leaf(**joined).array, np.cumsum(node["counts"])[:-1])
                    return [Leaf(part, joined["on_host"]) for part in parts]
                case "list" | "tuple" as tag, items:
                    return (list if tag == "list" else tuple)(map(decoded, items))
                case "dict", items:
                    return {decoded(key): decoded(item) for key, item in items}
                case "scalar", number:
                    return np.dtype(node["type"]).type(decoded(number))
                case "complex", parts:
                    return complex(*parts)
                # Version 1 has the last two tags.
                case "form" | "class" | "given", name:
                    return Form(name, {key: decoded(item) for key, item in node.get("fields", {}).items()})
            raise ValueError("it has an entry of no known kind")

        return migrate({key: decoded(entry) for key, entry in file.record["entries"].items()})


def _are_rows(items: list[Any]) -> bool:
    if len(items) < _MANY or not all(isinstance(item, Leaf) and item.array.ndim for item in items):
        return False
    return (
        len({(type(item.array), item.array.dtype, item.array.shape[1:], item.on_host) for item in items}) == 1
    )
