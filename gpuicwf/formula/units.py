"""The units that may be named, their dimensions, and how a compound such as eV/Å^2 is read."""

import math
import re
from collections.abc import Collection
from functools import cache
from typing import Any, NamedTuple

from gpuicwf.errors import InputError, unknown
from gpuicwf.formula.text import plain_signs

# Powers of energy and length. With ħ = e = 1 every dimension is made of these two.
Dimension = tuple[float, float]

PURE: Dimension = (0, 0)
DIMENSIONS: dict[str, Dimension] = {
    "energy": (1, 0),
    "length": (0, 1),
    "time": (-1, 0),
    "mass": (-1, -2),
    "area": (0, 2),
    "velocity": (1, 1),
    "momentum": (0, -1),
    "electric field": (1, -1),
    "magnetic field": (0, -2),
    "intensity": (2, -2),
}

# dimension: {names: size in SI, with energies in eV and masses in daltons}
_MULTIPLES = {
    "energy": {"eV V": 1.0, "meV mV": 1e-3, "keV kV": 1e3, "MeV MV": 1e6, "GV": 1e9},
    "length": {"Å angstrom ångström ang": 1e-10, "pm": 1e-12, "nm": 1e-9, "cm": 1e-2, "m": 1.0},
    "time": {"as": 1e-18, "fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "s": 1.0},
    "mass": {"amu Da": 1.0},
    "magnetic field": {"T tesla": 1.0, "mT": 1e-3},
}
_ATOMIC_UNITS = {
    "energy": "Hartree energy in eV",
    "length": "Bohr radius",
    "time": "atomic unit of time",
    "mass": "electron mass in u",
    "magnetic field": "atomic unit of mag. flux density",
}
_WATTS = {"W": 1.0, "GW": 1e9, "TW": 1e12, "PW": 1e15}
_OTHERS = ("hartree", "Ha", "Ry", "THz", "bohr", "debye", "cm^-1")
NAMES = [*(n for sizes in _MULTIPLES.values() for names in sizes for n in names.split()), *_WATTS, *_OTHERS]
# Alone, these are more likely a forgotten parameter than a unit.
_NEVER_ALONE = ("m", "s", "V", "W")

_WAVENUMBER = re.compile(r"(?:cm(?:\^|\*\*)?(?:-1|\(-1\))|1/cm)(?![\w.])", re.IGNORECASE)
_POWER = r"(?P<power>[1-9]| ?(?:\^|\*\*) ?(?:-?[1-9]|\(-?[1-9]\)))?"
_FACTOR = re.compile(rf"(?P<name>[^\W\d_]+){_POWER}(?![\w.'(])")
_JOINT = re.compile(r" ?([*/]) ?")
_MOST_FACTORS = 6


class Unit(NamedTuple):
    """A unit as written, its size in atomic units, and its dimension."""

    text: str
    size: float
    dimension: Dimension


def read_unit(text: Any, dimension: str | None = None) -> Unit:
    """A unit such as "eV" or "V/Å". It must have `dimension`, a key of `DIMENSIONS`, if that is given."""
    plain = " ".join(plain_signs(text).split()) if isinstance(text, str) else ""
    # On its own, a metre or a second cannot be a forgotten parameter.
    unit = unit_at(f"{plain}^1" if plain in _NEVER_ALONE else plain, 0)
    if unit is None or len(unit.text) < len(plain):
        raise unknown("unit:", str(text)[:80], NAMES)
    if dimension is not None and not same(unit.dimension, DIMENSIONS[dimension]):
        raise InputError(
            f"A unit of {dimension} is needed, and {plain} measures {dimension_name(unit.dimension)}."
        )
    return unit._replace(text=plain)


def unit_at(text: str, start: int, taken: Collection[str] = ()) -> Unit | None:
    """The longest unit that begins at `start`. It does not go on into a name that is `taken`."""
    size, energy, length, end = 1.0, 0.0, 0.0, start
    at, sign = start, 1
    for _ in range(_MOST_FACTORS):
        factor = _factor(text, at, taken if at > start else (), first=at == start)
        if factor is None:
            break
        name, power, end = factor
        own, dimension = _sizes()[name]
        size *= own ** (sign * power)
        energy, length = energy + sign * power * dimension[0], length + sign * power * dimension[1]
        if (joint := _JOINT.match(text, end)) is None:
            break
        at, sign = joint.end(), 1 if joint[1] == "*" else -1
    if end == start or text[start:end] in _NEVER_ALONE:
        return None
    return Unit(text[start:end], size, (energy, length))


def _factor(text: str, at: int, taken: Collection[str], first: bool) -> tuple[str, int, int] | None:
    """A unit's name, its power, and where it ends."""
    if first and (match := _WAVENUMBER.match(text, at)):
        return "cm^-1", 1, match.end()
    match = _FACTOR.match(text, at)
    if match is None or match["name"] in taken or match.group() in taken:
        return None
    name = _standard_name(match["name"])
    return None if name is None else (name, int((match["power"] or "1").strip(" ^*()")), match.end())


def _standard_name(name: str) -> str | None:
    """The unit's standard spelling, or None. Case is ignored unless it matters, as in meV and MeV."""
    if name in NAMES:
        return name
    alike = [known for known in NAMES if known.lower() == name.lower() and len(known) > 1]
    return alike[0] if len(alike) == 1 else None


def dimension_name(dimension: Dimension) -> str:
    for name, known in DIMENSIONS.items():
        if same(known, dimension):
            return name
    powers = zip(("energy", "length"), dimension, strict=True)
    parts = [name if power == 1 else f"{name}^{power:g}" for name, power in powers if abs(power) > 1e-9]
    return " * ".join(parts) or "a pure number"


def same(first: Dimension, second: Dimension) -> bool:
    return math.dist(first, second) < 1e-9


@cache
def _sizes() -> dict[str, tuple[float, Dimension]]:
    from scipy import constants

    sizes = {
        name: (size / constants.value(_ATOMIC_UNITS[dimension]), DIMENSIONS[dimension])
        for dimension, multiples in _MULTIPLES.items()
        for names, size in multiples.items()
        for name in names.split()
    }
    energy, length = DIMENSIONS["energy"], DIMENSIONS["length"]
    # An intensity becomes the square of the peak field of a linearly polarised wave, I = ε₀ c E²/2.
    field, bohr = constants.value("atomic unit of electric field"), constants.value("Bohr radius")
    watt = 2 / (constants.epsilon_0 * constants.c * field**2 * bohr**2)
    sizes |= {name: (size * watt, (2, 0)) for name, size in _WATTS.items()}
    return sizes | {
        "hartree": (1.0, energy),
        "Ha": (1.0, energy),
        "Ry": (0.5, energy),
        "THz": (1e12 / constants.value("hartree-hertz relationship"), energy),
        "cm^-1": (100 / constants.value("hartree-inverse meter relationship"), energy),
        "bohr": (1.0, length),
        "debye": (1e-21 / constants.c / constants.value("atomic unit of electric dipole mom."), length),
    }
