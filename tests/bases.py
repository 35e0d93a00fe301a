"""Bases of closed forms for one coordinate `a` of unit mass, as references that share nothing with a grid."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Basis(NamedTuple):
    """Orthonormal functions and their `slopes` as [function, node], at the nodes of a fine quadrature."""

    nodes: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    def weighted(self, formula):
        return self.weights * eval(formula, vars(np) | {"a": self.nodes})

    def state(self, formula):
        return self.values.conj() @ self.weighted(formula)

    def matrix(self, formula):
        return self.values.conj() * self.weighted(formula) @ self.values.T

    def sandwich(self, formula):
        """p f p."""
        return self.slopes.conj() * self.weighted(formula) @ self.slopes.T

    @property
    def kinetic(self):
        return self.sandwich("1/2")

    @property
    def momentum(self):
        return -1j * self.values.conj() * self.weights @ self.slopes.T


def _basis(first, last, function, numbers, measure=np.ones_like):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, numbers = first + (last - first) * (nodes + 1) / 2, np.array(numbers)[:, None]
    weights = weights * (last - first) / 2 * measure(nodes)
    values = function(numbers, nodes)
    slopes = (function(numbers, nodes + 1e-5) - function(numbers, nodes - 1e-5)) / 2e-5
    norms = np.sqrt(abs(values) ** 2 @ weights)[:, None]
    return Basis(nodes, weights, values / norms, slopes / norms)


OSCILLATOR = _basis(-10, 10, lambda n, x: special.eval_hermite(n, x) * np.exp(-(x**2) / 2), range(16))
BOX = _basis(-2, 2, lambda n, x: np.sin(n * np.pi * (x + 2) / 4), range(1, 21))
RADIAL = _basis(0, 7, lambda n, x: np.sin(n * np.pi * x / 7), range(1, 21))
RING = _basis(0, 2 * np.pi, lambda n, x: np.exp(1j * n * x), range(-9, 10))
POLAR = _basis(0, np.pi, lambda n, x: special.eval_legendre(n, np.cos(x)), range(14), np.sin)
LEVELS = Basis(np.arange(2.0), np.ones(2), np.eye(2), np.zeros((2, 2)))
