"""Stretches of time on which some amplitudes f_k(t) are smooth, so that no pulse or jump is missed."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpuicwf.errors import InputError
from gpuicwf.formula.expression import COMPARISONS, Node
from gpuicwf.formula.limits import Variables

_PROBES = 2**17
_DEGREE = 15
# A stretch may misrepresent the amplitudes by this share of ∫|f| dt.
_TOLERANCE = 1e-9
_MOST_STRETCHES = 200_000
_MOST_LANDMARKS = 2000
_ZERO = Node("number", "0")


class Stretch(NamedTuple):
    """An interval on which the amplitudes are polynomials of modest degree, or zero if not `driven`."""

    start: float
    stop: float
    driven: bool


@dataclass(frozen=True)
class Landmarks:
    """What `formulas` in the variable `time` show of their sharp features, at each of some `points`."""

    formulas: Sequence[Node]
    time: str
    points: Sequence[Variables] = ()

    def probes(self, uniform: np.ndarray) -> tuple[np.ndarray, list[float], np.ndarray]:
        """Times that close in on each feature, and the times of the jumps and of the tables' rows.

        A comparison may jump, and where a sum such as t − t₀ vanishes a short pulse may sit.
        """
        jumps, centres, knots, until = list[float](), list[float](), [np.zeros(0)], uniform[-1]
        for node, at in self._nodes():
            if node.kind in COMPARISONS:
                jumps += _sign_changes(partial(self._value, at, node.children[0], node.children[1]), uniform)
            elif node.kind == "+":
                centres += _sign_changes(partial(self._value, at, node, _ZERO), uniform)[:_MOST_LANDMARKS]
            elif node.function and len(node.children) == 1:
                # Only of a table whose argument only rises or only falls.
                argument = self._value(at, node.children[0], _ZERO, uniform)
                for sign in (sign for sign in (1, -1) if (np.diff(sign * argument) > 0).all()):
                    knots.append(np.interp(sign * node.function.knots, sign * argument, uniform))
        offsets, rows = until * 2.0 ** -np.arange(14, 44, 0.5), np.unique(np.concatenate(knots))
        around = np.add.outer([0.0, *jumps, *centres], np.concatenate([offsets, -offsets])).ravel()
        return np.concatenate([rows, centres, around[(around > 0) & (around < until)]]), jumps, rows

    def _nodes(self) -> Iterator[tuple[Node, Variables]]:
        nodes = (node for tree in self.formulas for node in tree.walk() if self.time in node.variables)
        for node in {node.form({}): node for node in nodes}.values():
            yield from ((node, at) for at in (self.points if len(node.variables) > 1 else [{}]))

    def _value(self, at: Variables, left: Node, right: Node, times: np.ndarray) -> np.ndarray:
        at = {**at, self.time: times}
        return (left.evaluate(at) - right.evaluate(at)).real


def _sign_changes(function: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> list[float]:
    def above(t: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return function(t) > 0

    side = above(times)
    changes = np.flatnonzero(side[1:] != side[:-1])
    low, high = times[changes], times[changes + 1]
    for _ in range(50 * bool(len(changes))):
        middle = (low + high) / 2
        same = above(middle) == side[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return [t for t in high.tolist() if 1e-13 < t / times[-1] < 1 - 1e-13]


def stretches_of(
    amplitudes: Callable[[np.ndarray], np.ndarray],
    landmarks: Landmarks,
    until: float,
    step: float | None,
    noise: float = 0.0,
) -> list[Stretch]:
    """Cut [0, until] for `amplitudes` [time, k], which are rounded by as much as `noise`."""
    count = max(_PROBES, min(int(until / step), 64 * _PROBES)) if step else _PROBES
    uniform = np.linspace(0, until, count + 1)
    near, jumps, knots = landmarks.probes(uniform)
    probes = np.union1d(uniform, near)
    values = amplitudes(probes)
    allowed = _TOLERANCE * np.trapezoid(np.abs(values).max(axis=1), probes)
    cuts = np.union1d([0.0, until], jumps).tolist()
    pending = list(itertools.pairwise(cuts))[::-1]
    found: list[Stretch] = []
    while pending:
        start, stop = pending.pop()
        inside = slice(np.searchsorted(probes, start, "right"), np.searchsorted(probes, stop))
        slack = allowed + noise * (stop - start)
        size, misfit = _fit(amplitudes, start, stop, probes[inside], values[inside])
        if misfit * (stop - start) <= slack or stop - start < 1e-13 * until:
            found.append(Stretch(start, stop, size * (stop - start) > slack))
        else:
            # Between two knots a table is a polynomial, so cutting there ends the search soonest.
            within = knots[np.searchsorted(knots, start, "right") : np.searchsorted(knots, stop)]
            cut = float(within[len(within) // 2]) if len(within) else (start + stop) / 2
            pending += [(cut, stop), (start, cut)]
        if len(found) > _MOST_STRETCHES:
            raise InputError(
                "The field or the potential varies too fast to follow for so long. Shorten `until`."
            )
    return found


def _fit(
    amplitudes: Callable[[np.ndarray], np.ndarray],
    start: float,
    stop: float,
    probes: np.ndarray,
    values: np.ndarray,
) -> tuple[float, float]:
    """The amplitudes' size on an interval, and their distance from polynomials there."""
    nodes = chebyshev.chebpts1(2 * _DEGREE + 2)
    at_nodes = amplitudes(start + (stop - start) * (nodes + 1) / 2)
    series = chebyshev.chebvander(nodes, _DEGREE).T @ at_nodes * (2 / len(nodes))
    series[0] /= 2
    places = np.concatenate([nodes, 2 * (probes - start) / (stop - start) - 1])
    values = np.concatenate([at_nodes, values])
    return float(np.abs(values).max()), float(np.abs(chebyshev.chebval(places, series).T - values).max())


def overlaid(each: Sequence[Sequence[Stretch]]) -> list[Stretch]:
    """The stretches on which several sets of amplitudes are all smooth."""
    cuts = np.unique([0.0, *(stretch.stop for own in each for stretch in own)])
    # Two sets may place one jump a rounding error apart.
    cuts = cuts[np.append(np.diff(cuts) > 1e-13 * cuts[-1], True) | (cuts == 0)]
    middles, driven = (cuts[1:] + cuts[:-1]) / 2, np.zeros(len(cuts) - 1, dtype=bool)
    for own in each:
        _, stops, flags = zip(*own, strict=True)
        driven |= np.array(flags)[np.searchsorted(stops, middles)]
    return [Stretch(*row) for row in zip(cuts[:-1].tolist(), cuts[1:].tolist(), driven.tolist(), strict=True)]
