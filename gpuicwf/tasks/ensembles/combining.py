"""Combining members: statistics over the repeats, arrays stacked over a scan, and one merged record."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import require_memory
from gpuicwf.errors import InputError
from gpuicwf.results.dataset import ESTIMATES, MEMBERS, STD, is_coordinate
from gpuicwf.results.result import Result
from gpuicwf.results.units import scanned_unit
from gpuicwf.tasks.ensembles.plan import Scanned

_OWN = ("method", "seed", "basis_size", "rank", "grids", *ESTIMATES, "missed_tolerance")
_NUMBER = re.compile(r"(?<![\w.])\d[\d.e+-]*")


class Statistics:
    """Mean and standard deviation by Welford's sums. Adding members in order makes them reproducible."""

    def __init__(self, with_spread: bool, with_members: bool) -> None:
        self._with_spread, self._with_members = with_spread, with_members
        self._count = 0
        self._means: dict[str, np.ndarray] = {}
        self._squares: dict[str, np.ndarray] = {}
        self._kept: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, member: Result) -> None:
        if not self._count:
            self._first = member
        if any(member[name].shape != self._first[name].shape for name in member):
            raise InputError(
                "The repeats chose different grids, so they have no mean. Give the grids' counts."
            )
        self._count += 1
        for name in member:
            if is_coordinate(member, name):
                continue
            values, pooled = member[name], "sample" in member.dimensions[name]
            if pooled or self._with_members:
                self._kept[name].append(values)
            if not pooled:
                change = values - self._means.get(name, 0.0)
                self._means[name] = self._means.get(name, 0.0) + change / self._count
                gain = np.abs(change) ** 2 * ((self._count - 1) / self._count)
                self._squares[name] = self._squares.get(name, 0.0) + gain

    def result(self) -> Result:
        first = self._first
        data, dimensions, units = dict(first), dict(first.dimensions), dict(first.units)

        def add(name: str, suffix: str, values: np.ndarray, *leading: str) -> None:
            if name + suffix in data:
                raise InputError(
                    f"Two arrays would be named {name + suffix}. Rename an observable or particle."
                )
            data[name + suffix], units[name + suffix] = values, units[name]
            dimensions[name + suffix] = (*leading, *dimensions[name])

        for name in first:
            if name in self._means:
                data[name] = self._means[name]
                if self._with_spread:
                    add(name, STD, np.sqrt(self._squares[name] / self._count))
                if self._with_members:
                    add(name, MEMBERS, np.stack(self._kept[name]), "member")
            elif name in self._kept:
                # Trajectories of different members are unrelated, so a mean of them would mean nothing.
                data[name] = np.concatenate(self._kept[name], axis=dimensions[name].index("sample"))
        return Result(data, dimensions, {}, units=units)


def joined(results: Sequence[Result], axes: Sequence[Scanned], meta: dict[str, Any]) -> Result:
    """One result with the scan's dimensions first. NaN fills the gaps where points differ in their axes."""
    dimensions = {name: result.dimensions[name] for result in results for name in result}
    units = {name: result.units[name] for result in results for name in result}
    if not axes:
        return Result(dict(results[0]), dimensions, meta, units=units)
    outer = dimension_names(axes, {"meta", *dimensions}.union(*dimensions.values()))
    coordinates = {name: _union(results, name) for name in dimensions if dimensions[name] == (name,)}
    data, labels = {}, {}
    for name, axis in zip(outer, axes, strict=True):
        if (values := axis.coordinate()) is None:
            labels[name] = list(axis.labels)
        else:
            data[name], units[name] = values, scanned_unit(axis.key, axis.values)
    for name, own in dimensions.items():
        if name in coordinates:
            data[name] = coordinates[name]
            continue
        stack = _stacked(results, name, own, coordinates)
        data[name] = stack.reshape(*(len(axis.values) for axis in axes), *stack.shape[1:])
        dimensions[name] = (*outer, *own)
    dimensions |= {name: (name,) for name in outer}
    return Result(data, dimensions, meta | {"scan": outer, "labels": labels}, units=units)


def dimension_names(axes: Sequence[Scanned], taken: set[str]) -> list[str]:
    """A name for each axis: the last part of its key, or the whole key where that is ambiguous."""
    shorts, names = [axis.key.rpartition(".")[2] for axis in axes], []
    for axis, short in zip(axes, shorts, strict=True):
        name = axis.key.replace(".", "_") if short in taken or Counter(shorts)[short] > 1 else short
        while name in taken or name in names:
            name += "_"
        names.append(name)
    return names


def _union(results: Sequence[Result], name: str) -> np.ndarray:
    every = [result[name] for result in results if name in result]
    same = all(np.array_equal(own, every[0]) for own in every)
    return every[0] if same else np.unique(np.concatenate(every))


def _stacked(
    results: Sequence[Result], name: str, axes: Sequence[str], coordinates: dict[str, np.ndarray]
) -> np.ndarray:
    """One array of all results, [results, *axes], on the merged coordinates."""
    present = [result[name] for result in results if name in result]
    shape = [
        len(coordinates[axis]) if axis in coordinates else max(values.shape[k] for values in present)
        for k, axis in enumerate(axes)
    ]
    needed, fix = 16.0 * len(results) * math.prod(shape), "Give all points the same times and grids."
    require_memory(needed, free_host_bytes(), f"Joining {name} over the scan", fix)
    stack = np.full((len(results), *shape), np.nan, dtype=np.result_type(float, *{v.dtype for v in present}))
    for row, result in zip(stack, results, strict=True):
        if name in result:
            places = [
                np.searchsorted(coordinates[axis], result[axis])
                if axis in coordinates and not np.array_equal(coordinates[axis], result[axis])
                else np.arange(size)
                for axis, size in zip(axes, result[name].shape, strict=True)
            ]
            row[np.ix_(*places)] = result[name]
    return stack


class MergedRecord:
    """The `meta` of an ensemble: the members' largest sizes and errors, and their summed times."""

    def __init__(self) -> None:
        self._meta: dict[str, Any] = {}
        self._members: list[dict[str, Any]] = []
        self._estimates: dict[str, dict[str, float]] = {key: {} for key in ESTIMATES}
        self._seconds: Counter[str] = Counter()
        self._notes: dict[str, None] = {}
        # A warning that differs only in its figures is quoted once, with the first member that had it.
        self._warnings: dict[tuple[str, str], tuple[str, str]] = {}
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, meta: Mapping[str, Any], point: Mapping[str, str], where: str, saved: bool) -> None:
        # A member that an earlier release saved names its method only in its job.
        meta = {"method": meta["job"]["method"]["kind"], **meta}
        for key, value in meta.items():
            known = self._meta.get(key)
            if known is None or (isinstance(value, int | float) and value > known):
                self._meta[key] = value
        own = {key: meta[key] for key in _OWN if meta.get(key) is not None}
        self._members.append({"point": dict(point), **own, **meta["ran_on"], "reused": saved})
        for key, largest in self._estimates.items():
            for name, error in (meta.get(key) or {}).items():
                if error is not None:
                    largest[name] = max(error, largest.get(name, 0.0))
        self._seconds.update({stage: time for stage, time in meta["seconds"].items() if stage != "total"})
        self._notes |= dict.fromkeys(meta["notes"])
        if "grid_error" not in meta:
            self._notes[
                "Some members are from an earlier release, without a grid error or integrated steps."
            ] = None
        by_kind = {(_NUMBER.sub("", text), point.get("method", "")): text for text in meta["warnings"]}
        for kind, text in by_kind.items():
            self._warnings.setdefault(kind, (text, where))
            self._counts[kind] += 1

    def merged(self, seed: int | None, repeats: int, seconds: float) -> dict[str, Any]:
        count = len(self._members)
        # A history belongs to one run.
        meta = {k: v for k, v in self._meta.items() if k != "ran_on" and (k != "history" or count == 1)}
        method = meta["job"]["method"] | ({} if seed is None else {"seed": seed})
        warnings = [
            text + f" (In {self._counts[kind]} of {count} members, first with {where}.)" * (count > 1)
            for kind, (text, where) in self._warnings.items()
        ]
        return meta | {
            "job": meta["job"] | {"method": method | ({"repeats": repeats} if repeats > 1 else {})},
            "method": "+".join(sorted({member["method"] for member in self._members})),
            "seed": seed,
            "repeats": repeats,
            "backend": "+".join(sorted({member["backend"] for member in self._members})),
            **{key: largest or None for key, largest in self._estimates.items()},
            "warnings": warnings,
            "notes": list(self._notes),
            "seconds": {**self._seconds, "total": seconds},
            "members": self._members,
        }
