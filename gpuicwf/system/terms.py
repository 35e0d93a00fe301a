"""What users write for a potential or an observable (formulas, callables, arrays), as uniform terms."""

import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula import callables, limits, switches
from gpuicwf.formula.callables import NamedFunction
from gpuicwf.formula.expression import TIME, Node
from gpuicwf.formula.families import Family
from gpuicwf.formula.functions import INFINITE
from gpuicwf.formula.limits import Function, Variables
from gpuicwf.formula.parser import Variable, parse
from gpuicwf.formula.splitting import particles_in, split
from gpuicwf.formula.units import DIMENSIONS
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.particle import Particle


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
    def of_table(cls, table: np.ndarray, grids: Mapping[str, Grid], text: str) -> "Factor":
        """With an array axis for each coordinate of the particles that have these `grids`."""
        return cls(
            frozenset(grids), partial(_look_up, table, grids, text), partial(_form, table, tuple(grids))
        )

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


@dataclass(frozen=True)
class Reader:
    """Reads what users give for `what`. It may hold `operators`, and if it is an "energy" walls and time.

    A family in `shown` is summed over the members of those numbers alone.
    """

    particles: Mapping[str, Particle]
    parameters: Mapping[str, float]
    what: str
    dimension: str = "any"
    families: Mapping[str, Family] = field(default_factory=dict)
    operators: bool = True
    shown: Mapping[str, Sequence[int]] | None = None

    def terms(self, given: Any) -> list[Term]:
        """From a formula, number, callable or array, a mapping from particles to those, or a list."""
        if isinstance(given, str):
            return [
                Term(tuple(map(Factor.of, nodes)), text) for nodes, text in split(self.tree(given), self.what)
            ]
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, numbers.Complex) and not isinstance(given, bool):
            if isinstance(given, int):
                checks.real(given, f"A number in {self.what}")
            factor = Factor(frozenset(), partial(_constant, given), partial(_form, given, ()))
            return [Term((factor,), repr(given))]
        if isinstance(given, Mapping):
            terms = []
            for key, part in given.items():
                own = {name: self.particles[name] for name in _named(key, self._grids, self.what)}
                if isinstance(part, str | numbers.Number):
                    terms += replace(self, particles=own, families={}).terms(part)
                else:
                    terms.append(self._term(part, tuple(own)))
            return terms
        if isinstance(given, np.ndarray):
            return [self._term(given, _particles_of_shape(given.shape, self._grids, self.what))]
        if callable(given):
            return [
                self._term(given, _particles_of_signature(given, self._grids, self.what, self._admits_time))
            ]
        if isinstance(given, list | tuple):
            if len(given) > 1 and _only_numbers(given):
                return self.terms(_array(given, self.what))
            return [term for part in given for term in self.terms(part)]
        raise InputError(
            f"Expected a formula, a callable, an array or a list of them for {self.what}, not {shown(given)}."
        )

    def tree(self, text: str) -> Node:
        walls = self.dimension == "energy"
        return parse(
            text, self._variables, self.parameters, self.what, self.dimension, self.families, True, walls,
            self.operators, self.shown,
        )  # fmt: skip

    @cached_property
    def _grids(self) -> dict[str, Grid]:
        return {name: particle.grid for name, particle in self.particles.items()}

    @cached_property
    def _variables(self) -> dict[str, Variable]:
        kinds = {
            particle: [
                (ending, Variable(None if own == DIMENSIONS["length"] else own, axis.count * axis.discrete))
                for ending, own, axis in zip(
                    grid.coordinate_names(""), particle.dimensions, grid.axes, strict=True
                )
            ]
            for particle in dict.fromkeys(self.particles.values())
            for grid in [particle.grid]
        }
        return {
            name + ending: own for name, particle in self.particles.items() for ending, own in kinds[particle]
        }

    @property
    def _admits_time(self) -> bool:
        return self.dimension == "energy" and "t" not in self.particles

    def _term(self, given: Any, names: tuple[str, ...]) -> Term:
        label = getattr(given, "__name__", "function").strip("<>") if callable(given) else "array"
        text, what, grids = f"{label}({', '.join(names)})", self.what, {i: self._grids[i] for i in names}
        required = [p.name for p in _positional(given) if p.default is p.empty] if callable(given) else []
        if self._admits_time and "t" in required and len(required) == len(names) + 1 <= 3:
            call = partial(_call_in_time, given, grids, text, required.index("t"))
            return Term((TimedCallable(frozenset(names), call, partial(_form, given, names)),), text)
        if not 1 <= len(names) <= 2:
            raise InputError(
                f"`{text}` in {what} takes {len(names)} particles, and a callable or array may take one or "
                "two. Give a list with one entry for each one-body and pair term, or give one formula."
            )
        form = partial(_form, given, names)
        if callable(given):
            return Term((Factor(frozenset(names), partial(_call, given, grids, text), form),), text)
        table, shape = _array(given, what), _shape(names, grids)
        is_matrix = self.operators and len(names) == 1 and table.shape == (math.prod(shape),) * 2
        if table.dtype.kind not in "biufc" or not (table.shape == shape or is_matrix):
            raise InputError(
                f"`{text}` in {what} must be numbers of shape {shape}, not of shape {table.shape}."
            )
        table = np.where(table == np.inf, INFINITE, table) if (table == np.inf).any() else table
        if not np.isfinite(table).all():
            raise InputError(f"`{text}` in {what} holds NaN or −inf. Replace them with finite values.")
        if is_matrix:
            matrix = NamedFunction(label, np.positive, (None, None), callables.as_double(table))
            axes = tuple(Node("variable", axis) for axis in grids[names[0]].coordinate_names(names[0]))
            return Term((Factor.of(Node("matrix", text, axes, function=matrix)),), text)
        look_up = partial(_look_up, callables.as_double(table), grids, text)
        return Term((Factor(frozenset(names), look_up, form),), text, tabulated=True)


def at_time(terms: Sequence[Term], time: float) -> list[Term]:
    return [own for term in terms if (own := term.at(time))]


def _only_numbers(given: Any) -> bool:
    """Whether these are nested lists of numbers, which are one array and not a list of terms to add."""
    if isinstance(given, list | tuple):
        return bool(given) and all(map(_only_numbers, given))
    return isinstance(given, numbers.Number)


def _array(given: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(given)
    except ValueError:
        raise InputError(f"An array in {what} has rows of different lengths. Make them equal.") from None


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


def _shape(particles: tuple[str, ...], grids: Mapping[str, Grid]) -> tuple[int, ...]:
    if unknown_ones := [particle for particle in particles if grids[particle].is_open]:
        raise InputError(
            f"An array needs the points of {unknown_ones[0]}. Give its grid a count, or use a formula."
        )
    return tuple(count for particle in particles for count in grids[particle].shape)


def _named(key: Any, grids: Mapping[str, Grid], what: str) -> tuple[str, ...]:
    particles = tuple(key) if checks.is_list(key) else (key,)
    for particle in particles:
        if not isinstance(particle, str) or particle not in grids:
            raise unknown(f"particle in {what}:", particle, grids)
    if len(set(particles)) < len(particles):
        raise InputError(f"The key {key!r} in {what} repeats a particle. Name each once.")
    return particles


def _positional(function: Any) -> list[inspect.Parameter]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _particles_of_signature(
    function: Any, grids: Mapping[str, Grid], what: str, time: bool
) -> tuple[str, ...]:
    positional = _positional(function)
    names = [p.name for p in positional if p.default is p.empty or p.name in grids]
    if time and "t" in names and max(len(names), len(grids)) > 1:
        positional, names = [p for p in positional if p.name != "t"], [name for name in names if name != "t"]
        if not names:
            return ()
    if len(grids) == 1 and len(names) <= 1:
        return tuple(grids)
    if not names or names != [p.name for p in positional[: len(names)]]:
        raise InputError(
            f"A callable in {what} must take particles first, by name, as in `lambda r, R: ...`. "
            'Otherwise name them in a mapping, as in {("r", "R"): function}.'
        )
    return _named(names, grids, what)


def _particles_of_shape(shape: tuple[int, ...], grids: Mapping[str, Grid], what: str) -> tuple[str, ...]:
    groups = [*itertools.combinations(grids, 1), *itertools.combinations(grids, 2)]
    fitting = [group for group in groups if _shape(group, grids) == shape]
    if len(fitting) != 1:
        problem = "several particles or pairs" if fitting else "no particle or pair"
        shapes = ", ".join(f"{name} {grid.shape}" for name, grid in grids.items())
        raise InputError(
            f"An array of shape {shape} in {what} fits {problem} (grids: {shapes}). "
            'Name its particles in a mapping, as in {("r", "R"): array}.'
        )
    return fitting[0]
