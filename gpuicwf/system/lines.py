"""A sum of terms along the lines of its grid, between the points and a little beyond the ends."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuicwf.formula import switches
from gpuicwf.formula.limits import Function, Variables
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.quadrature import Spots
from gpuicwf.system.terms import Term


@dataclass(frozen=True)
class Lines:
    """Lines along the coordinate `label`. `others` has each other coordinate as [line], or one for all.

    Places count from one spacing before the grid's first point, so that a wall at its very end is seen.
    """

    terms: Sequence[Term]
    label: str
    axis: Axis
    others: Variables
    count: int

    def __call__(self, lines: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The terms' sum, and NaN where it has no real value."""
        return self._values(partial(_total, self.terms), lines, places)

    def suspects(self) -> Spots:
        """Where the formulas switch, or have the centre of a feature."""
        trees = (tree for term in self.terms for tree in term.formulas)
        found = [(np.zeros(0, dtype=int), np.zeros(0))]
        for switch in switches.switches(trees, self.label):
            found.append(switches.zeros(partial(self._values, switch), self.count, self.axis.count + 2))
        return Spots(*map(np.concatenate, zip(*found, strict=True)))

    def _values(self, function: Function, lines: np.ndarray, places: np.ndarray) -> np.ndarray:
        shape, inside = np.broadcast_shapes(lines.shape, places.shape), np.clip(places, 1, self.axis.count)
        values = np.array(np.broadcast_to(self._at(function, lines, inside), shape))
        if (beyond := np.broadcast_to(places != inside, shape)).any():
            values[beyond] = self._at(function, *(np.broadcast_to(a, shape)[beyond] for a in (lines, places)))
        return values

    def _at(self, function: Function, lines: np.ndarray, places: np.ndarray) -> np.ndarray:
        at = {name: x[lines] if np.ndim(x) else x for name, x in self.others.items()}
        return _tried(function, at | {self.label: self.axis.positions(places - 1)}).real


def off_grid(terms: Sequence[Term], at: Variables, real: bool = True) -> np.ndarray:
    """The terms' sum at any coordinates, and NaN where it has no value."""
    values = _tried(partial(_total, terms), at)
    return values.real if real else values


def _total(terms: Sequence[Term], at: Variables) -> np.ndarray:
    return np.asarray(sum(term(at) for term in terms))


def _tried(function: Function, at: Variables) -> np.ndarray:
    # A user's function has promised nothing but values on the grid, so it may fail in any way here.
    with np.errstate(all="ignore"), suppress(Exception):
        return function(at) + 0.0
    return np.array(np.nan)
