"""Conversion of a result from atomic units to others."""

import copy
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from gpuicwf.analysis.transitions import MATRIX
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula.units import DIMENSIONS, SPEED_OF_LIGHT, Unit, dimension_name, read_unit, same
from gpuicwf.results.dataset import ERROR, ESTIMATES, MEMBERS, STD, Dataset, is_coordinate, quantities
from gpuicwf.results.units import HALF, PER, PURE, TIME, UNSTATED, length_to_the

_GENERAL = ("energy", "time", "length", "area")


class Units:
    """A choice of units: "eV" for all arrays of that dimension, "dipole=debye" for one array."""

    def __init__(self, entries: Iterable[Any]) -> None:
        self._general: dict[str, str] = {}
        self._named: dict[str, str] = {}
        for entry in entries:
            if not isinstance(entry, str):
                raise InputError(f'A unit is text such as "eV" or "dipole=debye", not {shown(entry)}.')
            for part in entry.split(","):
                name, _, text = (piece.strip() for piece in part.rpartition("="))
                self._add(name, read_unit(text))

    def _add(self, name: str, unit: Unit) -> None:
        measures = dimension_name(unit.dimension)
        # With e = 1 a debye is a length, but no grid is wanted in it.
        if not name and (measures not in _GENERAL or unit.text.lower() == "debye"):
            raise InputError(f"Say which array is wanted in {unit.text}, as in NAME={unit.text}.")
        chosen, key = (self._named, name) if name else (self._general, measures)
        if chosen.setdefault(key, unit.text) != unit.text:
            raise InputError(f"Both {chosen[key]} and {unit.text} are asked for {key}. Keep one.")

    def chosen(self, present: Mapping[str, str], observables: Collection[str]) -> dict[str, str]:
        """The new unit of each array that changes. The dimension of an observable is not checked."""
        for name, text in self._named.items():
            if name not in present:
                raise unknown("array to convert:", name, present)
            if name in observables or present[name] == UNSTATED:
                continue
            wanted = DIMENSIONS["energy"] if name == "frequency" else _unit(present[name]).dimension
            if not _is_wavelength(name, text) and not same(read_unit(text).dimension, wanted):
                raise InputError(
                    f"{name} measures {dimension_name(wanted)}, and {text} measures "
                    f"{dimension_name(read_unit(text).dimension)}. Choose another unit."
                )
        general = {name: self._for(name, text) for name, text in present.items()}
        matrices = {i + MATRIX: text for i, text in self._named.items() if i in observables}
        followers = {i: text for i, text in matrices.items() if i in present and i not in observables}
        return {name: text for name, text in general.items() if text} | followers | self._named

    def _for(self, name: str, present: str) -> str | None:
        if present in (PURE, UNSTATED, "s") or present.lower() == "debye":
            return None
        if present.startswith(PER):
            return PER + self._general["energy"] if "energy" in self._general else None
        energy, length = DIMENSIONS["energy"] if name == "frequency" else _unit(present).dimension
        if (measures := dimension_name((energy, length))) in self._general:
            return self._general[measures]
        base = self._general.get("length", "")
        return length_to_the(length, base) if base.isalpha() and not energy else None

    def applied(self, result: Dataset) -> Dataset:
        own = [*quantities(result), *(name for name in result if is_coordinate(result, name))]
        observables = (result.meta.get("job") or {}).get("observe") or ()
        chosen = self.chosen({name: result.units[name] for name in own}, observables)
        data, units, meta = dict(result), dict(result.units), copy.deepcopy(result.meta)
        estimates = [own.get(key) or {} for own in (meta, *meta.get("members", ())) for key in ESTIMATES]
        for name, new in chosen.items():
            added = [name + suffix for suffix in (STD, MEMBERS, ERROR) if name + suffix not in own]
            for each in (each for each in (name, *added) if each in data):
                data[each], units[each] = _converted(name, data[each], result.units[name], new), new
            for estimate in (estimate for estimate in estimates if estimate.get(name) is not None):
                estimate[name] = float(_converted(name, estimate[name], result.units[name], new))
        return Dataset(data, result.dimensions, meta, units)


def _unit(text: str) -> Unit:
    if text in (PURE, UNSTATED, TIME):
        return Unit(text, 1.0, DIMENSIONS["time"] if text == TIME else (0, 0))
    if text.endswith(HALF):
        base, _, twice = text.removesuffix(HALF).partition("^")
        return Unit(text, read_unit(base).size ** (int(twice) / 2), (0, int(twice) / 2))
    if text.startswith(PER):
        _, size, (energy, length) = _unit(text.removeprefix(PER))
        return Unit(text, 1 / size, (-energy, -length))
    return read_unit(text)


def _is_wavelength(name: str, text: str) -> bool:
    return name == "frequency" and same(_unit(text).dimension, DIMENSIONS["length"])


def _converted(name: str, values: Any, old: str, new: str) -> Any:
    values = np.asarray(values) * _unit(old).size
    if _is_wavelength(name, old) != _is_wavelength(name, new):
        with np.errstate(divide="ignore"):
            values = 2 * math.pi * SPEED_OF_LIGHT / values
    return values / _unit(new).size
