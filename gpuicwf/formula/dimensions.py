"""Dimensional analysis: the check that a formula's units fit together, and the dimension of an observable.

A plain number may be an atomic quantity of any dimension, so nothing is concluded from a product that
has one. A formula with no unit is never refused.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from gpuicwf.errors import InputError
from gpuicwf.formula.expression import COMPARISONS, OPERATORS, Node
from gpuicwf.formula.text import quoted
from gpuicwf.formula.units import DIMENSIONS, PURE, Dimension, dimension_name, same

ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3, "1/": -1.0}
LIKE_A_SUM = ("+", "abs", "real", "imag", "conj", "hypot", "mod", "min", "minimum", "max", "maximum")
RATIOS = (*COMPARISONS, "sign", "atan2", "arctan2")
_OF_OPERATORS = {"kinetic": DIMENSIONS["energy"], "transition": PURE}


class Measure(NamedTuple):
    """A formula's dimension if known, whether a unit `stated` it, and the power of an `intensity` in it."""

    dimension: Dimension | None = None
    stated: bool = False
    intensity: float = 0.0


def check_dimensions(tree: Node, what: str, wanted: str | None, text: str) -> None:
    """Raise unless the units agree and give `wanted`: a key of `DIMENSIONS`, "any", or None for no unit."""
    _check_last_unit(tree, what, text)
    found = measure(tree, what, "t" in tree.variables and wanted == "electric field")
    if wanted == "any":
        return
    if wanted == "electric field" and found.intensity > 0.5:
        raise InputError(
            f"{quoted(tree.text)} in {what} has an intensity for an amplitude. Write sqrt(I) for the peak "
            "field of the intensity I."
        )
    expected = PURE if wanted is None else DIMENSIONS[wanted]
    if found.dimension and (found.stated or _is_parameter(tree)) and not same(found.dimension, expected):
        number_with_unit = tree.kind == "*" and len(tree.children) == 2 and tree.children[1].kind == "unit"
        shown = tree.children[1] if number_with_unit else tree
        raise InputError(
            f"{what[0].upper() + what[1:] if what.startswith('the ') else what} takes "
            f"{f'a unit of {wanted}' if wanted else 'no unit'}, and {shown.text[:80]} measures "
            f"{dimension_name(found.dimension)}."
        )


def measure(tree: Node, what: str, in_time: bool = False) -> Measure:
    found = _Checker(what, in_time).measure(tree)
    return found._replace(stated=found.stated or _is_parameter(tree))


def _is_parameter(node: Node) -> bool:
    return node.kind == "number" and node.dimension not in (None, PURE)


def _check_last_unit(tree: Node, what: str, text: str) -> None:
    """Refuse `a + b eV`, where people mean the unit for the whole as often as for b."""
    if tree.kind != "+" or tree.text != text:
        return
    *others, last = tree.children
    *_, end = last.walk()
    if end.kind != "unit" or not text.endswith(end.text) or (tree.variables and not last.variables):
        return
    if not any(node.kind == "unit" or _is_parameter(node) for other in others for node in other.walk()):
        raise InputError(
            f"In {what}, {end.text} in {quoted(text)} could belong to the last number or to the whole. "
            f"Write (a + b) {end.text} or a + (b {end.text})."
        )


class _Checker(NamedTuple):
    what: str
    # In a potential, people leave out factors that are 1 in atomic units, as the mass in omega**2*x**2.
    # A field has no such factors, so there the units of parameters are checked too.
    in_time: bool

    def measure(self, node: Node) -> Measure:
        if node.kind == "variable":
            return Measure(node.dimension or DIMENSIONS["time" if self.in_time else "length"])
        if node.kind in ("momentum", "delta"):
            return _raised(self.measure(node.children[0])._replace(stated=False), -1)
        if node.kind in OPERATORS:
            return Measure(_OF_OPERATORS.get(node.kind))
        if node.kind == "number":
            return Measure(node.dimension, self.in_time and _is_parameter(node), node.intensity)
        if node.kind == "unit":
            return Measure(node.dimension, True, float(node.dimension == DIMENSIONS["intensity"]))
        parts = [self.measure(child) for child in node.children]
        if node.kind == "*":
            return _product(node.children, parts)
        if node.kind in ROOTS:
            return _raised(parts[0], ROOTS[node.kind])
        if node.kind in ("**", "pow"):
            exponent = node.children[1]
            self.require(exponent, parts[1], PURE)
            return Measure() if exponent.variables else _raised(parts[0], exponent.constant.real)
        if node.kind == "where":
            return self.common(node.children[1:], parts[1:])
        if node.kind in LIKE_A_SUM:
            return self.common(node.children, parts)
        if node.kind in RATIOS:
            self.common(node.children, parts)
            return Measure(PURE)
        *arguments, result = node.function.dimensions if node.function else [PURE] * (len(parts) + 1)
        for child, part, wanted in zip(node.children, parts, arguments, strict=True):
            found = part._replace(stated=_certain(child, part)) if node.function else part
            self.require(child, found, wanted)
        intensity = float(result == DIMENSIONS["intensity"])
        return Measure(result, bool(node.function and result), intensity)

    def require(self, node: Node, found: Measure, wanted: Dimension | None) -> None:
        if wanted and found.dimension and found.stated and not same(found.dimension, wanted):
            raise InputError(
                f"In {self.what}, {quoted(node.text)} measures {dimension_name(found.dimension)}, where "
                f"{dimension_name(wanted)} is needed. Correct the unit, or divide by a quantity that has one."
                + " Light of the wavelength L has the frequency 2*pi*c/L."
                * same(found.dimension, (-1, 1))
            )

    def common(self, nodes: Sequence[Node], parts: Sequence[Measure]) -> Measure:
        """The dimension shared by operands that are added or compared. Raises if they conflict."""
        intensity = max(part.intensity for part in parts)
        sure = [(n, p.dimension) for n, p in zip(nodes, parts, strict=True) if p.dimension and _certain(n, p)]
        for node, dimension in sure[1:]:
            if not same(dimension, sure[0][1]):
                raise InputError(
                    f"In {self.what}, {quoted(sure[0][0].text)} measures {dimension_name(sure[0][1])} and "
                    f"{quoted(node.text)} measures {dimension_name(dimension)}, so they cannot be added or "
                    "compared. Correct the unit."
                )
        if any(part.stated for part in parts):
            dimensions = (part.dimension for part in parts if part.stated and part.dimension)
            return Measure(next(dimensions, None), True, intensity)
        known = {part.dimension for part in parts if part.dimension}
        return Measure(known.pop() if len(known) == 1 else None, False, intensity)


def _certain(node: Node, found: Measure) -> bool:
    """Whether the dimension is certain, as it is for a unit, a bare coordinate or a bare parameter."""
    while node.kind == "*" and len(node.children) == 2 and node.children[0].text == "-1":
        node = node.children[1]
    return found.stated or node.kind == "variable" or _is_parameter(node)


def _product(nodes: Sequence[Node], parts: Sequence[Measure]) -> Measure:
    stated, intensity = any(part.stated for part in parts), sum(part.intensity for part in parts)
    # Plain numbers that stand before a unit count how many of it there are.
    counted = max((k for k, node in enumerate(nodes) if node.kind == "unit"), default=-1)
    energy = length = 0.0
    for position, (node, part) in enumerate(zip(nodes, parts, strict=True)):
        if part.dimension:
            energy, length = energy + part.dimension[0], length + part.dimension[1]
        elif position > counted or node.variables or part.stated:
            return Measure(None, stated, intensity)
    return Measure((energy, length), stated, intensity)


def _raised(base: Measure, power: float) -> Measure:
    dimension = base.dimension and (base.dimension[0] * power, base.dimension[1] * power)
    return Measure(dimension, base.stated, base.intensity * power)


def observed_dimension(tree: Node) -> Dimension | None:
    """The dimension of an observable's formula, or None. Without a unit, plain numbers are dimensionless."""
    if any(node.kind == "unit" for node in tree.walk()):
        return measure(tree, "an observable").dimension
    return _plain_dimension(tree)


def _plain_dimension(node: Node) -> Dimension | None:
    """That of a formula whose plain numbers are dimensionless, or None if it has none."""
    if node.kind == "variable":
        return node.dimension or DIMENSIONS["length"]
    if node.kind in COMPARISONS or (node.kind == "number" and node.dimension == PURE):
        return PURE
    if node.kind == "number":
        # A number with a unit has a letter in its text.
        return None if re.search(r"[^\W\deEdDj]", node.text.replace("pi", "")) else PURE
    if node.kind in _OF_OPERATORS:
        return _OF_OPERATORS[node.kind]
    parts = [part for child in node.children if (part := _plain_dimension(child)) is not None]
    if len(parts) < len(node.children):
        return None
    if node.kind == "*":
        return sum(part[0] for part in parts), sum(part[1] for part in parts)
    if node.kind in ("+", "abs"):
        return parts[0] if len(set(parts)) == 1 else None
    power = {"1/": -1, "momentum": -1, "delta": -1, "sqrt": 0.5}.get(node.kind)
    if node.kind == "**" and not node.children[1].variables:
        power = node.children[1].constant.real
    if power is None:
        return PURE if set(parts) == {PURE} else None
    energy, length = (own * power for own in parts[0])
    return (energy, length) if abs(energy) + abs(length) < 100 else None
