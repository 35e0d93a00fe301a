"""Changes to a job: overrides written as `section.key=value`, and [scan], which sets them point by point."""

import copy
import datetime
import json
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, unknown
from gpuicwf.formula.quantities import count, is_length, literal
from gpuicwf.formula.text import Sourced
from gpuicwf.formula.tokens import names_in
from gpuicwf.jobs.reading import DEEPEST, check_keys, folded, folded_keys, leaves, standard_toml, table
from gpuicwf.tasks.ensembles.plan import MOST_MEMBERS, Scanned

_RANGE = ("first", "last", "count")
_TABLES = ("parameters", "particles", "hamiltonian", "task", "method")
_FIXED = ("task.kind", "method.repeats")


def with_overrides(tables: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """A copy of the tables with the overrides applied. A value that is not TOML is read as text."""
    changed = copy.deepcopy(tables)
    for override in [overrides] if isinstance(overrides, str) else overrides:
        _apply(changed, override)
    _reject_unused_parameters(tables, changed)
    _anchor_paths(tables, changed)
    return changed


def _anchor_paths(original: dict[str, Any], changed: dict[str, Any]) -> None:
    """Make a path that was set or scanned relative to the job's folder, like one in the file."""
    source = next((text.source for _, text in leaves(original) if isinstance(text, Sourced)), None)
    for entry in table(changed, "parameters").values():
        if source and isinstance(entry, dict) and type(entry.get("file")) is str:
            entry["file"] = Sourced.of(entry["file"], source, 0)


def _apply(tables: dict[str, Any], override: str) -> None:
    path, _, text = (part.strip() for part in str(override).partition("="))
    keys = folded_keys(part.strip() for part in path.split(".", DEEPEST))
    *parents, key = keys
    if not all([*keys, text]):
        raise InputError(f"The override {override!r} must be section.key=value, as in method.samples=128.")
    for depth, parent in enumerate(parents, 1):
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            whole = ".".join(parents[:depth])
            raise InputError(f"Cannot set {path}, since {whole} is not a table. Set {whole} as a whole.")
    tables[key] = folded(_value(text), keys)


def _value(text: str) -> Any:
    standard, _ = standard_toml(f"value = {text}", "The override")
    try:
        (value,) = tomllib.loads(standard).values()
    except ValueError:
        return text
    return text if isinstance(value, datetime.date | datetime.time) else value


def _reject_unused_parameters(original: dict[str, Any], changed: dict[str, Any]) -> None:
    """Refuse a new parameter that no formula uses: it is probably misspelt, and would change nothing."""
    known = table(original, "parameters")
    texts = [value for where, value in leaves(changed) if isinstance(value, str) and where != "title"]
    used = {name for text in texts for name in names_in(text)}
    for name in table(changed, "parameters"):
        if name not in known and name not in used:
            raise unknown("parameter, which no formula of the job uses:", name, known)


def read_scan(tables: Mapping[str, Any]) -> list[Scanned]:
    axes: list[Scanned] = []
    for written, given in _entries(table(tables, "scan")):
        key = _full_key(written, table(tables, "parameters"))
        if any(axis.key == key for axis in axes):
            raise InputError(f"[scan] has {key} twice. Give it once.")
        axes.append(Scanned.of(key, _spaced(key, given) if isinstance(given, dict) else given))
    return axes


def at_point(tables: dict[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """The job at one point of its scan, with each value set as `--set` would set it."""
    rest = {name: content for name, content in tables.items() if name != "scan"}
    return with_overrides(rest, [f"{key}={_as_toml(value)}" for key, value in point.items()])


def _entries(given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the scan's dotted keys, which TOML has read as nested tables, with their values."""
    for key, value in given.items():
        if isinstance(value, dict) and not {"first", "last"} & set(map(str.lower, value)):
            yield from _entries(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _full_key(written: str, parameters: Mapping[str, Any]) -> str:
    if written in parameters:
        return f"parameters.{written}"
    path = folded_keys(written.split("."))
    key = ".".join(path)
    if len(path) < 2 or path[0] not in _TABLES:
        raise InputError(
            f"Cannot scan {written}: it is neither in [parameters] nor a key of {', '.join(_TABLES[1:])}. "
            "Write the table before it, as in method.samples."
        )
    if key in _FIXED:
        raise InputError(f"Cannot scan {key}, which all points share. Run a job for each value.")
    return key


class _Length(float):
    """A scanned parameter's value that is set with its unit, so that a wavelength stays one."""


def _spaced(key: str, given: Mapping[str, Any]) -> list[Any]:
    where, given = f"scan.{key}", {name.lower(): value for name, value in given.items()}
    check_keys(given, where, _RANGE, _RANGE)
    size = checks.whole(count(given["count"], {}, f"{where}.count"), f"{where}.count", least=2)
    if size > MOST_MEMBERS:
        raise InputError(f"{where} has {size} values. Use at most {MOST_MEMBERS}.")
    ends = [given["first"], given["last"]]
    first, last = (literal(end, where) for end in ends)
    # So that 0.3 is among the values, and not 0.30000000000000004.
    values = [float(f"{value:.15g}") for value in np.linspace(first, last, size)]
    values = [int(value) for value in values] if all(value.is_integer() for value in values) else values
    inner: list[Any] = values[1:-1]
    if key.startswith("parameters.") and any(is_length(end, {}, where) for end in ends):
        inner = list(map(_Length, inner))
    # The ends stay as written, so that their units are checked against the key.
    return [ends[0], *inner, ends[1]]


def _as_toml(value: Any) -> str:
    if isinstance(value, _Length):
        return f'"{value} bohr"'
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_as_toml(key)} = {_as_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
