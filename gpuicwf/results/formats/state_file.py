"""Wavefunctions in an archive, with the grids and groups that they live on."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf.backend import Backend
from gpuicwf.errors import InputError
from gpuicwf.results.formats import archive
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import KEYS
from gpuicwf.system.system import System

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Captured:
    """What a state file holds, in memory and on the host."""

    record: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]


def write(path: Path, system: System, states: Mapping[int, States], usual: int) -> None:
    """`usual` is the index that is meant when none is given."""
    text, arrays = _content(system, states, usual)
    archive.write(path, text, arrays)


def capture(system: System, state: States) -> Captured:
    text, arrays = _content(system, {0: state}, 0)
    return Captured(json.loads(text), dict(arrays))


def _content(
    system: System, states: Mapping[int, States], usual: int
) -> tuple[str, Iterator[tuple[str, np.ndarray]]]:
    arrays: dict[int, tuple[str, Any]] = {}

    def named(array: Any) -> str:
        # States that share their products name the same arrays.
        return arrays.setdefault(id(array), (f"array_{len(arrays)}", array))[0]

    record = {"format": "gpuicwf state file", "format_version": FORMAT_VERSION, "usual": usual}
    record |= {"grids": _grids(system), "groups": _groups(system)}
    text = json.dumps(record | {"states": {index: state.record(named) for index, state in states.items()}})
    to_host = states[usual].backend.to_host
    return text, ((name, to_host(array)) for name, array in arrays.values())


def read(source: Path | Captured, system: System, index: int | None) -> States:
    """On the host, with the particles in the system's order."""
    path = source if isinstance(source, Path) else "initial"
    with _opened(source) as file:
        record, host = file.record, Backend()
        _check_same(path, record, system)
        key = str(record["usual"] if index is None else index)
        if key not in record["states"]:
            first, *others = record["states"]
            held = f"the states {first} to {others[-1]}" if others else f"only state {first}"
            raise InputError(f"{path} holds {held}, so no state {key}. They count from 0.")
        entry, sizes = record["states"][key], {name: p.grid.size for name, p in system.particles.items()}
        if "amplitudes" in entry:
            order = list(record["grids"])
            table = file[entry["amplitudes"]].reshape([sizes[name] for name in order])
            return GridStates(host, sizes, table.transpose([order.index(i) for i in sizes]).reshape(1, -1))
        if "tensors" in entry:
            from gpuicwf.states.tree.states import TreeStates

            return TreeStates.of_record(entry, file, sizes)
        column = file[entry["coefficients"]].reshape(-1, 1)
        slices = {name: file[entry["slices"][name]].reshape(len(column), -1) for name in sizes}
        bases = {i: file[entry["bases"][i]].reshape(slices[i].shape[1], size) for i, size in sizes.items()}
        groups = system.groups if entry["exchanged"] else ()
        return ProductStates(Products(host, bases, slices, groups), column)


def shapes(source: Path | Captured) -> dict[str, list[int]]:
    """The counts of each particle's axes."""
    with _opened(source) as file:
        return {
            name: [int(axis["count" if isinstance(axis, dict) else -1]) for axis in grid]
            for name, grid in file.record["grids"].items()
        }


def _opened(source: Path | Captured) -> Any:
    if isinstance(source, Captured):
        return contextlib.nullcontext(source)
    return archive.opened(source, "state file", FORMAT_VERSION, "Write one with --states or save_states.")


def _grids(system: System) -> dict[str, list[Any]]:
    return {i: p.grid.describe() for i, p in system.particles.items()}


def _groups(system: System) -> list[str]:
    return sorted(f"{KEYS[group.sign]} in {', '.join(sorted(group.names))}" for group in system.groups)


def _check_same(path: Path | str, record: Mapping[str, Any], system: System) -> None:
    there, here = record["grids"], _grids(system)
    if there.keys() != here.keys():
        raise InputError(
            f"The state in {path} has the particles {', '.join(there)}, and this system has "
            f"{', '.join(here)}. Give both jobs the same particles."
        )
    for name, grid in here.items():
        spacing = min(axis.spacing for axis in system.particles[name].grid.axes)
        if not _same(there[name], grid, min(1e-11 * spacing, 0.5)):
            raise InputError(
                f"The state in {path} has the grid {there[name]} for {name}, and this system has {grid}. "
                "Give both jobs the same grids."
            )
    if record["groups"] != _groups(system):
        theirs, ours = (" and ".join(g) or "without symmetry" for g in (record["groups"], _groups(system)))
        raise InputError(
            f"The state in {path} is {theirs}, and this system is {ours}. "
            "Give both jobs the same groups of identical particles."
        )


def _same(first: Any, second: Any, slack: float) -> bool:
    """Of two descriptions of grids, but for the rounding of their numbers, or `slack` near zero."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key], slack) for key in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(
            _same(a, b, slack) for a, b in zip(first, second, strict=True)
        )
    numbers = all(isinstance(value, int | float) for value in (first, second))
    return math.isclose(first, second, rel_tol=1e-12, abs_tol=slack) if numbers else first == second
