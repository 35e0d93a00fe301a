"""The operators of a formula, whose factors act in the order written, and the checks on their arguments."""

import itertools

from gpuicwf.errors import InputError
from gpuicwf.formula.expression import OPERATORS, Node
from gpuicwf.formula.families import Summand
from gpuicwf.formula.text import quoted

MOST_TERMS = 20_000
_HIGHEST_POWER = 12

# Operators and functions, from left to right, and the text to quote for their product.
Word = tuple[tuple[Node, ...], str]


def multiplied_out(tree: Node, what: str) -> list[Word]:
    """The formula as a sum of ordered products. A part without operators stays whole."""
    if not tree.has_operators or tree.kind in OPERATORS:
        return [((tree,), tree.text)]
    if tree.kind == "+":
        return [word for child in tree.children for word in multiplied_out(child, what)]
    if tree.kind == "where" and not tree.children[0].has_operators:
        return multiplied_out(as_a_sum(tree), what)
    parts = [multiplied_out(factor, what) for factor in _factors(tree, what)]
    words: list[tuple[Node, ...]] = [()]
    for part in parts:
        if len(words) * len(part) > MOST_TERMS:
            raise InputError(f"Multiplied out, {what} has over {MOST_TERMS} terms. Write it with fewer.")
        words = [(*word, *nodes) for word, (nodes, _) in itertools.product(words, part)]
    if len(words) == 1:
        return [(words[0], tree.text)]
    return [(word, "*".join(_bracketed(n) for n in word if not isinstance(n, Summand))) for word in words]


def as_a_sum(where: Node) -> Node:
    """where(c, a, b) as (c != 0) a + (c == 0) b."""
    condition, *branches = where.children
    chosen = Node("where", condition.text, (condition, Node("number", "1", value=1.0), Node("number", "0")))
    others = Node("where", f"1 - ({condition.text})", (condition, *chosen.children[:0:-1]))
    parts = zip((chosen, others), branches, strict=True)
    return Node("+", where.text, tuple(Node("*", where.text, part) for part in parts))


def _factors(node: Node, what: str) -> tuple[Node, ...]:
    if node.kind == "*":
        return node.children
    is_power = node.kind in ("**", "pow") and not node.children[1].variables
    if is_power and (power := node.children[1].constant) in range(1, _HIGHEST_POWER + 1):
        return node.children[:1] * round(power.real)
    raise InputError(
        f"{quoted(node.text)} in {what} is a function of an operator. Operators can be added, multiplied, "
        f"and raised to the powers 1 to {_HIGHEST_POWER}. Write it as a series in those."
    )


def _bracketed(node: Node) -> str:
    return node.text if node.kind in ("number", "unit", "variable", "**", *OPERATORS) else f"({node.text})"


def check_operators(tree: Node, what: str) -> None:
    """Refuse an operator on the wrong kind of particle, and a level that does not exist."""
    for node in tree.walk():
        if node.kind in ("==", "!="):
            for variable, other in itertools.permutations(node.children):
                if variable.levels and not other.variables:
                    _check_level(other, variable, node, what)
        elif node.kind == "transition":
            if not node.children[0].levels:
                raise InputError(
                    f"{quoted(node.text)} in {what} needs a particle with levels. Give "
                    f'{node.children[0].text} a grid such as {{kind = "levels", count = 2}}.'
                )
            for level in node.children[1:]:
                _check_level(level, node.children[0], node, what)
        elif node.kind in ("momentum", "kinetic", "delta"):
            for discrete in (part.text for part in node.walk() if part.levels):
                raise InputError(
                    f"{quoted(node.text)} in {what} needs a continuous coordinate, and {discrete} has "
                    f"levels. Use transition({discrete}, i, j) or ({discrete} == i)."
                )


def _check_level(level: Node, variable: Node, node: Node, what: str) -> None:
    if level.variables or level.constant not in range(variable.levels):
        raise InputError(
            f"The level {level.text} of {quoted(node.text)} in {what} is out of range. {variable.text} has "
            f"the levels 0 to {variable.levels - 1}: use one of them, or raise its count."
        )
