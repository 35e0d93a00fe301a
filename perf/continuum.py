"""The continuum's answers for one coordinate, by finite elements whose joints lie on the steps and cusps.

It shares nothing with the package, so it can judge the package's grids.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

Function = Callable[[np.ndarray], np.ndarray]
_DEGREE = 11


class Continuum:
    """−ψ″/2m + Vψ = Eψ between the first and last of the `joints`, on elements no longer than `longest`."""

    def __init__(
        self, potential: Function, joints: Sequence[float], longest: float, mass: float = 1.0
    ) -> None:
        pieces = (
            np.linspace(a, b, int((b - a) / longest) + 2) for a, b in itertools.pairwise(sorted(joints))
        )
        edges = np.unique(np.concatenate(list(pieces)))
        polynomial = legendre.Legendre.basis(_DEGREE)
        nodes = np.array([-1, *np.sort(polynomial.deriv().roots().real), 1])
        weights, halves = 2 / (_DEGREE * (_DEGREE + 1) * polynomial(nodes) ** 2), np.diff(edges)[:, None] / 2
        slopes = np.outer(polynomial(nodes), 1 / polynomial(nodes)) / (
            nodes[:, None] - nodes + np.eye(len(nodes))
        )
        slopes -= np.diag(slopes.sum(axis=1))
        # Just inside each element, so that a step at a joint has both its values.
        self._x, self._weights = edges[:-1, None] + halves * (1 + nodes * (1 - 1e-11)), halves * weights
        self._index = _DEGREE * np.arange(len(halves))[:, None] + np.arange(_DEGREE + 1)
        self._volumes = self._summed(np.ones_like)
        matrix = np.zeros((self._index.max() + 1,) * 2)
        for index, half in zip(self._index, halves, strict=True):
            matrix[np.ix_(index, index)] += slopes.T * weights @ slopes / (2 * mass * half)
        matrix = matrix[1:-1, 1:-1] / np.sqrt(np.outer(self._volumes, self._volumes))
        self.energies, self.states = np.linalg.eigh(matrix + np.diag(self.table(potential)))

    def table(self, function: Function) -> np.ndarray:
        """A function as an operator's diagonal."""
        return self._summed(function) / self._volumes

    def evolved(self, amplitude: Function, times: np.ndarray) -> np.ndarray:
        """The probabilities [time, node] after a start with this amplitude."""
        start = self.table(amplitude) * np.sqrt(self._volumes)
        levels = start @ self.states / np.linalg.norm(start)
        return np.abs((levels * np.exp(-1j * np.outer(times, self.energies))) @ self.states.T) ** 2

    def _summed(self, function: Function) -> np.ndarray:
        values = self._weights * function(self._x)
        total = np.zeros(self._index.max() + 1, dtype=values.dtype)
        np.add.at(total, self._index, values)
        return total[1:-1]
