"""Numbers, grids and parameters given as formulas with units, and conversion from atomic units."""

import math
import numbers
import os
import re
from collections.abc import Collection, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula.callables import NamedFunction, as_double
from gpuicwf.formula.dimensions import measure
from gpuicwf.formula.expression import Node
from gpuicwf.formula.families import SUMS
from gpuicwf.formula.functions import CONSTANTS, FUNCTIONS, INFINITE
from gpuicwf.formula.parser import Parameters, parse
from gpuicwf.formula.ranges import even_points, read_spans
from gpuicwf.formula.tables import read_table
from gpuicwf.formula.text import place_of, plain_signs, quoted
from gpuicwf.formula.tokens import LONGEST_NAME, names_in
from gpuicwf.formula.units import DIMENSIONS, PURE, dimension_name, read_unit, same
from gpuicwf.formula.wavelengths import find_wavelengths, frequency_of

MOST_PARAMETERS = 1000
MOST_TABLES = 100


def quantity(given: Any, parameters: Mapping[str, float], what: str, dimension: str | None = None) -> float:
    """A real number in atomic units. A unit must have `dimension`; "any" admits all, None none."""
    if not isinstance(given, str):
        return checks.real(given, what)
    return _value(parse(given, [], parameters, what, dimension), given, what)


def literal(given: Any, what: str) -> float:
    """A number with any unit, where the user's names are not at hand and so may hide the built-in ones."""
    if isinstance(given, str) and (hidden := {"c", "g", "J", "K"}.intersection(names_in(given, units=False))):
        raise InputError(f"{what} takes numbers with units, and no name such as {min(hidden)}.")
    return quantity(given, {}, what, "any")


def is_length(given: Any, parameters: Mapping[str, float], what: str) -> bool:
    """Whether this is a formula whose units show that it is a length."""
    if not isinstance(given, str):
        return False
    found = measure(parse(given, [], parameters, what), what)
    return found.stated and same(found.dimension or PURE, DIMENSIONS["length"])


def frequency(given: Any, parameters: Mapping[str, float], what: str) -> float:
    """An angular frequency in atomic units, from an energy or from the wavelength of light."""
    if is_length(given, parameters, what):
        return frequency_of(quantity(given, parameters, what, "length"), what)
    return quantity(given, parameters, what, "energy")


def count(given: Any, parameters: Mapping[str, float], what: str) -> Any:
    """A count, as an int if its formula ("2*L/dx + 1") is whole to rounding. The caller validates it."""
    if not isinstance(given, str):
        return given
    value = quantity(given, parameters, what)
    return round(value) if math.isclose(value, round(value), rel_tol=1e-12) else value


def grid_of(given: Any, parameters: Mapping[str, float], what: str) -> Any:
    """A grid's description, with numbers in place of its formulas."""
    is_list = checks.is_list(given) and len(given) > 0
    if is_list and all(checks.is_list(axis) or isinstance(axis, Mapping) for axis in given):
        return [_axis(axis, parameters, what) for axis in given]
    return _axis(given, parameters, what)


def _axis(given: Any, parameters: Mapping[str, float], what: str) -> Any:
    if isinstance(given, Mapping):
        return {key: _grid_key(key, value, parameters, f"{what}.{key}") for key, value in given.items()}
    if not checks.is_list(given) or len(given) not in (2, 3):
        hint = " Write decimals with a point." if checks.is_list(given) and len(given) > 3 else ""
        raise InputError(
            f"{what} must be [first, last, count], the same without the count, a table with a kind, or one "
            f"such for each axis, not {shown(given)}.{hint}"
        )
    ends = [quantity(end, parameters, what, "length") if isinstance(end, str) else end for end in given[:2]]
    return [*ends, *(count(own, parameters, what) for own in given[2:])]


def _grid_key(key: Any, value: Any, parameters: Mapping[str, float], what: str) -> Any:
    if key == "count":
        return count(value, parameters, what)
    is_formula = isinstance(value, str) and key in ("first", "last", "centre", "width")
    return quantity(value, parameters, what, "length") if is_formula else value


def dimension_of(unit: str) -> str:
    """The name of a unit's dimension: a key of `DIMENSIONS` such as "energy", or a product of powers."""
    return dimension_name(read_unit(unit).dimension)


def from_atomic(value: Any, unit: str, dimension: str | None = None) -> Any:
    """A number or array in atomic units, expressed in `unit`, which must measure `dimension` if given."""
    return value / read_unit(unit, dimension).size


def resolve_parameters(given: Any, uses: Mapping[str, Any] | None = None) -> Parameters:
    """Evaluate named numbers, formulas, tables and callables, which may use one another in any order.

    `uses` is a job's tables, or some of their keys. It shows which lengths are wavelengths for a frequency.
    """
    if isinstance(given, Parameters):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"The parameters must map names to numbers or formulas, not {shown(given)}.")
    for name in given:
        check_name(name, "parameter")
    tables = [name for name, value in given.items() if isinstance(value, Mapping | os.PathLike)]
    functions = [name for name, v in given.items() if name in tables or callable(v) or _is_matrix(v)]
    if len(given) > MOST_PARAMETERS or len(tables) > MOST_TABLES:
        raise InputError(
            f"The limit is {MOST_PARAMETERS} parameters, {MOST_TABLES} of them tables. Use fewer."
        )
    if taken := [name for name in functions if name in (*FUNCTIONS, *SUMS)]:
        raise InputError(f"The parameter name {taken[0]!r} is taken by a function. Choose another.")
    parameters = Parameters({name: 0.0 for name in given if name not in functions})
    order = _dependency_order(given)
    formulas = {name: given[name] for name in order if isinstance(given[name], str)}
    _evaluate(parameters, {name: given[name] for name in order})
    if wavelengths := find_wavelengths(formulas, parameters, uses or {}):
        _evaluate(parameters, formulas, wavelengths)
    return parameters


def _evaluate(parameters: Parameters, given: Mapping[str, Any], wavelengths: Collection[str] = ()) -> None:
    for name, value in given.items():
        what = f"parameters.{name}"
        if isinstance(value, Mapping | os.PathLike):
            parameters.functions[name] = read_table(
                name, value, partial(_table_grid, parameters), parameters.note
            )
        elif callable(value):
            parameters.functions[name] = NamedFunction.of(name, value)
        elif _is_matrix(value):
            matrix = _matrix(value, parameters, what)
            parameters.functions[name] = NamedFunction(name, np.positive, (None, None), matrix)
            parameters.matrices.add(name)
        elif name in wavelengths and is_length(value, parameters, what):
            parameters[name] = frequency(value, parameters, what)
            parameters.dimensions[name] = (DIMENSIONS["energy"], 0.0)
            energy = from_atomic(parameters[name], "eV")
            parameters.note(f"{name} = {value} is read as a wavelength, so {name} is ħω = {energy:.6g} eV.")
        elif isinstance(value, str):
            tree = parse(value, [], parameters, what, walls=True)
            parameters[name] = _value(tree, value, what)
            if (found := measure(tree, what)).stated or found.intensity:
                parameters.dimensions[name] = (found.dimension if found.stated else None, found.intensity)
        else:
            is_wall = isinstance(value, float) and value == math.inf
            parameters[name] = INFINITE if is_wall else checks.real(value, what)


def _is_matrix(given: Any) -> bool:
    return checks.is_list(given) and len(given) > 0 and all(map(checks.is_list, given))


def _matrix(given: Any, parameters: Parameters, what: str) -> np.ndarray:
    """A square array of numbers. An entry may be a formula, which is how a job writes 1j."""
    if any(len(row) != len(given) for row in given):
        raise InputError(
            f"The matrix {what} must be square. Give each of its {len(given)} rows as many entries."
        )
    if not isinstance(given, np.ndarray):
        rows = [
            [parse(v, [], parameters, what).constant if isinstance(v, str) else v for v in r] for r in given
        ]
        given = np.array([[v if isinstance(v, numbers.Complex) else np.nan for v in row] for row in rows])
    if given.ndim != 2 or given.dtype.kind not in "biufc" or not np.isfinite(given).all():
        raise InputError(f"The matrix {what} must hold finite numbers.")
    return as_double(given)


def check_name(name: Any, what: str) -> None:
    is_word = isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name) and plain_signs(name) == name
    if not is_word or len(name) > LONGEST_NAME:
        raise InputError(
            f"The {what} name {shown(name)} must be letters, digits and _, not starting with a digit, "
            f"and at most {LONGEST_NAME} long."
        )
    if name in CONSTANTS:
        raise InputError(f"The {what} name {name!r} is taken by a constant. Choose another.")


def _value(tree: Node, given: str, what: str) -> float:
    value = tree.constant
    if not np.isfinite(value) or value.imag:
        raise InputError(
            f"{place_of(given)}{what} = {quoted(given)} gives {value}. It must be a finite real number."
        )
    return float(value.real)


def _table_grid(parameters: Parameters, given: Any) -> list[np.ndarray]:
    def ends(axis: Any) -> Any:
        is_axis = checks.is_list(axis) and len(axis) == 3
        return [*(quantity(end, parameters, "grid", "any") for end in axis[:2]), axis[2]] if is_axis else axis

    nested = checks.is_list(given) and all(map(checks.is_list, given))
    spans = read_spans(grid_of(list(map(ends, given)) if nested else ends(given), parameters, "grid"))
    return [even_points(*span) for span in spans]


def _dependency_order(given: Mapping[str, Any]) -> list[str]:
    def uses(value: Any) -> list[str]:
        if isinstance(value, Mapping):
            return uses(value.get("grid"))
        if isinstance(value, list | tuple):
            return [name for part in value for name in uses(part)]
        return names_in(value, units=False) if isinstance(value, str) else []

    graph = {name: [used for used in uses(value) if used in given] for name, value in given.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        circle = " → ".join(error.args[1])
        raise InputError(f"The parameters use each other in a circle: {circle}. Give one a number.") from None
