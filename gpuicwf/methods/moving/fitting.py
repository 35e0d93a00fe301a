"""Least-squares fits of a sum of products to a target Φ, and the matrix elements that they need."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.pointwise import product, sum_of_products
from gpuicwf.backend.tensors import joined
from gpuicwf.errors import RunError
from gpuicwf.states.sum_of_products import ProductStates

Slices = Mapping[str, Array]
Weigh = Callable[[str, list[Array]], Array]


def moments(backend: Backend, factors: Array, bras: Array, kets: Array) -> Array:
    """⟨bras[a]|factors[l]|kets[b]⟩ as [l, a·b], for real factors [l, point]."""
    left, right, parts = backend.ordered(bras.T), backend.ordered(kets.T), []
    for rows, strips in _blocks(backend, len(bras), *kets.shape):
        total = None
        for points in strips:
            pairs = backend.pointwise(
                lambda a, b: a.conj() * b, left[points, rows, None], right[points, None]
            )
            block = backend.matmul(factors[:, points], pairs.reshape(len(pairs), -1))
            total = block if total is None else total + block
        parts.append(total)
    return joined(backend, parts, axis=1)


def _blocks(backend: Backend, bras: int, kets: int, points: int) -> list[tuple[slice, list[slice]]]:
    """Ranges of bras, each with ranges of points, whose pointwise products with the kets make a batch."""
    length = min(points, backend.batch_elements // 128)
    rows = max(1, 2 * backend.batch_elements // (length * kets))
    strips = [slice(point, point + length) for point in range(0, points, length)]
    return [(slice(row, row + rows), strips) for row in range(0, bras, rows)]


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
    return state.mean_of(state.backend.summed(product, parts, axis=0).reshape(len(weights), -1), *tables)


class Target(Protocol):
    """A wavefunction Φ that a sum of products can be fitted to."""

    def environment(self, name: str, bras: Slices) -> Array:
        """⟨Π_{j ≠ name} bras[j][a]|Φ⟩ as [product a, point of `name`]: all that a fit needs of Φ."""


def overlaps(backend: Backend, target: Target, bras: Slices) -> Array:
    """⟨Π_i bras[i][a]|Φ⟩ for each product a."""
    name = min(bras, key=lambda name: bras[name].shape[1])
    return backend.summed(lambda a, b: a.conj() * b, bras[name], target.environment(name, bras), axis=1)


@dataclass
class Sum:
    """Φ = G Ψ: a sum of products, times a function G with the one-body `factors` [l, point], if any.

    `weigh(name, others)` turns the other coupled particles' `moments` into weights for the factors of `name`.
    """

    state: ProductStates
    factors: Slices = field(default_factory=dict)
    weigh: Weigh | None = None
    # Each particle's bras and their matrix elements. A sweep changes one particle at a time, so most last.
    _known: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    _known_element: Array = None

    def environment(self, name: str, bras: Slices) -> Array:
        backend, kets = self.state.backend, self.state.slices[name]
        spectators = (i for i in self.state.slices if i != name and i not in self.factors)
        weights = [self.state.weights[None], *(self._part(i, bras[i]) for i in spectators)]
        shape = len(bras[name]), len(kets)
        if self.weigh is not None and name in self.factors:
            inside = [self._part(i, bras[i]) for i in self.factors if i != name]
            mixed = backend.product([self.weigh(name, inside).reshape(-1, *shape), *weights])
            return self._spread(self.factors[name], mixed, kets)
        if self.weigh is not None:
            weights.append(self._element(self.weigh, bras).reshape(shape))
        return backend.xp.broadcast_to(backend.product(weights), shape) @ kets

    def _part(self, name: str, bras: Array) -> Array:
        if name not in self._known or self._known[name][0] is not bras:
            backend, kets, factors = self.state.backend, self.state.slices[name], self.factors.get(name)
            part = backend.brackets(bras, kets) if factors is None else moments(backend, factors, bras, kets)
            self._known[name] = bras, part
            if factors is not None:
                self._known_element = None
        return self._known[name][1]

    def _element(self, weigh: Weigh, bras: Slices) -> Array:
        """G between the coupled particles' slices, as [a·b]."""
        first, *rest = (self._part(i, bras[i]) for i in self.factors)
        if self._known_element is None:
            parts = [weigh(next(iter(self.factors)), rest), first]
            self._known_element = self.state.backend.summed(product, parts, axis=0)
        return self._known_element

    def _spread(self, factors: Array, weights: Array, kets: Array) -> Array:
        """Σ_lb weights[l, a, b] factors[l, x] kets[b, x]."""
        backend, parts = self.state.backend, []
        columns = backend.ordered(kets.T)
        for rows, strips in _blocks(backend, weights.shape[1], *kets.shape):
            chosen, found = backend.xp.ascontiguousarray(weights[:, rows].reshape(len(factors), -1)), []
            for points in strips:
                fields = backend.matmul(factors[:, points].T, chosen)
                found.append(
                    (fields.reshape(len(fields), -1, len(kets)) @ columns[points, :, None])[:, :, 0].T
                )
            parts.append(joined(backend, found, axis=1))
        return joined(backend, parts)


def coupled(state: ProductStates, factors: Slices, coefficients: Array = 1.0) -> Sum:
    """Σ_l coefficients[l] Π_i factors[i][l](x_i) Ψ, with the coefficients as [l, 1]."""
    return Sum(state, factors, lambda _, others: state.backend.product([coefficients, *others]))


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


class NearSolver:
    """Solves S x = wanted, leaving x at a start along eigenvectors of S whose values are below `cutoff`.

    S is the product of a list of `grams` of the state's size, and the `start` that of its list.
    """

    def __init__(self, state: ProductStates, cutoff: float) -> None:
        self.backend, self._ridge = state.backend, [cutoff, state.backend.xp.eye(len(state.products))]

    def raised(self, grams: Iterable[Array]) -> Array:
        return self.backend.pointwise(sum_of_products, [list(grams), self._ridge])

    def __call__(self, grams: Iterable[Array], wanted: Array, start: list[Array]) -> Array:
        drawn = self.backend.pointwise(sum_of_products, [[self._ridge[0], *start], [wanted]])
        if (found := self.backend.solve_positive(self.raised(grams), drawn)) is None:
            advice = "Raise the cutoff, or shorten the step."
            raise RunError(f"The overlap of the products lost its meaning. {advice}")
        return found


def project(target: Target, guess: ProductStates, cutoff: float) -> ProductStates:
    """The target's projection on the products of `guess`: S C = ⟨product|Φ⟩ (Eq. 56)."""
    wanted, solve = overlaps(guess.backend, target, guess.slices)[:, None], NearSolver(guess, cutoff)
    return guess.reweighted(solve(guess.products.grams.values(), wanted, [guess.weights[:, None]])[:, 0])


def refit(target: Target, guess: ProductStates, order: Sequence[str], cutoff: float) -> ProductStates:
    """One sweep of alternating least squares: each particle's slices in turn, with the others' fixed."""
    backend, solve = guess.backend, NearSolver(guess, cutoff)
    slices, grams, weights = dict(guess.slices), dict(guess.products.grams), guess.weights
    for name in order:
        others, old = [gram for other, gram in grams.items() if other != name], slices[name]
        fitted = solve(others, target.environment(name, slices), [weights[:, None], old])
        # The old slice keeps a product alive whose new one vanishes.
        weights, slices[name] = backend.fused.unit_rows(fitted, old)
        grams[name] = backend.brackets(slices[name], slices[name])
    return ProductStates.of(backend, slices, weights, known_grams=grams)


def own_weights(state: ProductStates, cutoff: float) -> Array:
    """The norm that each product adds to the state, beyond what the others could take over."""
    backend = state.backend
    inverse = backend.linalg.inv(NearSolver(state, cutoff).raised(state.products.grams.values()))
    return backend.pointwise(lambda c, own: abs(c) / np.sqrt(abs(own)), state.weights, inverse.diagonal())


def extended(target: Target, state: ProductStates, count: int, random: np.random.Generator) -> ProductStates:
    """The state with `count` more products, which are fitted to its residual from the target."""
    backend, xp = state.backend, state.backend.xp
    slices, heaviest = {}, xp.argsort(-xp.abs(state.weights))[xp.arange(count) % len(state.products)]
    for name, part in state.slices.items():
        # The state's own slices, roughened: that overlaps the residual however many particles there are.
        noise = backend.to_device(random.standard_normal((count, part.shape[1])))
        slices[name] = backend.pointwise(
            lambda typical, noise, density, least: typical + noise * np.sqrt(abs(density) + least),
            *(part[heaviest], noise, state.probabilities(name), 1e-6 / part.shape[1]),
        )
    new = ProductStates.of(backend, slices, xp.zeros(count)).with_unit_slices()
    residual = Residual(target, Sum(state))
    for _ in range(3):
        new = refit(residual, new, list(slices), 1e-3)
    coefficients = xp.concatenate([state.coefficients, new.coefficients])
    return ProductStates(state.products.joined(new.products), coefficients)
