"""Matrix elements of factorised potentials between slices that lie on the grids, and a state's energy."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import RunError
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.sum_of_products import ProductStates

# Pair features are formed in pieces that stay in the cache.
_FEATURE_ELEMENTS = 2**17

Slices = Mapping[str, Array]


def moments(backend: Backend, factors: Array, bras: Array, kets: Array) -> Array:
    """⟨bras[a] | factors[l] | kets[b]⟩ for real factors (L, n), in their precision, as (L, A·B)."""
    xp = backend.xp
    left, right = (in_precision_of(backend, factors, part.T) for part in (bras.conj(), kets))
    total = xp.zeros((len(factors), len(bras), len(kets)), dtype=complex)
    for rows, points in feature_blocks(len(bras), len(kets), len(left)):
        features = left[points, rows, None] * right[points, None, :]
        block = real_times(factors[:, points], features.reshape(len(features), -1))
        total[:, rows] += block.reshape(len(factors), -1, len(kets))
    return total.reshape(len(factors), -1)


def in_precision_of(backend: Backend, real: Array, values: Array) -> Array:
    return backend.xp.ascontiguousarray(values, dtype=np.result_type(real.dtype, np.complex64))


def real_times(real: Array, values: Array) -> Array:
    """real @ values in one real GEMM, for contiguous complex values of the same precision."""
    return (real @ values.view(real.dtype)).view(values.dtype)


def feature_blocks(bras: int, kets: int, points: int) -> list[tuple[slice, slice]]:
    """Ranges of bras and of grid points."""
    length = min(points, 512)
    rows = max(1, _FEATURE_ELEMENTS // (length * kets))
    return [
        (slice(row, row + rows), slice(point, point + length))
        for row in range(0, bras, rows)
        for point in range(0, points, length)
    ]


def kinetic_energy(state: ProductStates, hamiltonian: Hamiltonian) -> Array:
    total = 0.0
    for name, part in state.slices.items():
        own = hamiltonian.one_body[name]
        matrix = state.products.gram(name) * (part.conj() @ own.plus(-own.potential).apply(part).T)
        total = total + (state.weights.conj() @ matrix @ state.weights).real
    return total


def potential_energy(state: ProductStates, hamiltonian: Hamiltonian) -> Array:
    """Without the drives and the constant."""
    total = sum(own.potential @ state.probabilities(name)[0] for name, own in hamiltonian.one_body.items())
    return total + sum(_mean(state, coupling.tables) for coupling in hamiltonian.couplings)


def _mean(state: ProductStates, tables: Slices) -> Array:
    slices, weights, total = state.slices, state.weights, 0.0
    sizes = [part.shape[1] for part in slices.values()]
    if len(sizes) == 2 and math.prod(sizes) < len(weights) ** 2 * sum(sizes):
        # The pair's grid is the cheaper way.
        (first, second), (left, right) = slices.values(), tables.values()
        for strip in (slice(start, start + 256) for start in range(0, sizes[0], 256)):
            total = total + (left[:, strip] @ abs((first[:, strip].T * weights) @ second) ** 2 * right).sum()
        return total
    parts = [moments(state.backend, table, slices[i], slices[i]) for i, table in tables.items()]
    summed = math.prod(parts[1:], start=parts[0]).sum(axis=0).reshape(len(weights), -1)
    return (weights.conj() @ (state.products.gram(*tables) * summed) @ weights).real


class Target(Protocol):
    def environment(self, name: str, bras: Slices) -> Array:
        """E[a, x] = ⟨Π_{j ≠ name} bras[j][a] | Φ⟩, with `name` at x."""


def overlaps(target: Target, bras: Slices) -> Array:
    """⟨product a | Φ⟩."""
    name = min(bras, key=lambda name: bras[name].shape[1])
    return (bras[name].conj() * target.environment(name, bras)).sum(axis=1)


@dataclass
class Sum:
    """Φ = Π_{i in factors} (Σ_l factors[i][l](x_i) …) Ψ: an expansion times a factorised function.

    `weigh(name, moments)` contracts the other coupled particles' moments (L, A·B) into weights for the
    factors of `name`; for a particle outside the coupling it contracts them all, into (A·B,).
    """

    state: ProductStates
    factors: Slices = field(default_factory=dict)
    weigh: Callable[[str, dict[str, Array]], Array] | None = None
    # A sweep changes one particle at a time, so most of these stay valid.
    _known: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def environment(self, name: str, bras: Slices) -> Array:
        backend, kets = self.state.backend, self.state.slices[name]
        parts = {other: self._part(other, bras[other]) for other in self.state.slices if other != name}
        weights = backend.xp.ones((len(bras[name]), 1)) * self.state.weights
        weights = math.prod((part for i, part in parts.items() if i not in self.factors), start=weights)
        if self.weigh is None:
            return weights @ kets
        coupled = self.weigh(name, {i: part for i, part in parts.items() if i in self.factors})
        if name not in self.factors:
            return (weights * coupled.reshape(weights.shape)) @ kets
        return self._spread(self.factors[name], coupled.reshape(-1, *weights.shape) * weights, kets)

    def _part(self, name: str, bras: Array) -> Array:
        if name not in self._known or self._known[name][0] is not bras:
            kets, factors = self.state.slices[name], self.factors.get(name)
            part = (
                bras.conj() @ kets.T if factors is None else moments(self.state.backend, factors, bras, kets)
            )
            self._known[name] = bras, part
        return self._known[name][1]

    def _spread(self, factors: Array, weights: Array, kets: Array) -> Array:
        """Σ_lb weights[l, a, b] factors[l, x] kets[b, x]."""
        backend, xp = self.state.backend, self.state.backend.xp
        columns = in_precision_of(backend, factors, kets.T)[:, :, None]
        result = xp.empty((weights.shape[1], kets.shape[1]), dtype=complex)
        for rows, points in feature_blocks(weights.shape[1], *kets.shape):
            chosen = in_precision_of(backend, factors, weights[:, rows].reshape(len(factors), -1))
            fields = real_times(factors[:, points].T, chosen)
            result[rows, points] = (fields.reshape(len(fields), -1, len(kets)) @ columns[points])[:, :, 0].T
        return result


def coupled(state: ProductStates, factors: Slices, coefficients: Array = 1.0) -> Sum:
    """Σ_l coefficients[l] Π_i factors[i][l](x_i) Ψ, with the coefficients as a column."""

    def weigh(name: str, moments: dict[str, Array]) -> Array:
        weights: Array = math.prod(moments.values(), start=coefficients)
        return weights if name in factors else weights.sum(axis=0)

    return Sum(state, factors, weigh)


@dataclass(frozen=True)
class Table:
    """Φ(x, y) of two particles on the product of their grids."""

    first: str
    second: str
    amplitudes: Array

    def environment(self, name: str, bras: Slices) -> Array:
        other, table = (
            (self.second, self.amplitudes.T) if name == self.first else (self.first, self.amplitudes)
        )
        return (bras[other].conj().astype(table.dtype, copy=False) @ table).astype(complex, copy=False)


@dataclass(frozen=True)
class Difference:
    minuend: Target
    subtrahend: Target

    def environment(self, name: str, bras: Slices) -> Array:
        return self.minuend.environment(name, bras) - self.subtrahend.environment(name, bras)


def solve_near(backend: Backend, matrix: Array, wanted: Array, start: Array, cutoff: float) -> Array:
    """The x with matrix·x = wanted that stays at `start` in the directions weaker than `cutoff`."""
    lower = backend.cholesky(matrix + cutoff * backend.xp.eye(len(matrix)))
    if lower is None:
        raise RunError("The overlap of the products lost its meaning. Raise the cutoff, or shorten the step.")
    step = backend.solve_lower(lower, wanted - matrix @ start)
    return start + backend.solve_lower(lower, step, adjoint=True)


def project(target: Target, guess: ProductStates, cutoff: float) -> ProductStates:
    """The target's projection on the products of `guess`."""
    wanted = overlaps(target, guess.slices)[:, None]
    weights = solve_near(guess.backend, guess.products.gram(), wanted, guess.weights[:, None], cutoff)
    return guess.reweighted(weights[:, 0])


def refit(target: Target, guess: ProductStates, order: Sequence[str], cutoff: float) -> ProductStates:
    """One sweep of alternating least squares: each particle's slices in turn, with the others' fixed."""
    if len(order) == 2:
        return _refit_pair(target, guess, *order)
    backend, xp = guess.backend, guess.backend.xp
    slices, grams, weights = dict(guess.slices), dict(guess.products.grams), guess.weights
    for name in order:
        metric = math.prod(gram for other, gram in grams.items() if other != name)
        start = weights[:, None] * slices[name]
        # The old slice keeps a product alive whose new one vanishes.
        fitted = (
            solve_near(backend, metric, target.environment(name, slices), start, cutoff)
            + 1e-30 * slices[name]
        )
        weights = xp.linalg.norm(fitted, axis=1)
        slices[name] = fitted / weights[:, None]
        grams[name] = slices[name].conj() @ slices[name].T
    return ProductStates.of(backend, slices, weights, known_grams=grams)


def _refit_pair(target: Target, guess: ProductStates, first: str, second: str) -> ProductStates:
    """Two particles' slices can be kept orthonormal, so no matrix is inverted: the Schmidt form."""
    backend, xp, slices = guess.backend, guess.backend.xp, dict(guess.slices)
    slices[first] = backend.orthonormalised(target.environment(first, slices))[0]
    span, lower = backend.orthonormalised(target.environment(second, slices))
    left, weights, right = xp.linalg.svd(lower, full_matrices=False)
    slices[first], slices[second] = left.T @ slices[first], right @ span
    grams = dict.fromkeys(slices, xp.eye(len(weights)))
    return ProductStates.of(backend, slices, weights, known_grams=grams, orthonormal=True)


def own_weights(state: ProductStates, cutoff: float) -> Array:
    """The norm that each product adds to the state, beyond what the others could take over."""
    xp = state.backend.xp
    inverse = xp.linalg.inv(state.products.gram() + cutoff * xp.eye(len(state.products)))
    return xp.abs(state.weights) / xp.sqrt(xp.abs(inverse.diagonal()))


def extended(target: Target, state: ProductStates, count: int, random: np.random.Generator) -> ProductStates:
    """With `count` more products, fitted to what the state lacks of the target."""
    backend, xp = state.backend, state.backend.xp
    slices = {}
    for name, part in state.slices.items():
        # The state's own slices, roughened: that overlaps the residual however many particles there are.
        typical = part[xp.argsort(-xp.abs(state.weights))[xp.arange(count) % len(state.products)]]
        noise = backend.to_device(random.standard_normal((count, part.shape[1])))
        slices[name] = typical + noise * xp.sqrt(xp.abs(state.probabilities(name)[0]) + 1e-6 / part.shape[1])
    new = ProductStates.of(backend, slices, xp.zeros(count)).with_unit_slices()
    residual = Difference(target, Sum(state))
    for _ in range(3):
        new = refit(residual, new, list(slices), 1e-3)
    return ProductStates(
        state.products.joined(new.products), xp.concatenate([state.coefficients, new.coefficients])
    )
