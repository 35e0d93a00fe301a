"""Least-squares fits of a sum of products to a target Φ, and the matrix elements that they need."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import RunError
from gpuicwf.states.sum_of_products import ProductStates

# The pointwise products of bras and kets are formed in blocks that stay in the cache.
_BLOCK_ELEMENTS = 2**17

Slices = Mapping[str, Array]


def moments(backend: Backend, factors: Array, bras: Array, kets: Array) -> Array:
    """⟨bras[a]|factors[l]|kets[b]⟩ as [l, a·b], for real factors [l, point]."""
    xp = backend.xp
    left, right = (xp.ascontiguousarray(part.T, dtype=complex) for part in (bras.conj(), kets))
    total = xp.zeros((len(factors), len(bras), len(kets)), dtype=complex)
    for rows, points in _blocks(len(bras), len(kets), len(left)):
        pairs = left[points, rows, None] * right[points, None, :]
        block = backend.matmul(factors[:, points], pairs.reshape(len(pairs), -1))
        total[:, rows] += block.reshape(len(factors), -1, len(kets))
    return total.reshape(len(factors), -1)


def _blocks(bras: int, kets: int, points: int) -> list[tuple[slice, slice]]:
    """Ranges of bras and of grid points."""
    length = min(points, 512)
    rows = max(1, _BLOCK_ELEMENTS // (length * kets))
    starts = itertools.product(range(0, bras, rows), range(0, points, length))
    return [(slice(row, row + rows), slice(point, point + length)) for row, point in starts]


def mean_coupling(state: ProductStates, tables: Slices) -> Array:
    """⟨Ψ| Σ_l Π_i tables[i][l](x_i) |Ψ⟩."""
    slices, weights, total = state.slices, state.weights, 0.0
    sizes = [part.shape[1] for part in slices.values()]
    if len(sizes) == len(tables) == 2 and math.prod(sizes) < len(weights) ** 2 * sum(sizes):
        # The pair's grid is the cheaper way.
        (first, second), (left, right) = (slices[name] for name in tables), tables.values()
        for strip in (slice(start, start + 256) for start in range(0, first.shape[1], 256)):
            total = total + (left[:, strip] @ abs((first[:, strip].T * weights) @ second) ** 2 * right).sum()
        return total
    parts = [moments(state.backend, table, slices[i], slices[i]) for i, table in tables.items()]
    summed = math.prod(parts[1:], start=parts[0]).sum(axis=0).reshape(len(weights), -1)
    return (weights.conj() @ (state.products.gram(*tables) * summed) @ weights).real


class Target(Protocol):
    """A wavefunction Φ that a sum of products can be fitted to."""

    def environment(self, name: str, bras: Slices) -> Array:
        """⟨Π_{j ≠ name} bras[j][a]|Φ⟩ as [product a, point of `name`]: all that a fit needs of Φ."""


def overlaps(target: Target, bras: Slices) -> Array:
    """⟨Π_i bras[i][a]|Φ⟩ for each product a."""
    name = min(bras, key=lambda name: bras[name].shape[1])
    return (bras[name].conj() * target.environment(name, bras)).sum(axis=1)


@dataclass
class Sum:
    """Φ = G Ψ: a sum of products, times a function G with the one-body `factors` [l, point], if any.

    `weigh(name, others)` turns the other coupled particles' `moments` into weights for the factors of `name`.
    """

    state: ProductStates
    factors: Slices = field(default_factory=dict)
    weigh: Callable[[str, list[Array]], Array] | None = None
    # Each particle's bras and their matrix elements. A sweep changes one particle at a time, so most last.
    _known: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def environment(self, name: str, bras: Slices) -> Array:
        backend, kets = self.state.backend, self.state.slices[name]
        parts = {other: self._part(other, bras[other]) for other in self.state.slices if other != name}
        weights = backend.xp.ones((len(bras[name]), 1)) * self.state.weights
        weights = math.prod((part for i, part in parts.items() if i not in self.factors), start=weights)
        if self.weigh is None:
            return weights @ kets
        inside = [parts[i] for i in self.factors if i != name]
        if name not in self.factors:
            element = (self.weigh(next(iter(self.factors)), inside[1:]) * inside[0]).sum(axis=0)
            return (weights * element.reshape(weights.shape)) @ kets
        weights = self.weigh(name, inside).reshape(-1, *weights.shape) * weights
        return self._spread(self.factors[name], weights, kets)

    def _part(self, name: str, bras: Array) -> Array:
        if name not in self._known or self._known[name][0] is not bras:
            backend, kets, factors = self.state.backend, self.state.slices[name], self.factors.get(name)
            part = bras.conj() @ kets.T if factors is None else moments(backend, factors, bras, kets)
            self._known[name] = bras, part
        return self._known[name][1]

    def _spread(self, factors: Array, weights: Array, kets: Array) -> Array:
        """Σ_lb weights[l, a, b] factors[l, x] kets[b, x]."""
        xp = self.state.backend.xp
        columns = xp.ascontiguousarray(kets.T, dtype=complex)[:, :, None]
        result = xp.empty((weights.shape[1], kets.shape[1]), dtype=complex)
        for rows, points in _blocks(weights.shape[1], *kets.shape):
            chosen = xp.ascontiguousarray(weights[:, rows].reshape(len(factors), -1), dtype=complex)
            fields = self.state.backend.matmul(factors[:, points].T, chosen)
            result[rows, points] = (fields.reshape(len(fields), -1, len(kets)) @ columns[points])[:, :, 0].T
        return result


def coupled(state: ProductStates, factors: Slices, coefficients: Array = 1.0) -> Sum:
    """Σ_l coefficients[l] Π_i factors[i][l](x_i) Ψ, with the coefficients as [l, 1]."""
    return Sum(state, factors, lambda _, others: math.prod(others, start=coefficients))


@dataclass(frozen=True)
class Table:
    """Φ(x, y) of two particles on the product of their grids."""

    first: str
    second: str
    amplitudes: Array

    def environment(self, name: str, bras: Slices) -> Array:
        other = self.second if name == self.first else self.first
        table = self.amplitudes.T if name == self.first else self.amplitudes
        return bras[other].conj() @ table


@dataclass(frozen=True)
class Residual:
    target: Target
    fit: Target

    def environment(self, name: str, bras: Slices) -> Array:
        return self.target.environment(name, bras) - self.fit.environment(name, bras)


def solve_near(backend: Backend, matrix: Array, wanted: Array, start: Array, cutoff: float) -> Array:
    """The x with matrix·x = wanted, left at `start` along eigenvectors whose values are below `cutoff`."""
    lower = backend.cholesky(matrix + cutoff * backend.xp.eye(len(matrix)))
    if lower is None:
        raise RunError("The overlap of the products lost its meaning. Raise the cutoff, or shorten the step.")
    step = backend.solve_lower(lower, wanted - matrix @ start)
    return start + backend.solve_lower(lower, step, adjoint=True)


def project(target: Target, guess: ProductStates, cutoff: float) -> ProductStates:
    """The target's projection on the products of `guess`: S C = ⟨product|Φ⟩ (Eq. 56)."""
    wanted = overlaps(target, guess.slices)[:, None]
    weights = solve_near(guess.backend, guess.products.gram(), wanted, guess.weights[:, None], cutoff)
    return guess.reweighted(weights[:, 0])


def refit(target: Target, guess: ProductStates, order: Sequence[str], cutoff: float) -> ProductStates:
    """One sweep of alternating least squares: each particle's slices in turn, with the others' fixed."""
    backend, xp = guess.backend, guess.backend.xp
    slices, grams, weights = dict(guess.slices), dict(guess.products.grams), guess.weights
    for name in order:
        metric = math.prod(gram for other, gram in grams.items() if other != name)
        start = weights[:, None] * slices[name]
        fitted = solve_near(backend, metric, target.environment(name, slices), start, cutoff)
        # The old slice keeps a product alive whose new one vanishes.
        fitted = fitted + 1e-30 * slices[name]
        weights = xp.linalg.norm(fitted, axis=1)
        slices[name] = fitted / weights[:, None]
        grams[name] = slices[name].conj() @ slices[name].T
    return ProductStates.of(backend, slices, weights, known_grams=grams)


def own_weights(state: ProductStates, cutoff: float) -> Array:
    """The norm that each product adds to the state, beyond what the others could take over."""
    xp = state.backend.xp
    inverse = xp.linalg.inv(state.products.gram() + cutoff * xp.eye(len(state.products)))
    return xp.abs(state.weights) / xp.sqrt(xp.abs(inverse.diagonal()))


def extended(target: Target, state: ProductStates, count: int, random: np.random.Generator) -> ProductStates:
    """The state with `count` more products, which are fitted to its residual from the target."""
    backend, xp = state.backend, state.backend.xp
    slices = {}
    for name, part in state.slices.items():
        # The state's own slices, roughened: that overlaps the residual however many particles there are.
        typical = part[xp.argsort(-xp.abs(state.weights))[xp.arange(count) % len(state.products)]]
        noise = backend.to_device(random.standard_normal((count, part.shape[1])))
        slices[name] = typical + noise * xp.sqrt(xp.abs(state.probabilities(name)[0]) + 1e-6 / part.shape[1])
    new = ProductStates.of(backend, slices, xp.zeros(count)).with_unit_slices()
    residual = Residual(target, Sum(state))
    for _ in range(3):
        new = refit(residual, new, list(slices), 1e-3)
    coefficients = xp.concatenate([state.coefficients, new.coefficients])
    return ProductStates(state.products.joined(new.products), coefficients)
