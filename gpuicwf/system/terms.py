"""What users write for a function of the coordinates (formulas, callables, arrays), as uniform terms."""

import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula import callables, switches
from gpuicwf.formula.expression import Node
from gpuicwf.formula.families import Family
from gpuicwf.formula.functions import INFINITE
from gpuicwf.formula.limits import Function, Variables
from gpuicwf.formula.parser import parse
from gpuicwf.formula.splitting import particles_in, split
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


@dataclass(frozen=True)
class Term:
    """A product of factors. In three or more particles, each factor is one-body."""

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
        return [*(len(node.variables) for node in nodes), *unseen]

    def form(self, roles: Mapping[str, int]) -> Hashable:
        return tuple(factor.form(roles) for factor in self.factors)

    def __call__(self, variables: Variables) -> np.ndarray:
        return np.asarray(math.prod(factor.function(variables) for factor in self.factors))


def read_terms(
    given: Any,
    grids: Mapping[str, Grid],
    parameters: Mapping[str, float],
    what: str,
    dimension: str = "any",
    families: Mapping[str, Family] | None = None,
) -> list[Term]:
    """Terms from a formula, number, callable or array, a mapping from particles to those, or a list."""
    if isinstance(given, str):
        variables = [name for particle, grid in grids.items() for name in grid.coordinate_names(particle)]
        tree = parse(given, variables, parameters, what, dimension, families, walls=dimension == "energy")
        return [
            Term(tuple(Factor(particles_in(node), node.evaluate, node.form) for node in nodes), text)
            for nodes, text in split(tree, what)
        ]
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    if isinstance(given, numbers.Complex) and not isinstance(given, bool):
        if isinstance(given, int):
            checks.real(given, f"A number in {what}")
        factor = Factor(frozenset(), partial(_constant, given), partial(_form, given, ()))
        return [Term((factor,), repr(given))]
    if isinstance(given, Mapping):
        terms = []
        for key, part in given.items():
            own = {particle: grids[particle] for particle in _named(key, grids, what)}
            if isinstance(part, str | numbers.Number):
                terms += read_terms(part, own, parameters, what, dimension)
            else:
                terms.append(_term(part, tuple(own), grids, what))
        return terms
    if isinstance(given, np.ndarray):
        return [_term(given, _particles_of_shape(given.shape, grids, what), grids, what)]
    if callable(given):
        return [_term(given, _particles_of_signature(given, grids, what), grids, what)]
    if isinstance(given, list | tuple):
        if len(given) > 1 and _only_numbers(given):
            return read_terms(_array(given, what), grids, parameters, what)
        parts = (read_terms(part, grids, parameters, what, dimension, families) for part in given)
        return list(itertools.chain(*parts))
    raise InputError(
        f"Expected a formula, a callable, an array or a list of them for {what}, not {shown(given)}."
    )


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


def _term(given: Any, particles: tuple[str, ...], grids: Mapping[str, Grid], what: str) -> Term:
    label = getattr(given, "__name__", "function").strip("<>") if callable(given) else "array"
    text = f"{label}({', '.join(particles)})"
    if not 1 <= len(particles) <= 2:
        raise InputError(
            f"`{text}` in {what} takes {len(particles)} particles, and a callable or array may take one or "
            "two. Give a list with one entry for each one-body and pair term, or give one formula."
        )
    own = {particle: grids[particle] for particle in particles}
    form = partial(_form, given, particles)
    if callable(given):
        return Term((Factor(frozenset(particles), partial(_call, given, own, text), form),), text)
    table, shape = _array(given, what), _shape(particles, grids)
    if table.dtype.kind not in "biufc" or table.shape != shape:
        raise InputError(f"`{text}` in {what} must be numbers of shape {shape}, not of shape {table.shape}.")
    table = np.where(table == np.inf, INFINITE, table) if (table == np.inf).any() else table
    if not np.isfinite(table).all():
        raise InputError(f"`{text}` in {what} holds NaN or −inf. Replace them with finite values.")
    look_up = partial(_look_up, callables.as_double(table), own, text)
    return Term((Factor(frozenset(particles), look_up, form),), text, tabulated=True)


def _form(given: Any, particles: tuple[str, ...], roles: Mapping[str, int]) -> Hashable:
    return id(given), *(roles.get(particle, particle) for particle in particles)


def _call(function: Callable[..., Any], grids: Mapping[str, Grid], text: str, at: Variables) -> np.ndarray:
    points = [[at[name] for name in grid.coordinate_names(particle)] for particle, grid in grids.items()]
    return callables.call(function, points, text)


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


def _particles_of_signature(function: Any, grids: Mapping[str, Grid], what: str) -> tuple[str, ...]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = [p.name for p in positional if p.default is p.empty or p.name in grids]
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
