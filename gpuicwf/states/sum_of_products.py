"""Wavefunctions, in the two forms that the methods produce, and what can be measured on them."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.states.elements import ReducedOperator, tile_area
from gpuicwf.states.products import Products, written_out
from gpuicwf.system.operator import Operator

_STRIP = 512
_CHUNK_ELEMENTS = 2**23


@dataclass(frozen=True)
class ProductStates:
    """Ψ_t = Σ_a coefficients[a, t] products[a]."""

    products: Products
    coefficients: Array
    norms: Array

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    def __getitem__(self, chosen: slice) -> "ProductStates":
        return ProductStates(self.products, self.coefficients[:, chosen], self.norms[chosen])

    def norm(self) -> Array:
        return self.norms

    def expect(self, operator: Operator) -> Array:
        reduced = ReducedOperator.of_operator(self.products, operator)
        # The reduced operator takes the norm to be 1.
        return reduced.expect(self.products, self.coefficients) + operator.constant * (self.norms - 1)

    def single(self, index: int) -> "ProductStates":
        one = self[index : index + 1]
        return ProductStates(self.products, one.coefficients.copy(), one.norms.copy())

    def expanded(self) -> "ProductStates":
        """Without groups: each determinant or permanent written out."""
        if not self.products.groups:
            return self
        return ProductStates(*written_out(self.products, self.coefficients), self.norms)

    def probabilities(self, particle: str) -> Array:
        backend, own = self.products.backend, self.products.slices[particle]
        basis = self.products.bases[particle]
        chunk = max(1, _CHUNK_ELEMENTS // (max(len(own), basis.shape[1]) * len(basis)))
        parts = []
        for start in range(0, len(self), chunk):
            on_grid = self[start : start + chunk]._reduced_density([particle]) @ basis
            parts.append((on_grid * basis.conj()).real.sum(axis=1))
        return backend.xp.maximum(backend.xp.concatenate(parts), 0.0)

    def pair_probabilities(self, first: str, second: str) -> Array:
        """Σ_k |Ψ_k(first, second)|², over orthonormal states k of the other particles."""
        xp, bases, slices = self.products.backend.xp, self.products.bases, self.products.slices
        if self.products.groups and len(slices) == 2:
            return self.expanded().pair_probabilities(first, second)
        if self.products.groups:
            return xp.stack([self[k : k + 1]._joint_from_minors(first, second) for k in range(len(self))])
        rest = xp.ones((1, len(self.products)))
        for part in (part for name, part in slices.items() if name not in (first, second)):
            if len(rest) * part.shape[1] <= len(part):
                rest = (rest[:, None, :] * part.T).reshape(-1, len(part))
            else:
                values, vectors = xp.linalg.eigh((rest.conj().T @ rest) * (part.conj() @ part.T))
                kept = slice(int((values <= 1e-15 * values[-1]).sum()), None)
                rest = (vectors[:, kept] * xp.sqrt(values[kept])).conj().T
        found = xp.zeros((len(self), bases[first].shape[1], bases[second].shape[1]))
        for index in range(len(self)):
            for weights in rest * self.coefficients[:, index]:
                core = (slices[first].T * weights) @ slices[second]
                found[index] += xp.abs(bases[first].T @ core @ bases[second]) ** 2
        return found

    def on_grid(self) -> Array:
        if self.products.groups:
            return self.expanded().on_grid()
        *leading, last = self.products.on_grids().values()
        total: Array = 0.0
        # In strips, so that nothing larger than the result is formed.
        for start in range(0, len(last), last.shape[1]):
            rows = slice(start, start + last.shape[1])
            weighted = self.coefficients[rows]
            for part in leading:
                weighted = (weighted[:, :, None] * part[rows, None, :]).reshape(len(weighted), -1)
            total = total + weighted.T @ last[rows]
        return total.reshape(len(self), -1)

    def _joint_from_minors(self, first: str, second: str) -> Array:
        left, right = self.products.bases[first], self.products.bases[second]
        density = self._reduced_density([first, second]).reshape(len(left), len(right), len(left), len(right))
        contract = self.products.backend.contract
        half = contract("pqrs,prx->xqs", density, left.conj()[:, None] * left)
        return contract("xqs,qsy->xy", half, right.conj()[:, None] * right).real.clip(0, None)

    def _reduced_density(self, names: list[str]) -> Array:
        """ρ[t, p, q] = Σ_ab (C_at c_ap)* Π_others S_ab C_bt c_bq, averaged over identical particles.

        For two particles, p and q run over pairs of basis functions.
        """
        backend, products = self.products.backend, self.products
        members = {name: group.names for group in products.species for name in group.names}
        alike = [n for n in itertools.product(*(members[i] for i in names)) if len(set(n)) == len(names)]

        def weighted(chosen: tuple[str, ...], rows: slice) -> Array:
            features = self.coefficients[rows, :, None]
            for name in chosen:
                features = features[..., None] * products.slices[name][rows, None, None, :]
                features = features.reshape(*features.shape[:2], -1)
            return features

        kets = {chosen: weighted(chosen, slice(None)).reshape(len(products), -1) for chosen in alike}
        density: Array = 0.0
        height = max(1, min(_STRIP, tile_area(products, len(names)) // len(products)))
        for start in range(0, len(products), height):
            rows = slice(start, start + height)
            for index, pairings in products[rows].overlaps(products).pairings(alike):
                bras = weighted(alike[index], rows)
                ones = backend.xp.ones((len(bras), len(products)))
                met = sum(backend.matmul(ones if w is None else w, kets[chosen]) for chosen, w in pairings)
                density = density + backend.contract(
                    "atp,atq->tpq", bras.conj(), backend.xp.reshape(met, bras.shape)
                )
        return density / len(alike)


def draw_from_state(state: ProductStates, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Each particle's flat grid index in each sample, from the first of the states."""
    state = state.expanded()
    products = state.products
    backend, xp, names = products.backend, products.backend.xp, list(products.slices)
    # Coefficients with the particles drawn so far held at their points. Samples that agree share a row.
    weights, row = state.coefficients[:, :1].T, np.zeros(count, dtype=np.int64)
    points = {}
    for index, name in enumerate(names):
        rest = [products.slices[other] for other in names[index + 1 :]]
        own, basis = products.slices[name], products.bases[name]
        cumulative = np.cumsum(_densities(backend, weights, own, basis, rest).clip(0), axis=1)[row]
        quantiles = (random.permutation(count) + random.random(count)) / count
        points[name] = (cumulative <= quantiles[:, None] * cumulative[:, -1:]).sum(axis=1)
        if rest:
            distinct, row = np.unique(row * basis.shape[1] + points[name], return_inverse=True)
            earlier, point = (backend.to_device(part) for part in np.divmod(distinct, basis.shape[1]))
            weights = weights[earlier] * (own @ basis[:, point]).T
            weights = weights / xp.abs(weights).max(axis=1, keepdims=True)
    return points


def _densities(backend: Backend, weights: Array, own: Array, basis: Array, rest: list[Array]) -> np.ndarray:
    """One particle's density for each row of weights, with the `rest` integrated out."""
    if not rest:
        return backend.to_host(backend.xp.abs(weights @ own @ basis) ** 2)
    overlap = math.prod(part.conj() @ part.T for part in rest)
    chunk, densities = max(1, _CHUNK_ELEMENTS // (max(len(own), basis.shape[1]) * len(basis))), []
    for start in range(0, len(weights), chunk):
        weighted = weights[start : start + chunk, :, None] * own
        reduced = weighted.conj().transpose(0, 2, 1) @ (overlap @ weighted)
        densities.append(backend.to_host(((reduced @ basis) * basis.conj()).real.sum(axis=1)))
    return np.concatenate(densities)
