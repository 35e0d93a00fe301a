"""Changes to a job, each written as `section.key=value`."""

import copy
import datetime
import tomllib
from collections.abc import Iterable
from typing import Any

from gpuicwf.errors import InputError, unknown
from gpuicwf.formula.text import Sourced
from gpuicwf.formula.tokens import names_in
from gpuicwf.jobs.keys import leaves, table
from gpuicwf.jobs.typing_slips import DEEPEST, folded, folded_key, standard_toml


def with_overrides(tables: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """A changed copy. A value is read as TOML if it is TOML, and otherwise as text."""
    changed = copy.deepcopy(tables)
    for override in [overrides] if isinstance(overrides, str) else overrides:
        _apply(changed, override)
    _reject_idle_parameters(tables, changed)
    _anchor_paths(tables, changed)
    return changed


def _anchor_paths(original: dict[str, Any], changed: dict[str, Any]) -> None:
    """A path that is set or scanned starts from the job's folder, as one in the file does."""
    source = next((text.source for _, text in leaves(original) if isinstance(text, Sourced)), None)
    for entry in table(changed, "parameters").values():
        if source and isinstance(entry, dict) and type(entry.get("file")) is str:
            entry["file"] = Sourced.of(entry["file"], source, 0)


def _apply(tables: dict[str, Any], override: str) -> None:
    path, _, text = (part.strip() for part in str(override).partition("="))
    keys: tuple[str, ...] = ()
    for part in path.split(".", DEEPEST):
        keys += (folded_key(part.strip(), keys),)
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


def _reject_idle_parameters(original: dict[str, Any], changed: dict[str, Any]) -> None:
    """A misspelt parameter would otherwise be added, and the job would run unchanged."""
    known = table(original, "parameters")
    texts = [value for where, value in leaves(changed) if isinstance(value, str) and where != "title"]
    used = {name for text in texts for name in names_in(text)}
    for name in table(changed, "parameters"):
        if name not in known and name not in used:
            raise unknown("parameter, which no formula of the job uses:", name, known)
