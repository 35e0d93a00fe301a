"""Arrays that carry their physical dimension, and the atomic unit of each dimension."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import dimension_of
from gpuicwf.formula.units import DIMENSIONS, Dimension, dimension_name
from gpuicwf.formula.units import PURE as DIMENSIONLESS

# UNSTATED is the atomic unit of a dimension that only the user knows.
ENERGY, LENGTH, TIME, PURE, UNSTATED = "hartree", "bohr", "ħ/hartree", "1", "a.u."
# Before a unit of energy, a density in energy.
PER = "per "
# After a power of length, as an amplitude has.
HALF = "/2"

_OF_DIMENSION = {"energy": ENERGY, "length": LENGTH, "time": TIME}
# For an array that comes without a unit: in a result that a user has made, or a file that states none.
_USUAL = {
    **dict.fromkeys(["energy", "frequency"], DIMENSIONS["energy"]),
    **dict.fromkeys(["norm", "absorbed", "population", "autocorrelation", "spin_squared"], DIMENSIONLESS),
    "time": DIMENSIONS["time"],
    "position": DIMENSIONS["length"],
    "absorption": DIMENSIONS["area"],
}


class Quantity(NamedTuple):
    """Values in atomic units, the names of their axes, and their physical dimension or unit, if known."""

    values: np.ndarray
    axes: tuple[str, ...]
    dimension: Dimension | str | None


def atomic_unit(dimension: Dimension | str | None) -> str:
    if dimension is None or isinstance(dimension, str):
        return dimension or UNSTATED
    energy, length = dimension
    return _OF_DIMENSION.get(dimension_name(dimension), UNSTATED) if energy else length_to_the(length)


def usual_dimension(name: str, axes: Sequence[str] = ()) -> Dimension | None:
    if name.startswith("density_") and axes:
        return 0, 1 - len(axes)
    return DIMENSIONS["length"] if name.startswith("trajectory_") or "." in name else _USUAL.get(name)


def scanned_unit(key: str, values: Sequence[Any]) -> str:
    if key in ("task.until", "task.every", "task.step"):
        return TIME
    if key == "task.count" or (key.startswith("method.") and all(isinstance(v, int) for v in values)):
        return PURE
    try:
        unit = re.sub(r"^[-+\d. ]+(e[-+]?\d+)?", "", str(values[0]))
        return _OF_DIMENSION.get(dimension_of(unit), UNSTATED)
    except InputError:
        return UNSTATED


def length_to_the(power: float | None, unit: str = LENGTH) -> str:
    if power is None or 2 * power != round(2 * power) or abs(power) > 9:
        return UNSTATED
    if power != round(power):
        return f"{unit}^{round(2 * power)}{HALF}"
    if (unit, power) == ("cm", -1):
        return "cm/cm^2"  # cm^-1 is a wavenumber, and so an energy
    return PURE if power == 0 else unit if power == 1 else f"{unit}^{round(power)}"
