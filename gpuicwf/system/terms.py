"""The terms of a potential or an observable: products of functions and operators, whatever their source."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula import callables, limits, switches
from gpuicwf.formula.expression import TIME, Node
from gpuicwf.formula.limits import Function, Variables
from gpuicwf.formula.splitting import particles_in
from gpuicwf.system.grids.grid import Grid


@dataclass(frozen=True)
class Factor:
    """A `function` of the coordinates of some `particles`."""

    particles: frozenset[str]
    function: Function
    # Given numbers for some particles, this is equal for factors that differ only in those particles' names.
    form: Callable[[Mapping[str, int]], Hashable]

    @property
    def formula(self) -> Node | None:
        """The factor's tree, unless it is a callable, an array or a number."""
        return owner if isinstance(owner := getattr(self.function, "__self__", None), Node) else None

    @classmethod
    def of(cls, node: Node) -> "Factor":
        return cls(particles_in(node), node.evaluate, node.form)

    @classmethod
    def of_number(cls, number: complex) -> "Factor":
        return cls.of(Node("number", f"{number:g}", value=number if number.imag else number.real))

    @classmethod
    def of_constant(cls, given: Any) -> "Factor":
        return cls(frozenset(), partial(_constant, given), partial(_form, given, ()))

    @classmethod
    def of_table(cls, table: np.ndarray, grids: Mapping[str, Grid], text: str, given: Any = None) -> "Factor":
        """With an array axis for each coordinate on these `grids`. Tables of one `given` object are alike."""
        form = partial(_form, table if given is None else given, tuple(grids))
        return cls(frozenset(grids), partial(_look_up, table, grids, text), form)

    @classmethod
    def of_callable(
        cls, given: Any, grids: Mapping[str, Grid], text: str, time: int | None = None
    ) -> "Factor":
        """`time` is the place of t among its arguments, if it takes that."""
        form = partial(_form, given, tuple(grids))
        if time is None:
            return cls(frozenset(grids), partial(_call, given, grids, text), form)
        return TimedCallable(frozenset(grids), partial(_call_in_time, given, grids, text, time), form)

    @property
    def operator(self) -> Node | None:
        """The factor's node if it is an operator, which has no values."""
        return node if (node := self.formula) and node.has_operators else None

    @property
    def has_time(self) -> bool:
        return bool((node := self.formula) and TIME in node.variables)

    def at(self, time: float) -> "Factor":
        return Factor.of(node.at(time)) if (node := self.formula) and self.has_time else self


class TimedCallable(Factor):
    """A callable that also takes the time."""

    @property
    def has_time(self) -> bool:
        return True

    def at(self, time: float) -> Factor:
        return Factor(self.particles, partial(_at_time, self.function, time), self.form)


def _at_time(function: Function, time: float, at: Variables) -> np.ndarray:
    return function({**at, TIME: np.array(time)})


@dataclass(frozen=True)
class Term:
    """A product of factors, which act in their order if some are operators."""

    factors: tuple[Factor, ...]
    text: str
    # An array has values on the grid only, and no poles.
    tabulated: bool = False

    @cached_property
    def particles(self) -> frozenset[str]:
        return frozenset().union(*(factor.particles for factor in self.factors))

    @property
    def formulas(self) -> list[Node]:
        return [factor.formula for factor in self.factors if factor.formula]

    @cached_property
    def operators(self) -> list[Node]:
        return [factor.operator for factor in self.factors if factor.operator]

    @property
    def has_contact(self) -> bool:
        return any(node.kind == "delta" for node in self.operators)

    @cached_property
    def has_time(self) -> bool:
        return any(factor.has_time for factor in self.factors)

    def function(self) -> "Term":
        """The term without its operators."""
        return (
            replace(self, factors=tuple(f for f in self.factors if not f.operator))
            if self.operators
            else self
        )

    def at(self, time: float) -> "Term | None":
        """The term at that time, or None if it is switched off then."""
        if not self.has_time:
            return self
        own = [factor for factor in self.factors if factor.has_time and not factor.particles]
        number = limits.evaluate(
            Term(tuple(own), self.text), {TIME: np.array([time])}, 1e-3 * (time or 1)
        ).item()
        if not np.isfinite(number):
            raise InputError(f"The term `{self.text}` has no finite value at t = {time:g}. Correct it there.")
        rest = (factor.at(time) for factor in self.factors if factor not in own)
        return replace(self, factors=(*rest, Factor.of_number(number))) if number else None

    @property
    def on_points_only(self) -> bool:
        """Whether the term says nothing of what lies between the grid's points."""
        return self.tabulated or any(map(switches.picks_points, self.formulas))

    @property
    def is_polynomial(self) -> bool:
        return not self.is_opaque and all(map(switches.is_polynomial, self.formulas))

    @property
    def is_opaque(self) -> bool:
        """Whether a part is known only by its values."""
        calls = any(node.function for tree in self.formulas for node in tree.walk())
        return calls or any(factor.particles and not factor.formula for factor in self.factors)

    @cached_property
    def may_be_rough(self) -> bool:
        """Whether it can have a step or a cusp."""
        return not self.on_points_only and bool(self._rough_variables)

    @property
    def is_aligned(self) -> bool:
        """Whether each step or cusp depends on one coordinate alone."""
        return all(count == 1 for count in self._rough_variables)

    @property
    def _rough_variables(self) -> list[float]:
        """For each part that can be rough, on how many coordinates it depends."""
        nodes = (node for tree in self.formulas for node in tree.walk() if switches.is_rough(node))
        unseen = (math.inf for factor in self.factors if factor.particles and not factor.formula)
        return [*(len(node.continuous) for node in nodes), *unseen]

    def form(self, roles: Mapping[str, int]) -> Hashable:
        return tuple(factor.form(roles) for factor in self.factors)

    def __call__(self, variables: Variables) -> np.ndarray:
        return np.asarray(
            math.prod(factor.function(variables) for factor in self.factors) if self.factors else 1.0
        )


class SampledTerm(Term):
    """One whose steps and cusps are not integrated, since they move."""

    @cached_property
    def may_be_rough(self) -> bool:
        return False


def at_time(terms: Sequence[Term], time: float) -> list[Term]:
    return [own for term in terms if (own := term.at(time))]


def _constant(value: Any, _: Variables) -> np.ndarray:
    return callables.as_double(value)


def _form(given: Any, particles: tuple[str, ...], roles: Mapping[str, int]) -> Hashable:
    return id(given), *(roles.get(particle, particle) for particle in particles)


def _call(function: Callable[..., Any], grids: Mapping[str, Grid], text: str, at: Variables) -> np.ndarray:
    return callables.call(function, _points(grids, at), text)


def _call_in_time(
    function: Callable[..., Any], grids: Mapping[str, Grid], text: str, place: int, at: Variables
) -> np.ndarray:
    """With t at that `place` among the arguments."""
    points = _points(grids, at)
    return callables.call(function, [*points[:place], [at[TIME]], *points[place:]], text)


def _points(grids: Mapping[str, Grid], at: Variables) -> list[list[np.ndarray]]:
    return [[at[name] for name in grid.coordinate_names(particle)] for particle, grid in grids.items()]


def _look_up(table: np.ndarray, grids: Mapping[str, Grid], text: str, at: Variables) -> np.ndarray:
    """The table's own values on grid points; a cubic spline for a particle clamped between them."""
    names = [name for particle, grid in grids.items() for name in grid.coordinate_names(particle)]
    axes = [axis for grid in grids.values() for axis in grid.axes]
    indices = []
    for dimension, (name, axis) in enumerate(zip(names, axes, strict=True)):
        where, slack = axis.places(at[name]), 1e-9 * axis.spacing
        nearest = np.rint(where).astype(int)
        if at[name].min() < axis.points[0] - slack or at[name].max() > axis.points[-1] + slack:
            raise InputError(
                f"`{text}` is tabulated for {name} from {axis.points[0]:g} to {axis.points[-1]:g} only. "
                "Stay within that range, or give the term as a formula or a callable."
            )
        if np.abs(where - nearest).max() > 1e-9:
            from scipy.interpolate import CubicSpline

            distinct, inverse = np.unique(at[name], return_inverse=True)
            table = CubicSpline(axis.points, table, axis=dimension)(distinct)
            nearest = inverse.reshape(where.shape)
        indices.append(nearest)
    return table[tuple(indices)]
