"""The verbs' arguments, checked and in atomic units. Any number may be a formula in the parameters."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula.quantities import check_name, count, frequency, is_length, quantity
from gpuicwf.formula.ranges import even_points, read_span
from gpuicwf.results.result import Result
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# Names of results and of their dimensions, in any verb.
_TAKEN = "energy norm absorption population coherence time position frequency state surface surface2 meta"
_LARGEST_COUNT = 1_000_000


def whole(system: System, given: Any, what: str, least: int = 1) -> int:
    return checks.whole(count(given, system.parameters, what), what, least, _LARGEST_COUNT)


def duration(system: System, given: Any, what: str) -> float:
    return checks.positive(quantity(given, system.parameters, what, "time"), what)


def points(system: System, given: Any, what: str, dimension: str) -> np.ndarray:
    """From (first, last, count), or from a NumPy array of the values. An energy may be a wavelength."""
    if isinstance(given, np.ndarray):
        if given.ndim != 1 or not given.size:
            raise InputError(
                f"{what} must be a flat array with at least one value, not of shape {given.shape}."
            )
        return np.array([checks.real(value, f"Each of the {what}") for value in given])
    if not checks.is_list(given) or len(given) != 3:
        raise InputError(
            f"{what} must be (first, last, count) or a NumPy array of values, not {shown(given)}."
        )
    if dimension != "energy":
        ends = [quantity(end, system.parameters, what, dimension) for end in given[:2]]
    else:
        ends = [frequency(end, system.parameters, what) for end in given[:2]]
        # Rising wavelengths are falling frequencies.
        ends = sorted(ends) if any(is_length(end, system.parameters, what) for end in given[:2]) else ends
    return even_points(*read_span((*ends, count(given[2], system.parameters, what)), what, least=1))


def table(given: Any, what: str, main: str, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A table with the key `main` and any of the `defaults`. Another value stands for that of `main`."""
    if not isinstance(given, Mapping):
        return {main: given, **defaults}
    _refuse_other_keys(given, what, [main, *defaults])
    if main not in given:
        raise InputError(f"Missing from {what}: {main}.")
    return {**defaults, **given}


def _refuse_other_keys(given: Any, what: str, known: list[str]) -> None:
    for key in given if isinstance(given, Mapping) else ():
        if key not in known:
            raise unknown(f"key in {what}:", key, known)


def populations(system: System, given: Any) -> tuple[str, int]:
    """The particle, and how many of its surfaces."""
    _refuse_other_keys(given, "populations", ["of", "count"])
    if not isinstance(given, Mapping) or len(given) != 2:
        raise InputError(f'populations must be a table such as {{of = "r", count = 2}}, not {shown(given)}.')
    name = system.particle_name(given["of"], "populations")
    surfaces = whole(system, given["count"], "The count of populations")
    if surfaces > (size := system.particles[name].grid.size):
        raise InputError(
            f"The count of populations, {surfaces}, exceeds the {size} states of {name}. Lower it."
        )
    return name, surfaces


def observables(system: System, given: Any, taken: Collection[str] = ()) -> dict[str, Operator]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'observe must map names to formulas, as in {{"bond": "R"}}, not {shown(given)}.')
    for name in given:
        check_name(name, "observable")
        if name in _TAKEN.split() or name in taken or hasattr(Result, name):
            raise InputError(
                f"The observable name {name!r} is taken by a part of the result. Choose another."
            )
    return {name: system.operator(formula, f"the observable {name}") for name, formula in given.items()}
