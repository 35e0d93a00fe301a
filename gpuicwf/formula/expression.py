"""The tree that a formula is parsed into, and its evaluation on arrays."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import eq, ge, gt, le, lt, ne
from typing import Any

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula.callables import NamedFunction
from gpuicwf.formula.functions import FUNCTIONS, Rounded, add
from gpuicwf.formula.units import Dimension

COMPARISONS = {"<": lt, "<=": le, ">": gt, ">=": ge, "==": eq, "!=": ne}
# The kinds of node that have no values, but act on a state. A "matrix" is one that the user has named.
OPERATORS = ("momentum", "kinetic", "transition", "delta", "matrix")
# The variable for the time in a potential. No particle can have this name.
TIME = "(t)"
_ARITHMETIC: dict[str, Callable[..., Any]] = {"**": np.power, "1/": lambda x: np.divide(1.0, x)}
# These pass on about the relative error of their first argument.
_KEEPING_LOSS = ("abs", "sqrt", "real", "pow", "**", "1/")


@dataclass(frozen=True, eq=False)
class Node:
    """A node of a formula's tree. `text` is the part that messages quote, or a variable's name.

    `kind` is "number", "unit", "variable", "+", "*", "1/", "**", "call", a comparison, a function or an
    operator. The `value` of a variable is its number of levels, or 0 if it is continuous.
    """

    kind: str
    text: str
    children: tuple["Node", ...] = ()
    value: complex = 0.0
    # The user's own function, in a call.
    function: NamedFunction | None = None
    # The dimension of a number or unit if that is known, of a variable unless it is a length, and
    # the power of an intensity in it.
    dimension: Dimension | None = None
    intensity: float = 0.0

    @cached_property
    def size(self) -> int:
        return 1 + sum(child.size for child in self.children)

    @cached_property
    def constant(self) -> complex:
        """The value of a node without variables."""
        return self.evaluate({}).item()

    @cached_property
    def variables(self) -> frozenset[str]:
        if self.kind == "variable":
            return frozenset([self.text])
        return frozenset().union(*(child.variables for child in self.children))

    @property
    def levels(self) -> int:
        return round(self.value.real) if self.kind == "variable" else 0

    @cached_property
    def continuous(self) -> frozenset[str]:
        """The variables that are neither levels nor the time."""
        if self.kind == "variable":
            return frozenset() if self.value or self.text == TIME else self.variables
        return frozenset().union(*(child.continuous for child in self.children))

    @cached_property
    def has_operators(self) -> bool:
        return self.kind in OPERATORS or any(child.has_operators for child in self.children)

    def at(self, time: float) -> "Node":
        """The tree with a number in place of the time."""
        if TIME not in self.variables:
            return self
        if self.kind == "variable":
            return Node("number", "t", value=time, dimension=self.dimension)
        return replace(self, children=tuple(child.at(time) for child in self.children))

    def form(self, roles: Mapping[str, int]) -> Hashable:
        """A key that is equal for trees that compute the same, with particles numbered as in `roles`."""
        if self.kind == "variable":
            particle, _, axis = self.text.partition(".")
            return roles.get(particle, particle), axis
        return self.kind, self.value, self.function, *(child.form(roles) for child in self.children)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def evaluate(self, variables: Mapping[str, Any]) -> np.ndarray:
        """The value for broadcastable `variables`; NaN or infinite where it has none."""
        with np.errstate(all="ignore"):
            try:
                return np.asarray(self._evaluate(variables).value)
            except TypeError:
                raise InputError(
                    f"`{self.text}` gives a complex number to a function of real ones. Use real() or abs()."
                ) from None

    def _evaluate(self, variables: Mapping[str, Any]) -> Rounded:
        if self.kind in ("number", "unit"):
            return Rounded(np.asarray(self.value))
        if self.kind == "variable":
            return Rounded(variables[self.text])
        if self.kind == "+":
            return add(child._evaluate(variables) for child in self.children)
        if self.kind == "*":
            return self._product(variables)
        arguments = [child._evaluate(variables) for child in self.children]
        if self.function:
            return Rounded(self.function(*(argument.value for argument in arguments)))
        if self.kind in COMPARISONS:
            return Rounded(_compare(self.kind, *arguments))
        function = _ARITHMETIC[self.kind] if self.kind in _ARITHMETIC else FUNCTIONS[self.kind][0]
        value = function(*(argument.value for argument in arguments))
        return Rounded(value, arguments[0].loss if self.kind in _KEEPING_LOSS else 1.0)

    def _product(self, variables: Mapping[str, Any]) -> Rounded:
        """The product of the children. A reciprocal is divided by, since 49 * (1/49) is not 1."""
        product, largest_loss = Rounded(1.0)
        for child in self.children:
            divides = child.kind == "1/"
            value, loss = (child.children[0] if divides else child)._evaluate(variables)
            product = np.divide(product, value) if divides else np.multiply(product, value)
            largest_loss = np.maximum(largest_loss, loss)
        return Rounded(product, largest_loss)


def _compare(symbol: str, left: Rounded, right: Rounded) -> np.ndarray:
    difference = add([left, Rounded(-right.value, right.loss)]).value
    if np.iscomplexobj(difference):
        raise TypeError
    difference = np.where(left.value == right.value, 0.0, difference)
    return np.where(np.isnan(difference), np.nan, COMPARISONS[symbol](difference, 0))
