"""One wavefunction as a sum of products whose slices lie on the grids, free to move."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import Group

Slices = Mapping[str, Array]

# Pair features are formed in pieces that stay in the cache.
_FEATURE_ELEMENTS = 2**17


@dataclass(frozen=True)
class Expansion:
    """Ψ = Σ_a weights[a] Π_i slices[i][a](x_i), with slices[i] of shape (products, points).

    In the `schmidt` form each particle's slices are orthonormal, so nothing amplifies their rounding.
    """

    backend: Backend
    slices: dict[str, Array]
    weights: Array
    known_grams: dict[str, Array] = field(default_factory=dict)
    schmidt: bool = False

    @classmethod
    def of(cls, states: ProductStates) -> "Expansion":
        """The first of the states. For one or two particles, in the fewest products."""
        states = states.expanded()
        products, weights = states.products, states.coefficients[:, 0].astype(complex)
        backend, xp = products.backend, products.backend.xp
        if len(products.slices) == 1:
            return cls(
                backend, {i: weights[None] @ part for i, part in products.on_grids().items()}, xp.ones(1)
            )
        if len(products.slices) > 2:
            return cls(backend, {i: part.astype(complex) for i, part in products.on_grids().items()}, weights)
        (first, left), (second, right) = products.slices.items()
        u, values, v = xp.linalg.svd(left.T @ (weights[:, None] * right), full_matrices=False)
        rank = int((values > 1e-10 * values[0]).sum())
        slices = {first: u.T[:rank] @ products.bases[first], second: v[:rank] @ products.bases[second]}
        return cls(backend, slices, values[:rank])

    @classmethod
    def unexchanged(cls, states: ProductStates) -> "Expansion":
        """For a state of one determinant or permanent: the plain product whose exchanges make it up."""
        products = states.products.normalised()
        phase = products.overlap(states.products) @ states.coefficients[:, 0]
        slices = {name: part.astype(complex) for name, part in products.on_grids().items()}
        plain = cls(products.backend, slices, phase.astype(complex)).with_unit_slices()
        return plain.reweighted(plain.weights / abs(plain.weights))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: Array) -> "Expansion":
        return Expansion(
            self.backend, {i: part[chosen] for i, part in self.slices.items()}, self.weights[chosen]
        )

    def joined(self, other: "Expansion") -> "Expansion":
        join = self.backend.xp.concatenate
        slices = {name: join([part, other.slices[name]]) for name, part in self.slices.items()}
        return Expansion(self.backend, slices, join([self.weights, other.weights]))

    def reweighted(self, weights: Array) -> "Expansion":
        return Expansion(self.backend, self.slices, weights, self.known_grams, self.schmidt)

    def rotated(self, slices: dict[str, Array]) -> "Expansion":
        """With each particle's slices changed by one unitary, which leaves their overlaps as they are."""
        return Expansion(self.backend, slices, self.weights, self.known_grams, self.schmidt)

    def with_unit_slices(self) -> "Expansion":
        xp = self.backend.xp
        norms = {name: xp.maximum(xp.linalg.norm(part, axis=1), 1e-150) for name, part in self.slices.items()}
        slices = {name: part * (1 / norms[name])[:, None] for name, part in self.slices.items()}
        return Expansion(self.backend, slices, self.weights * math.prod(norms.values()))

    @property
    def grams(self) -> dict[str, Array]:
        for name, part in self.slices.items():
            if name not in self.known_grams:
                self.known_grams[name] = part.conj() @ part.T
        return self.known_grams

    def overlap(self, *without: str) -> Array:
        """The products' overlap matrix, over all particles but those named."""
        grams = [gram for name, gram in self.grams.items() if name not in without]
        return math.prod(grams[1:], start=grams[0]) if grams else self.backend.xp.ones((len(self),) * 2)

    def squared_norm(self) -> Array:
        return (self.weights.conj() @ self.overlap() @ self.weights).real

    def density(self, name: str) -> Array:
        if self.schmidt:
            return self.backend.xp.abs(self.weights) ** 2 @ self.backend.xp.abs(self.slices[name]) ** 2
        weighted = self.weights[:, None] * self.slices[name]
        return (weighted.conj() * (self.overlap(name) @ weighted)).real.sum(axis=0)

    def energy(self, hamiltonian: Hamiltonian) -> Array:
        """⟨Ψ|H|Ψ⟩ without the field and the constant."""
        potential = sum(own.potential @ self.density(name) for name, own in hamiltonian.one_body.items())
        return (
            self.kinetic_energy(hamiltonian)
            + potential
            + sum(self._mean(coupling.factors) for coupling in hamiltonian.couplings)
        )

    def kinetic_energy(self, hamiltonian: Hamiltonian) -> Array:
        total = 0.0
        for name, part in self.slices.items():
            own = hamiltonian.one_body[name]
            matrix = self.overlap(name) * (part.conj() @ own.plus(-own.potential).apply(part).T)
            total = total + (self.weights.conj() @ matrix @ self.weights).real
        return total

    def _mean(self, factors: Slices) -> Array:
        sizes = [part.shape[1] for part in self.slices.values()]
        if len(sizes) == 2 and math.prod(sizes) < len(self) ** 2 * sum(sizes):
            return self._mean_on_pair_grid(*factors.values())
        parts = [moments(self.backend, f, self.slices[i], self.slices[i]) for i, f in factors.items()]
        summed = math.prod(parts[1:], start=parts[0]).sum(axis=0).reshape(len(self), -1)
        return (self.weights.conj() @ (self.overlap(*factors) * summed) @ self.weights).real

    def _mean_on_pair_grid(self, left: Array, right: Array) -> Array:
        first, second = self.slices.values()
        total = 0.0
        for start in range(0, first.shape[1], 256):
            strip = slice(start, start + 256)
            density = self.backend.xp.abs((first[:, strip].T * self.weights) @ second) ** 2
            total = total + (left[:, strip] @ density * right).sum()
        return total

    def states(self, norm: Array = 1.0, groups: tuple[Group, ...] = ()) -> ProductStates:
        """For a normalised expansion: its part with the groups' symmetry, as a state of this squared norm."""
        products, weights = Products.of(self.backend, self.slices, groups), self.weights
        if groups:
            weights = weights / (weights.conj() @ products.overlap(products) @ weights).real ** 0.5
        return ProductStates(products, weights[:, None] * norm**0.5, norm * self.backend.xp.ones(1))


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
