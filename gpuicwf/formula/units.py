"""The units that may be named, their dimensions, and how a compound such as eV/Å^2 is read."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Collection
from functools import cache
from typing import Any, NamedTuple

from gpuicwf.errors import InputError, shown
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
    "moment of inertia": (-1, 0),
}

# In atomic units: the inverse of the fine-structure constant, CODATA 2022.
SPEED_OF_LIGHT = 137.035999177

# Powers of ten. Micro is written with the micro sign, the Greek letter, or u.
_PREFIXES = {"a": -18, "f": -15, "p": -12, "n": -9, "\u00b5": -6, "\u03bc": -6, "u": -6, "m": -3, "": 0}
_PREFIXES |= {"k": 3, "M": 6, "G": 9, "T": 12, "P": 15}
_PREFIXED = ("eV", "Hz", "K", "J", "m", "s", "g", "V", "W", "T")
# name: (base, power of ten)
_UNITS = {prefix + base: (base, power) for base in _PREFIXED for prefix, power in _PREFIXES.items()}
# Nobody means a petametre or a picowatt here, so these are pm, ps, mT and PW in another case.
_UNITS = {name: unit for name, unit in _UNITS.items() if name not in ("Pm", "Ps", "MT", "pW")}
_UNPREFIXED = {
    "Å angstrom ångström ang": ("m", -10),
    "cm": ("m", -2),
    "micron": ("m", -6),
    "bohr": ("bohr", 0),
    "hartree Ha Eh": ("hartree", 0),
    "mHa mEh": ("hartree", -3),
    "Ry rydberg": ("Ry", 0),
    "cm^-1": ("cm^-1", 0),
    "kelvin": ("K", 0),
    "joule": ("J", 0),
    "cal": ("cal", 0),
    "kcal": ("cal", 3),
    "mol": ("mol", 0),
    "amu Da": ("amu", 0),
    "tesla": ("T", 0),
    "debye": ("debye", 0),
}
_UNITS |= {name: unit for names, unit in _UNPREFIXED.items() for name in names.split()}
# Letter case is free in these, and in any name of three letters or more that differs from all others.
_CASELESS = "eV kV GV pm nm cm as fs ps ns Da mT GW TW PW THz Ha Ry Hz kJ Å"
_SPELLINGS = Counter(name.lower() for name in _UNITS)
_FOLDED = {name.lower(): name for name in _UNITS if len(name) > 2 and _SPELLINGS[name.lower()] == 1}
_FOLDED |= {name.lower(): name for name in _CASELESS.split()}
# Alone, these are more likely a forgotten parameter than a unit.
_NEVER_ALONE = ("m", "s", "g", "V", "W", "mol")
# After a number these are the unit, even if a parameter has the same name, as in fs = "1 fs".
_BEFORE_NAMES = """ev mev kev mv kv gv å angstrom ångström ang pm nm cm as fs ps ns amu da tesla mt gw tw pw
    hartree ha ry thz bohr debye"""

# Parts of names that are written out, for suggestions.
_WORDS = {"atto": "a", "femto": "f", "pico": "p", "nano": "n", "micro": "µ", "milli": "m", "centi": "c"}
_WORDS |= {"kilo": "k", "mega": "M", "giga": "G", "tera": "T", "electron-?volt": "eV", "volt": "V"}
_WORDS |= {"sec(ond)?": "s", "met(er|re)": "m", "hertz": "Hz", "gram": "g", "watt": "W", "kelvin": "K"}
_WORDS |= {"joule": "J", "hartree": "Ha", "dalton": "Da", "wavenumber": "cm^-1", "mole": "mol"}

_WAVENUMBER = re.compile(r"(?:cm(?:\^|\*\*)?(?:-1|\(-1\))|1/cm)(?![\w.])", re.IGNORECASE)
_POWER = r"(?P<power>[1-9]| ?(?:\^|\*\*) ?(?:-?[1-9]|\(-?[1-9]\)))?"
_FACTOR = re.compile(rf"(?P<name>[^\W\d_]+){_POWER}(?![\w.'(])")
_JOINT = re.compile(r" ?([*/]) ?| (?=[^\W\d_]+\^-)")
_MOST_FACTORS = 6


class Unit(NamedTuple):
    """A unit as written, its size in atomic units, and its dimension."""

    text: str
    size: float
    dimension: Dimension


def read_unit(text: Any, dimension: str | None = None) -> Unit:
    """A unit such as "eV" or "V/Å". It must have `dimension`, a key of `DIMENSIONS`, if that is given."""
    plain = " ".join(plain_signs(text).split()) if isinstance(text, str) else ""
    unit = unit_at(joined := _joined(plain), 0, alone=True)
    if unit is None or len(unit.text) < len(joined):
        raise unknown_unit("unit:", text)
    if dimension is not None and not same(unit.dimension, DIMENSIONS[dimension]):
        raise InputError(
            f"A unit of {dimension} is needed, and {plain} measures {dimension_name(unit.dimension)}."
        )
    return unit._replace(text=plain)


def _joined(text: str) -> str:
    """A unit in the forms that print uses, such as kJ mol-1 or eV per Å, as a formula would have it."""
    text = re.sub(r"(?<=[^\W\d_])(?=-[1-9])", "^", text.replace(" per ", "/"))
    return re.sub(r"(?<=\w) (?=[^\W\d_])", "*", text)


def unit_at(text: str, start: int, taken: Collection[str] = (), alone: bool = False) -> Unit | None:
    """The longest unit that begins at `start`. It does not go on into a name that is `taken`.

    If it stands `alone`, outside a formula, then m or s cannot be a forgotten parameter.
    """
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
        at, sign = joint.end(), -1 if joint[1] == "/" else 1
    if end == start or (text[start:end] in _NEVER_ALONE and not alone):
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
    return name if name in _UNITS else _FOLDED.get(name.lower())


def overrules_a_name(text: str) -> bool:
    """Whether `text` after a number is the unit, even where the user has given that name to something."""
    return text.rstrip("123456789").lower() in _BEFORE_NAMES.split()


def meant_units(name: str) -> list[str]:
    """The units that an unknown name may stand for. No suggestion changes a prefix that was written."""
    spelled = name.removesuffix("s") if len(name) > 3 else name
    for word, symbol in _WORDS.items():
        spelled = re.sub(word, symbol, spelled, flags=re.IGNORECASE)
    if standard := _standard_name(spelled):
        return [standard]
    if alike := [known for known in _UNITS if known.lower() == name.lower()]:
        # In a short name the last letter's case tells the base, as in kg and kG.
        return [known for known in alike if known[-1] == name[-1] or len(known) != 2]
    words = [known for known in _UNITS if len(known) > 3]
    return difflib.get_close_matches(name.lower(), words, n=1, cutoff=0.8) if len(name) > 3 else []


def unknown_unit(what: str, text: Any) -> InputError:
    meant = meant_units(text[:80]) if isinstance(text, str) else []
    suggestion = f" Did you mean {' or '.join(map(repr, meant))}?" if meant else ""
    others = ", ".join(names.split()[0] for names in _UNPREFIXED if names.split()[0] not in _WORDS)
    return InputError(
        f"Unknown {what} {shown(text)}.{suggestion} Units are {', '.join(_PREFIXED)} with an SI prefix, and "
        f"{others}."
    )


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

    value = constants.value
    field, bohr = value("atomic unit of electric field"), value("Bohr radius")
    # base: (the atomic unit in it, its dimension)
    bases = {
        "eV": (value("Hartree energy in eV"), "energy"),
        "V": (value("Hartree energy in eV"), "energy"),
        "Hz": (value("hartree-hertz relationship"), "energy"),
        "K": (value("hartree-kelvin relationship"), "energy"),
        "J": (value("Hartree energy"), "energy"),
        "cal": (value("Hartree energy") / constants.calorie, "energy"),
        "m": (bohr, "length"),
        "s": (value("atomic unit of time"), "time"),
        "g": (1e3 * constants.m_e, "mass"),
        "amu": (value("electron mass in u"), "mass"),
        "T": (value("atomic unit of mag. flux density"), "magnetic field"),
    }
    # An intensity becomes the square of the peak field of a linearly polarised wave, I = ε₀ c E²/2.
    watt = 2 / (constants.epsilon_0 * constants.c * field**2 * bohr**2)
    energy, length = DIMENSIONS["energy"], DIMENSIONS["length"]
    # base: (its size in atomic units, its dimension)
    others: dict[str, tuple[float, Dimension]] = {
        "W": (watt, (2, 0)),
        "hartree": (1.0, energy),
        "Ry": (0.5, energy),
        "cm^-1": (100 / value("hartree-inverse meter relationship"), energy),
        "bohr": (1.0, length),
        "debye": (1e-21 / constants.c / value("atomic unit of electric dipole mom."), length),
        "mol": (constants.Avogadro, PURE),
    }

    def sized(base: str, factor: float) -> tuple[float, Dimension]:
        if base in bases:
            return factor / bases[base][0], DIMENSIONS[bases[base][1]]
        return factor * others[base][0], others[base][1]

    return {name: sized(base, float(f"1e{power}")) for name, (base, power) in _UNITS.items()}
