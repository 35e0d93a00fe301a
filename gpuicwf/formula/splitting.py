"""Splitting a formula into terms, each in at most two particles or a product of one-body factors.

A term with an operator or with levels may tie more particles together.
"""

import itertools
from collections.abc import Iterator

from gpuicwf.errors import InputError
from gpuicwf.formula.expression import TIME, Node
from gpuicwf.formula.operators import MOST_TERMS, Word, as_a_sum, multiplied_out

_MOST_FACTORS = 500_000
_HIGHEST_EXPANDED_POWER = 8


def particles_in(node: Node) -> frozenset[str]:
    return frozenset(variable.partition(".")[0] for variable in node.variables if variable != TIME)


def split(tree: Node, what: str) -> list[Word]:
    """The terms' factors. Those of a term with operators keep their order."""
    terms: list[Word] = []
    for nodes, text in multiplied_out(tree, what):
        if not any(node.has_operators for node in nodes):
            terms += _split(nodes, text, what, False)
            continue
        runs = [(is_fixed, tuple(run)) for is_fixed, run in itertools.groupby(nodes, _is_operator)]
        choices = [
            [run] if is_fixed else [own for own, _ in _split(run, text, what, True)] for is_fixed, run in runs
        ]
        found = itertools.islice(itertools.product(*choices), MOST_TERMS + 1)
        terms += [(tuple(itertools.chain(*parts)), text) for parts in found]
        _require(len(terms), 0, what)
    _require(len(terms), 0, what)
    return terms


def _is_operator(node: Node) -> bool:
    return node.has_operators


def _require(terms: int, factors: int, what: str) -> None:
    if terms > MOST_TERMS or factors > _MOST_FACTORS:
        raise InputError(
            f"Multiplied out, {what} has over {MOST_TERMS} terms or {_MOST_FACTORS} factors. "
            "Write it with fewer."
        )


def _split(product: tuple[Node, ...], whole: str, what: str, may_tie: bool) -> list[Word]:
    terms: list[Word] = []
    pending: list[Word] = [(product, whole)]
    handled = 0
    while pending:
        nodes, text = pending.pop()
        factors = tuple(factor for node in nodes for factor in _factors(node))
        parts = _distributed(factors, text, what, may_tie)
        handled += len(factors) * max(1, len(parts))
        pending += [((*rest, *own), quoted) for rest, own, quoted in parts[::-1] if handled <= _MOST_FACTORS]
        terms += [] if parts else [(factors, text)]
        _require(len(terms), handled, what)
    return terms


def _distributed(
    factors: tuple[Node, ...], text: str, what: str, may_tie: bool
) -> list[tuple[list[Node], list[Node], str]]:
    """Distribute over the first sum that needs it: (other factors, own factors, text) for each summand."""
    # A function of the time or of one particle's levels counts as a coefficient.
    varying = [factor for factor in factors if factor.continuous or len(particles_in(factor)) > 1]
    if not varying and sum(bool(factor.variables) for factor in factors) == 1:
        varying = [factor for factor in factors if particles_in(factor)]
    involved = frozenset().union(*map(particles_in, varying))
    joint = [factor for factor in varying if len(particles_in(factor)) > 1]
    only_a_sum = len(varying) == 1 and varying[0].kind == "+"
    # Anything else in two particles stays whole: (1 − exp(−d))/d is finite, and its two parts are not.
    if not only_a_sum and (len(involved) <= 2 or not joint):
        return []
    expanded = varying[0] if only_a_sum else joint[0]
    rest = list(factors)
    rest.remove(expanded)
    if expanded.kind == "+":
        return [(rest, [child], child.text if only_a_sum else text) for child in expanded.children]
    if 1 <= (power := _whole_power(expanded)) <= _HIGHEST_EXPANDED_POWER and expanded.children[0].kind == "+":
        base = expanded.children[0]
        return [(rest, [child, *[base] * (power - 1)], text) for child in base.children]
    if expanded.kind == "where" and not expanded.children[0].continuous:
        return [(rest, [as_a_sum(expanded)], text)]
    if may_tie or any(node.levels for factor in factors for node in factor.walk()):
        return []
    if power > _HIGHEST_EXPANDED_POWER and expanded.children[0].kind == "+":
        raise InputError(
            f"The term `{text}` in {what} has a sum to the power {power}, and in three or more particles "
            f"only powers up to {_HIGHEST_EXPANDED_POWER} are multiplied out. Write it as a sum of products."
        )
    raise InputError(
        f"The term `{text}` in {what} ties {len(involved)} particles together "
        f"({', '.join(sorted(involved))}). A term in three or more particles must be a product of "
        "one-body factors, such as f(a)*g(b)*h(c). Rewrite it as a sum of such products and pair terms."
    )


def _factors(node: Node) -> Iterator[Node]:
    """The factors of a node, through products and their reciprocals and whole powers."""
    if node.kind == "*":
        for child in node.children:
            yield from _factors(child)
    elif len(particles_in(node)) > 1 and (power := _whole_power(node)):
        for factor in _factors(node.children[0]):
            yield _raised(factor, power, node.text)
    else:
        yield node


def _raised(node: Node, power: int, text: str) -> Node:
    """node ** power, with a whole power of a whole power folded into one."""
    if inner := _whole_power(node):
        node, power = node.children[0], inner * power
    if power == -1:
        return Node("1/", text, (node,))
    return node if power == 1 else Node("**", text, (node, Node("number", str(power), value=float(power))))


def _whole_power(node: Node) -> int:
    """The exponent if the node is a reciprocal or a constant whole power, else 0."""
    if node.kind == "1/":
        return -1
    if node.kind != "**" or node.children[1].variables:
        return 0
    exponent = node.children[1].constant
    return int(exponent) if isinstance(exponent, float) and exponent.is_integer() else 0
