"""Which parameters that are given as lengths stand for the frequency of light, as omega = "800 nm" does.

A parameter has one value in all formulas, so all its uses decide together. Each use is a condition on
dimensions, with plain numbers taken as pure: a phase such as w*t holds only for a frequency, x/w only for a
length, and most hold for neither. Where no use decides, the name does.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula.callables import NamedFunction
from gpuicwf.formula.dimensions import LIKE_A_SUM, RATIOS, ROOTS
from gpuicwf.formula.expression import Node
from gpuicwf.formula.families import SUMS
from gpuicwf.formula.functions import CONSTANTS, FUNCTIONS
from gpuicwf.formula.parser import OPERATOR_ARGUMENTS, Parameters, parse
from gpuicwf.formula.tokens import names_in
from gpuicwf.formula.units import DIMENSIONS, PURE, SPEED_OF_LIGHT, Dimension, same, unit_at

_ENERGY, _LENGTH, _TIME, _MASS = (DIMENSIONS[name] for name in ("energy", "length", "time", "mass"))
# Names that say frequency, and names that may also be a width or anything else.
_FREQUENCY = re.compile(r"omega|ω|freq|photon|^(h|hbar)?_?(nu|ν)(?![a-z])|^h(bar)?_?w", re.IGNORECASE)
_PERHAPS = re.compile(r"(w|f|E|om|[Ee]nergy)([^a-z].*|[a-z]\d*)?")
# The keys whose formulas count as uses, with the dimension that each must have.
_KEYS: dict[str, Dimension | None] = {
    **dict.fromkeys(("potential", "frequency"), _ENERGY),
    **dict.fromkeys(("until", "every", "step"), _TIME),
    **dict.fromkeys(("grid", "positions", "absorber"), _LENGTH),
    **dict.fromkeys(("field", "vector_potential", "guess", "initial", "observe")),
}
_MOST_TERMS = 40
_OF_OPERATORS = {"kinetic": _ENERGY, "momentum": DIMENSIONS["momentum"], "delta": DIMENSIONS["momentum"]}


class _Term(NamedTuple):
    """A product's `dimension` if all parameters are as given, and the `powers` of those in question."""

    dimension: Dimension = PURE
    powers: tuple[tuple[str, float], ...] = ()

    def times(self, other: "_Term", power: float = 1.0) -> "_Term":
        powers = dict(self.powers)
        for name, own in other.powers:
            powers[name] = powers.get(name, 0.0) + power * own
        energy, length = (a + power * b for a, b in zip(self.dimension, other.dimension, strict=True))
        return _Term((energy, length), tuple((name, own) for name, own in powers.items() if own))


def frequency_of(wavelength: float, what: str) -> float:
    if wavelength <= 0:
        raise InputError(f"A wavelength in {what} must be greater than zero.")
    return 2 * math.pi * SPEED_OF_LIGHT / wavelength


def _may_be_wavelength(name: str) -> bool:
    """Any name but that of a usual length: a single letter, as in L, a or x0."""
    return _says_frequency(name) or not re.fullmatch(r"[A-Za-z][\d_]*", name)


def _says_frequency(name: str) -> bool:
    return bool(_FREQUENCY.search(name) or _PERHAPS.fullmatch(name))


def find_wavelengths(
    formulas: Mapping[str, str], parameters: Parameters, uses: Mapping[str, Any]
) -> list[str]:
    """The parameters to read as frequencies. `formulas` defines them, each after those that it uses."""
    dimensions = {name: dimension or PURE for name, (dimension, _) in parameters.dimensions.items()}
    lengths = [name for name in formulas if same(dimensions.get(name, PURE), _LENGTH)]
    if not (doubtful := list(filter(_may_be_wavelength, lengths))):
        return []
    particles = uses.get("particles")
    evidence = _Evidence(parameters, particles if isinstance(particles, Mapping) else ())
    for name, text in formulas.items():
        evidence.define(name, text, name in doubtful)
    for key, text in _formulas(uses):
        evidence.use(key, text)
    return [name for name in doubtful if name in evidence.questioned and evidence.is_frequency(name)]


def _formulas(given: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each text under one of `_KEYS`, with the outermost such key."""
    if isinstance(given, Mapping):
        for own, inner in given.items():
            if key or own != "parameters":
                yield from _formulas(inner, key or (own if own in _KEYS else ""))
    elif isinstance(given, list | tuple):
        for inner in given:
            yield from _formulas(inner, key)
    elif isinstance(given, str) and key:
        yield key, given


class _Evidence:
    """For each `questioned` parameter, a formula that uses it as a length, in a phase, or as an energy."""

    def __init__(self, parameters: Parameters, particles: Collection[str]) -> None:
        self._parameters, self._has_time = parameters, "t" not in particles
        # The particles are not read yet, so sums over them and operators are left as calls.
        self._scope = Parameters(parameters)
        self._scope.functions = {name: NamedFunction.of(name, np.positive) for name in SUMS}
        for name in OPERATOR_ARGUMENTS.keys() - {*particles, *parameters}:
            dimensions = (None,) * OPERATOR_ARGUMENTS[name] + (_OF_OPERATORS.get(name),)
            self._scope.functions[name] = NamedFunction(name, np.positive, dimensions, None)
        self._scope.functions |= parameters.functions
        self._defined: dict[str, list[_Term]] = {}
        self._found: dict[tuple[str, str], str] = {}
        # Parameters that are added or divided by one another, and so are read alike.
        self._alike: list[set[str]] = []
        self._where, self._in_time = "", False
        self.questioned: list[str] = []

    def define(self, name: str, text: str, doubtful: bool) -> None:
        self._where = f"parameters.{name}"
        self._defined[name] = terms = self._read(text)
        if doubtful and (_FREQUENCY.search(name) or not any(term.powers for term in terms)):
            self.questioned.append(name)
            self._defined[name] = [_Term(_LENGTH, ((name, 1.0),))]

    def use(self, key: str, text: str) -> None:
        self._where, self._in_time = key, key == "field" or _KEYS[key] == _TIME
        for term in self._read(text):
            if wanted := _KEYS[key]:
                self._require(term, _Term(wanted))

    def is_frequency(self, name: str) -> bool:
        names = {name}
        for _ in self.questioned:
            names = names.union(*(alike for alike in self._alike if alike & names))
        found = {kind: where for (own, kind), where in self._found.items() if own in names}
        if "length" in found and "phase" in found:
            raise InputError(
                f"{name} is used as a length in {found['length']}, and as a frequency in {found['phase']}. "
                f'Give the frequency a parameter of its own, as in omega = "2*pi*c/{name}".'
            )
        if "length" in found:
            return False
        if "phase" in found or _FREQUENCY.search(name) or ("energy" in found and _says_frequency(name)):
            return True
        if "energy" in found or _says_frequency(name):
            self._parameters.note(
                f"{name} is read as a length. Light of that wavelength has the frequency 2*pi*c/{name}."
            )
        return False

    def _read(self, text: str) -> list[_Term]:
        known = {*self._scope, *self._scope.functions, *FUNCTIONS, *CONSTANTS}
        names = [
            name for name in names_in(text, units=False) if name not in known and name.lower() not in known
        ]
        variables = [name for name in names if name != "c" and (len(name) == 1 or not unit_at(name, 0))]
        # A bad formula is refused when it is read in earnest.
        with suppress(InputError):
            return self._terms(parse(text, variables, self._scope, "", check=False), outermost=True)
        return []

    def _terms(self, node: Node, outermost: bool = False) -> list[_Term]:
        """The summands' dimensions. Those of an `outermost` sum may differ, by their plain coefficients."""
        if node.kind == "variable":
            is_time = node.text == "t" and (self._in_time or self._has_time)
            return [_Term(_TIME if is_time else PURE if node.text.endswith(".index") else _LENGTH)]
        if node.kind in ("number", "unit"):
            defined = self._defined.get(node.text) if node.kind == "number" else None
            return defined or [_Term(node.dimension or PURE)]
        is_sum = node.kind == "+" or bool(node.function and node.function.name in SUMS)
        parts = [self._terms(child, outermost and (is_sum or node.kind == "*")) for child in node.children]
        if node.kind == "*":
            found = [_Term()]
            for part in parts:
                found = _few([a.times(b) for a, b in itertools.product(found, part)])
            return found
        if node.kind in ROOTS or (node.kind in ("**", "pow") and not node.children[1].variables):
            power = ROOTS.get(node.kind) or node.children[1].constant.real
            return [_Term().times(term, power) for term in parts[0]]
        if is_sum or node.kind in (*LIKE_A_SUM, *RATIOS, "where"):
            terms = _few([term for part in parts[node.kind == "where" :] for term in part])
            # A plain number that is added may have any dimension.
            terms = [term for term in terms if term != _Term()] or [_Term()]
            for first, second in itertools.combinations(terms, 2) if not (outermost and is_sum) else ():
                self._require(first, second)
            return [_Term()] if node.kind in RATIOS else terms
        *wanted, result = node.function.dimensions if node.function else [PURE] * (len(parts) + 1)
        for part, dimension in zip(parts, wanted, strict=True):
            for term in part if dimension else ():
                self._require(term, _Term(dimension or PURE))
        return [_Term(result or PURE)]

    def _require(self, term: _Term, wanted: _Term) -> None:
        """Note which reading of the questioned parameters gives `term` the `wanted` dimension."""
        rest = term.times(wanted, -1)
        power, names = sum(own for _, own in rest.powers), {name for name, _ in rest.powers}
        as_frequency = rest.times(_Term((1, -1)), power).dimension
        # People leave out a mass that is 1, as in w**2*x**2.
        masses = (0,) if self._in_time else (0, 1, -1, 0.5, -0.5)
        if same(rest.dimension, PURE) and not power:
            self._alike += [names] * bool(names)
        elif same(rest.dimension, PURE):
            self._found |= {(name, "length"): self._where for name in names}
        elif any(same(as_frequency, (k * _MASS[0], k * _MASS[1])) for k in masses):
            self._found |= {(name, "phase" if self._in_time else "energy"): self._where for name in names}


def _few(terms: list[_Term]) -> list[_Term]:
    return list(dict.fromkeys(terms))[:_MOST_TERMS]
