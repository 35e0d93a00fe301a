"""The terms that depend on time, H(t) = H₀ + Σ_k f_k(t) O_k, and the stretches on which they are smooth."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula import callables, limits
from gpuicwf.formula.expression import COMPARISONS, Node
from gpuicwf.formula.functions import is_real
from gpuicwf.formula.parser import parse
from gpuicwf.system.operator import Operator

_PROBES = 2**17
_DEGREE = 15
# A stretch may misrepresent the field by this share of ∫|E| dt.
_TOLERANCE = 1e-9
_MOST_STRETCHES = 200_000
_MOST_LANDMARKS = 2000


class Stretch(NamedTuple):
    """An interval on which the field is a polynomial of modest degree, or zero if not `driven`."""

    start: float
    stop: float
    driven: bool


def components(given: Any, dimensions: int, what: str) -> list[Any]:
    """The components of a vector field as the user gave it, checked to be one for each axis."""
    parts = list(given) if checks.is_list(given) else [given]
    if len(parts) != dimensions:
        raise InputError(
            f"{what} has {len(parts)} component(s) and the particles move in {dimensions} "
            "dimension(s). Give a list with one entry for each axis."
        )
    return parts


class Field:
    """E(t), from a formula in `t`, a callable or a number; in 2D and 3D, a list with one for each axis."""

    def __init__(self, given: Any, dimensions: int, parameters: Mapping[str, float]) -> None:
        self._parts = [self._read(part, parameters) for part in components(given, dimensions, "The field")]

    @staticmethod
    def _read(part: Any, parameters: Mapping[str, float]) -> Any:
        if isinstance(part, str):
            return parse(part, ["t"], parameters, "the field", "electric field")
        if isinstance(part, numbers.Real):
            return Node("number", repr(part), value=checks.real(part, "The field"))
        if not callable(part):
            raise InputError(f"The field must be a formula in t or a callable, not {shown(part)}.")
        return part

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The field as [time, axis]."""
        times = np.asarray(times, dtype=float)
        return np.stack([self._component(part, times) for part in self._parts], axis=-1)

    @staticmethod
    def _component(part: Any, times: np.ndarray) -> np.ndarray:
        def function(at: limits.Variables) -> np.ndarray:
            return part.evaluate(at) if isinstance(part, Node) else callables.call(part, [[at["t"]]], "field")

        values = limits.evaluate(function, {"t": times}, scale=1e-3 * (np.abs(times).max(initial=0) or 1))
        size = np.abs(values.real).max(initial=0, where=np.isfinite(values)) if np.iscomplexobj(values) else 0
        if (bad := times[~np.isfinite(values) | ~is_real(values, size)]).size:
            raise InputError(f"The field has no finite real value at t = {bad[0]:g}. Correct it there.")
        return values.real

    def stretches(self, until: float, step: float | None = None) -> list[Stretch]:
        """Cut [0, until] so that an integrator that stops at each cut cannot miss a pulse or a jump."""
        count = max(_PROBES, min(int(until / step), 64 * _PROBES)) if step else _PROBES
        uniform = np.linspace(0, until, count + 1)
        jumps, centres = self._landmarks(uniform)
        knots = self._knots(uniform)
        offsets = until * 2.0 ** -np.arange(14, 44, 0.5)
        around = np.add.outer([0.0, *jumps, *centres], np.concatenate([offsets, -offsets])).ravel()
        probes = np.union1d(uniform, [*knots, *centres, *around[(around > 0) & (around < until)]])
        values = self(probes)
        allowed = _TOLERANCE * np.trapezoid(np.abs(values).max(axis=1), probes)
        cuts = np.union1d([0.0, until], jumps).tolist()
        pending = list(itertools.pairwise(cuts))[::-1]
        found: list[Stretch] = []
        while pending:
            start, stop = pending.pop()
            inside = slice(np.searchsorted(probes, start, "right"), np.searchsorted(probes, stop))
            size, misfit = self._fit(start, stop, probes[inside], values[inside])
            if misfit * (stop - start) <= allowed or stop - start < 1e-13 * until:
                found.append(Stretch(start, stop, size * (stop - start) > allowed))
            else:
                # Between two knots a table is a polynomial, so cutting there ends the search soonest.
                within = knots[np.searchsorted(knots, start, "right") : np.searchsorted(knots, stop)]
                cut = float(within[len(within) // 2]) if len(within) else (start + stop) / 2
                pending += [(cut, stop), (start, cut)]
            if len(found) > _MOST_STRETCHES:
                raise InputError("The field varies too fast to follow for so long. Shorten `until`.")
        return found

    def _fit(self, start: float, stop: float, probes: np.ndarray, values: np.ndarray) -> tuple[float, float]:
        """The field's size on an interval, and its distance from a polynomial there."""
        nodes = chebyshev.chebpts1(2 * _DEGREE + 2)
        at_nodes = self(start + (stop - start) * (nodes + 1) / 2)
        series = chebyshev.chebvander(nodes, _DEGREE).T @ at_nodes * (2 / len(nodes))
        series[0] /= 2
        places = np.concatenate([nodes, 2 * (probes - start) / (stop - start) - 1])
        values = np.concatenate([at_nodes, values])
        return float(np.abs(values).max()), float(np.abs(chebyshev.chebval(places, series).T - values).max())

    def _knots(self, times: np.ndarray) -> np.ndarray:
        """The times of the rows of each table whose argument only rises or only falls."""
        knots = [np.zeros(0)]
        for node in (node for part in self._parts if isinstance(part, Node) for node in part.walk()):
            if node.function and len(node.children) == 1 and node.variables:
                argument = node.children[0].evaluate({"t": times})
                for sign in (1, -1):
                    if (np.diff(sign * argument) > 0).all():
                        knots.append(np.interp(sign * node.function.knots, sign * argument, times))
        return np.unique(np.concatenate(knots))

    def _landmarks(self, times: np.ndarray) -> tuple[list[float], list[float]]:
        """Where a comparison switches, and where a sum such as t − t₀ vanishes: a short pulse sits there."""
        jumps: list[float] = []
        centres: list[float] = []
        for node in (node for part in self._parts if isinstance(part, Node) for node in part.walk()):
            if node.variables and node.kind in COMPARISONS:
                jumps += _sign_changes(node.children[0], node.children[1], times)
            elif node.variables and node.kind == "+":
                centres += _sign_changes(node, Node("number", "0"), times)[:_MOST_LANDMARKS]
        return jumps, centres


def _sign_changes(left: Node, right: Node, times: np.ndarray) -> list[float]:
    def above(t: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (left.evaluate({"t": t}) - right.evaluate({"t": t})).real > 0

    side = above(times)
    changes = np.flatnonzero(side[1:] != side[:-1])
    low, high = times[changes], times[changes + 1]
    for _ in range(50):
        middle = (low + high) / 2
        same = above(middle) == side[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return [t for t in high.tolist() if 1e-13 < t / times[-1] < 1 - 1e-13]


@dataclass(frozen=True)
class Drives:
    """Σ_k f_k(t) O_k. `amplitudes` takes times to the f_k, [time, k], and `operators` lists the O_k.

    An electric field has f_k = E_k and O_k = −Σ q x_k.
    """

    amplitudes: Field
    operators: Sequence[Operator]
