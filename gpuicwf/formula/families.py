"""Families of like particles, declared once with a count, and the sums over them in a formula."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

from gpuicwf.errors import InputError
from gpuicwf.formula.expression import Node
from gpuicwf.formula.text import quoted
from gpuicwf.formula.units import PURE

SUMS = ("sum", "sum_pairs", "sum_neighbours", "sum_neighbors")
MOST_OPERATIONS = 300_000

_LABEL = re.compile(r"(?<![\w.])(?P<stem>[^\W\d]\w*'?)(?P<part>\.\w+)?")


class Family(NamedTuple):
    """The particles NAME1, NAME2 and so on. `axes` are the endings of their coordinates, such as ".x"."""

    name: str
    size: int
    axes: tuple[str, ...]
    # In a formula for one member, such as its guess, the bare name is the member of this number.
    meant: int | None = None

    @property
    def members(self) -> list[str]:
        return [f"{self.name}{number}" for number in range(1, self.size + 1)]


class Summand(Node):
    """The factor 1 of a summand in a sum that leaves members out. Its text names the summand's members."""


class OrderedSummand(Summand):
    """That of a sum which knows the members' order, so that one summand does not stand for another."""


class Sums:
    """Expands the sums of one formula. In them, x is any member of the family x, and x' its partner.

    A family in `shown` is summed over the members of those numbers alone, each marked by a `Summand`.
    """

    def __init__(
        self, families: Mapping[str, Family], what: str, shown: Mapping[str, Sequence[int]] | None = None
    ) -> None:
        self._families, self._what = families, what
        self._numbers = {name: (shown or {}).get(name, range(1, f.size + 1)) for name, f in families.items()}
        self._operations, self._partial = 0, set(shown or ())
        # Each way to write a member's coordinate or number, and its standard form.
        self.labels = {
            written: f"{name}{prime}{part}"
            for name, family in families.items()
            for part in (*family.axes, ".index")
            for prime in ("", "'")
            for written in (f"{name}{prime}{part}", f"{name}{part}{prime}")
        }

    def expand(self, kind: str, body: Node, text: str) -> Node:
        stems = self._stems(body)
        families = [self._families[stem] for stem in stems if stem in self._families]
        if not stems or any(family.meant for family in families):
            raise InputError(
                f"{quoted(text)} in {self._what} has no like particles to sum over. Give a particle a count, "
                "and use its name without a number."
            )
        choices: Iterable[tuple[int, ...]]
        if kind == "sum" and len(families) == len(stems):
            count = math.prod(len(self._numbers[family.name]) for family in families)
            choices = product(*(self._numbers[family.name] for family in families))
        elif kind != "sum" and len(families) == 1 and stems == [families[0].name, f"{families[0].name}'"]:
            taken = self._numbers[families[0].name]
            count = math.comb(len(taken), 2) if kind == "sum_pairs" else len(taken) - 1
            neighbours = ((n, n + 1) for n in taken if n < families[0].size)
            choices = combinations(taken, 2) if kind == "sum_pairs" else neighbours
        else:
            raise InputError(
                f"{quoted(text)} in {self._what} names {', '.join(stems)}. sum takes names without a prime. "
                "sum_pairs and sum_neighbours take one name both with and without it, as in sum_pairs(x*x')."
            )
        self._operations += count * body.size
        self._require(self._operations)
        terms = []
        for choice in choices:
            term = _substitute(body, numbers := dict(zip(stems, choice, strict=True)))
            for family in (family.name for family in families if family.name in self._partial):
                own = [stem for stem in stems if stem.rstrip("'") == family]
                ordered = "neighbo" in kind or any(f"{stem}.index" in body.variables for stem in own)
                members = " ".join(f"{family}{numbers[stem]}" for stem in own)
                mark = (OrderedSummand if ordered else Summand)("number", members, value=1.0, dimension=PURE)
                term = Node("*", term.text, (mark, term))
            terms.append(term)
        return Node("+", text, tuple(terms)) if terms else Node("number", text)

    def resolve(self, tree: Node) -> Node:
        """The tree with each bare family name replaced by the member meant. Raises if none is."""
        meant = {name: family.meant for name, family in self._families.items() if family.meant}
        for stem in self._stems(tree):
            if stem not in meant:
                name = stem.rstrip("'")
                raise InputError(
                    f"In {self._what}, {stem} stands for any of {self._families[name].size} like particles. "
                    f"Put it in sum(...), sum_pairs(...) or sum_neighbours(...), or name one, as {name}1."
                )
        return self.within_limit(_substitute(tree, meant))

    def within_limit(self, tree: Node) -> Node:
        self._require(tree.size)
        return tree

    def _require(self, operations: int) -> None:
        if operations > MOST_OPERATIONS:
            fix = "Use fewer particles or terms."
            raise InputError(f"Written out, {self._what} has over {MOST_OPERATIONS} operations. {fix}")

    def _stems(self, node: Node) -> list[str]:
        return sorted({_stem(label) for label in node.variables if label in self.labels})


def _stem(label: str) -> str:
    return label.partition(".")[0]


def _substitute(node: Node, numbers: Mapping[str, int]) -> Node:
    """The tree with each stem, such as x', replaced by the member of the given number."""
    if not any(_stem(label) in numbers for label in node.variables):
        return node

    def member(label: re.Match[str]) -> str:
        if (stem := label["stem"]) not in numbers:
            return label.group()
        name, part = stem.rstrip("'"), label["part"] or ""
        return str(numbers[stem]) if part == ".index" else f"{name}{numbers[stem]}{part}"

    text = _LABEL.sub(member, node.text)
    if node.kind == "variable" and node.text.endswith(".index"):
        return Node("number", text, value=float(text), dimension=PURE)
    return replace(node, text=text, children=tuple(_substitute(child, numbers) for child in node.children))
