"""What a formula's shape says of its smoothness, and where along a line its sharp features can lie."""

from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np

from gpuicwf.formula.expression import COMPARISONS, Node
from gpuicwf.formula.limits import Function, Variables

_BETWEEN_TWO = ("<", "<=", ">", ">=", "min", "minimum", "max", "maximum")
_AT_ZERO = ("abs", "sign", "atan2", "arctan2")
_AT_WHOLE_NUMBERS = ("floor", "ceil", "mod")
_ROOTS = ("sqrt", "cbrt", "**", "pow")
_BISECTIONS = 36


def is_rough(node: Node) -> bool:
    """Whether the node's own operation can make a jump or a kink."""
    if not node.continuous:
        return False
    if node.function:
        # A table stands for a smooth curve, whatever joins its rows.
        return not isinstance(options := node.function.description, dict) or "outside" in options
    if node.kind in _ROOTS:
        # As in sqrt(x**2), and unlike sqrt(x**2 + 1).
        return node.children[0].kind in ("*", "**", "pow") and not _is_whole_power(node)
    return node.kind in (*_BETWEEN_TWO, *_AT_ZERO, *_AT_WHOLE_NUMBERS)


def is_polynomial(node: Node) -> bool:
    if not node.continuous or node.kind == "variable":
        return True
    return (node.kind in ("+", "*") or _is_whole_power(node)) and all(map(is_polynomial, node.children))


def picks_points(node: Node) -> bool:
    """Whether the formula tests for equality, which has a meaning on the grid alone."""
    return any(part.kind in ("==", "!=") and part.continuous for part in node.walk())


def _is_whole_power(node: Node) -> bool:
    if node.kind not in ("**", "pow") or node.children[1].variables:
        return False
    return isinstance(power := node.children[1].constant, float) and power >= 0 and power.is_integer()


def switches(trees: Iterable[Node], variable: str) -> list[Function]:
    """Functions whose zeros are the jumps, kinks and centres, such as x − x₀, along one variable."""
    found: dict[Hashable, Function] = {}
    for node in (node for tree in trees for node in tree.walk() if variable in node.variables):
        for key, function in _switches(node):
            found.setdefault(key, function)
    return list(found.values())


def _switches(node: Node) -> Iterator[tuple[Hashable, Function]]:
    first, last = (node.children[k] if node.children else node for k in (0, -1))
    if node.kind in ("variable", "+"):
        yield node.form({}), node.evaluate
    elif node.kind in _AT_ZERO:
        yield first.form({}), first.evaluate
    elif node.kind in (*_BETWEEN_TWO, *COMPARISONS):
        yield node.form({}), lambda at: first.evaluate(at) - last.evaluate(at)
    elif node.kind in _AT_WHOLE_NUMBERS:

        def wave(at: Variables) -> np.ndarray:
            return np.sin(np.pi * first.evaluate(at) / (1 if first is last else last.evaluate(at)))

        yield node.form({}), wave


def zeros(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], lines: int, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lines and fractional indices at which function(line, index) changes sign between two points."""
    values = function(np.arange(lines)[:, None], np.arange(float(points)))
    above, known = values > 0, np.isfinite(values)
    rows, cells = np.nonzero((above[:, 1:] != above[:, :-1]) & known[:, 1:] & known[:, :-1])
    before, after = values[rows, cells], values[rows, cells + 1]
    places = cells + before / (before - after)
    # Most are straight lines.
    if not len(rows) or (np.abs(function(rows, places)) <= 1e-11 * np.abs(before - after)).all():
        return rows, places
    places = cells + 0.5
    for step in 0.5 ** np.arange(2, _BISECTIONS):
        places = places + np.where((function(rows, places) > 0) == (before > 0), step, -step)
    return rows, places
