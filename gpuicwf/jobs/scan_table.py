"""[scan] to scanned axes, and a point of them to the job at that point."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import count, quantity
from gpuicwf.jobs.keys import check_keys, table
from gpuicwf.jobs.overrides import with_overrides
from gpuicwf.jobs.typing_slips import folded_key
from gpuicwf.tasks.ensembles.plan import MOST_MEMBERS, Scanned

_RANGE = ("first", "last", "count")
_TABLES = ("parameters", "particles", "hamiltonian", "task", "method")
_FIXED = ("task.kind", "method.repeats")


def read_scan(tables: Mapping[str, Any]) -> list[Scanned]:
    axes: list[Scanned] = []
    for written, given in _entries(table(tables, "scan")):
        key = _full_key(written, table(tables, "parameters"))
        if any(axis.key == key for axis in axes):
            raise InputError(f"[scan] has {key} twice. Give it once.")
        axes.append(Scanned.of(key, _spaced(key, given) if isinstance(given, dict) else given))
    return axes


def at_point(tables: dict[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """Each value is set as `--set` would set it."""
    rest = {name: content for name, content in tables.items() if name != "scan"}
    return with_overrides(rest, [f"{key}={_as_toml(value)}" for key, value in point.items()])


def _entries(given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key as nested tables."""
    for key, value in given.items():
        if isinstance(value, dict) and not {"first", "last"} & set(map(str.lower, value)):
            yield from _entries(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _full_key(written: str, parameters: Mapping[str, Any]) -> str:
    if written in parameters:
        return f"parameters.{written}"
    path: tuple[str, ...] = ()
    for part in written.split("."):
        path += (folded_key(part, path),)
    key = ".".join(path)
    if len(path) < 2 or path[0] not in _TABLES:
        raise InputError(
            f"Cannot scan {written}: it is neither in [parameters] nor a key of {', '.join(_TABLES[1:])}. "
            "Write the table before it, as in method.samples."
        )
    if key in _FIXED:
        raise InputError(f"Cannot scan {key}, which all points share. Run a job for each value.")
    return key


def _spaced(key: str, given: Mapping[str, Any]) -> list[Any]:
    where, given = f"scan.{key}", {name.lower(): value for name, value in given.items()}
    check_keys(given, where, _RANGE, _RANGE)
    size = checks.whole(count(given["count"], {}, f"{where}.count"), f"{where}.count", least=2)
    if size > MOST_MEMBERS:
        raise InputError(f"{where} has {size} values. Use at most {MOST_MEMBERS}.")
    ends = [given["first"], given["last"]]
    first, last = (quantity(end, {}, where, "any") for end in ends)
    # So that 0.3 is among the values, and not 0.30000000000000004.
    values = [float(f"{value:.15g}") for value in np.linspace(first, last, size)]
    values = [int(value) for value in values] if all(value.is_integer() for value in values) else values
    # The ends stay as written, so that their units are checked against the key.
    return [ends[0], *values[1:-1], ends[1]]


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_as_toml(key)} = {_as_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
