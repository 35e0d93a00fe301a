"""The atomic unit in which each array of a result is computed."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from gpuicwf.errors import InputError
from gpuicwf.formula.dimensions import measure
from gpuicwf.formula.expression import COMPARISONS, Node
from gpuicwf.formula.families import Family
from gpuicwf.formula.parser import parse
from gpuicwf.formula.quantities import dimension_of
from gpuicwf.formula.ranges import AXIS_NAMES
from gpuicwf.formula.units import PURE as DIMENSIONLESS
from gpuicwf.formula.units import dimension_name

# UNSTATED is the atomic unit of a dimension that only the user knows.
ENERGY, LENGTH, TIME, PURE, UNSTATED = "hartree", "bohr", "ħ/hartree", "1", "a.u."

STANDARD = {
    "energy": ENERGY,
    "frequency": ENERGY,
    "time": TIME,
    "position": LENGTH,
    "absorption": "bohr^2",
    **dict.fromkeys(["norm", "absorbed", "population", "autocorrelation", "spin_squared"], PURE),
}
_OF_DIMENSION = {"energy": ENERGY, "length": LENGTH, "time": TIME}


def atomic_unit(name: str, dimensions: Sequence[str], job: Any) -> str:
    """`job` is laid out as in a result's record."""
    particles = _table(job, "particles")
    axes = {each: _axes(entry) for given, entry in particles.items() for each in _members(given, entry)}
    if name in (observe := _table(job, "observe")):
        return _unit_of(observe[name], axes, _families(particles))
    if name in STANDARD:
        return STANDARD[name]
    if name.startswith("density_") and dimensions:
        return length_to_the(1 - len(dimensions))
    if name == "coherence" and (own := _table(_table(job, "task"), "populations").get("of")) in axes:
        return length_to_the(axes[own] - sum(axes.values()))
    is_place = name.startswith("trajectory_") or name.partition(".")[0].removesuffix("_grid") in axes
    return LENGTH if is_place or "." in name else UNSTATED


def scanned_unit(key: str, values: Sequence[Any]) -> str:
    if key in ("task.until", "task.every", "task.step"):
        return TIME
    if key == "task.count" or (key.startswith("method.") and all(isinstance(v, int) for v in values)):
        return PURE
    try:
        return _OF_DIMENSION.get(
            dimension_of(re.sub(r"^[-+\d. ]+(e[-+]?\d+)?", "", str(values[0]))), UNSTATED
        )
    except InputError:
        return UNSTATED


def length_to_the(power: float | None, unit: str = LENGTH) -> str:
    if power is None or power != round(power) or abs(power) > 9:
        return UNSTATED
    if (unit, power) == ("cm", -1):
        return "cm/cm^2"  # cm^-1 is a wavenumber, and so an energy
    return PURE if power == 0 else unit if power == 1 else f"{unit}^{round(power)}"


def _table(parent: Any, name: str) -> Mapping[str, Any]:
    found = parent.get(name) if isinstance(parent, Mapping) else None
    return found if isinstance(found, Mapping) else {}


def _members(name: str, particle: Any) -> list[str]:
    count = particle.get("count") if isinstance(particle, Mapping) else None
    return [f"{name}{k + 1}" for k in range(count)] if isinstance(count, int) else [name]


def _families(particles: Mapping[str, Any]) -> dict[str, Family]:
    found = {}
    for name, entry in particles.items():
        if (members := _members(name, entry)) != [name]:
            endings = [f".{axis}" for axis in AXIS_NAMES[: _axes(entry)]] if _axes(entry) > 1 else [""]
            found[name] = Family(name, len(members), tuple(endings))
    return found


def _axes(particle: Any) -> int:
    grid = particle.get("grid") if isinstance(particle, Mapping) else None
    return len(grid) if isinstance(grid, list) and grid and isinstance(grid[0], list) else 1


def _unit_of(formula: Any, axes: Mapping[str, int], families: Mapping[str, Family]) -> str:
    """Of a formula of coordinates, numbers and units. A parameter may carry any unit."""
    if not isinstance(formula, str):
        return UNSTATED
    variables = [*axes, *(f"{particle}.{axis}" for particle in axes for axis in AXIS_NAMES)]
    try:
        tree = parse(formula, variables, {}, "an observable", families=families)
        if not any(node.kind == "unit" for node in tree.walk()):
            return length_to_the(_degree(tree))
        dimension = measure(tree, "an observable").dimension
    except InputError:
        return UNSTATED
    if dimension is None:
        return UNSTATED
    energy, length = dimension
    return _OF_DIMENSION.get(dimension_name(dimension), UNSTATED) if energy else length_to_the(length)


def _degree(node: Node) -> float | None:
    """The power of length, with plain numbers taken to have none."""
    if node.kind == "variable":
        return 1
    if node.kind in COMPARISONS:
        return 0
    if node.kind == "number":
        if node.dimension == DIMENSIONLESS:
            return 0
        # A number with a unit has a letter in its text.
        return None if re.search(r"[^\W\deEdDj]", node.text.replace("pi", "")) else 0
    found = [_degree(child) for child in node.children]
    degrees = [degree for degree in found if degree is not None]
    if len(degrees) < len(found):
        return None
    if node.kind == "*":
        return sum(degrees)
    if node.kind in ("+", "abs"):
        return degrees[0] if len(set(degrees)) == 1 else None
    if node.kind in ("1/", "sqrt"):
        return degrees[0] * (-1 if node.kind == "1/" else 0.5)
    if node.kind == "**" and not node.children[1].variables:
        power = degrees[0] * complex(node.children[1].evaluate({})).real
        return power if abs(power) < 100 else None
    return None if any(degrees) else 0
