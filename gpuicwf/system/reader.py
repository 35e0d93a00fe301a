"""Reads what users write for a potential or an observable (formulas, callables, arrays) into terms."""

import inspect
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula import callables
from gpuicwf.formula.callables import NamedFunction
from gpuicwf.formula.expression import Node
from gpuicwf.formula.families import Family
from gpuicwf.formula.functions import INFINITE
from gpuicwf.formula.parser import Variable, parse
from gpuicwf.formula.splitting import split
from gpuicwf.formula.units import DIMENSIONS
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.particle import Particle
from gpuicwf.system.terms import Factor, Term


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
            return [Term((Factor.of_constant(given),), repr(given))]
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
            return Term((Factor.of_callable(given, grids, text, required.index("t")),), text)
        if not 1 <= len(names) <= 2:
            raise InputError(
                f"`{text}` in {what} takes {len(names)} particles, and a callable or array may take one or "
                "two. Give a list with one entry for each one-body and pair term, or give one formula."
            )
        if callable(given):
            return Term((Factor.of_callable(given, grids, text),), text)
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
        return Term((Factor.of_table(callables.as_double(table), grids, text, given),), text, tabulated=True)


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
