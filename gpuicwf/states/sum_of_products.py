"""States as sums of products of slices: the ansatz of ICWF, for the static and the moving bases alike."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.pointwise import product
from gpuicwf.errors import InputError
from gpuicwf.states.elements import ReducedOperator, tile_area
from gpuicwf.states.interface import Exchange, States, Surfaces, Transform, stratified
from gpuicwf.states.lowdin import check_permanents
from gpuicwf.states.products import Products, projected_on_symmetry, root_of_orders, singled_out, written_out
from gpuicwf.system.grids.grid import row_products
from gpuicwf.system.groups import Group, exchanges
from gpuicwf.system.operator import Operator

_STRIP = 512
_CHUNK_ELEMENTS = 2**23


@dataclass(frozen=True)
class ProductStates(States):
    """Ψ_t = Σ_a coefficients[a, t] products[a] (Eq. 9 and 30). `norms` holds ⟨Ψ_t|Ψ_t⟩, if known."""

    is_in_products: ClassVar[bool] = True
    products: Products
    coefficients: Array
    norms: Array = None

    @classmethod
    def of(cls, backend: Backend, slices: Mapping[str, Array], weights: Array, **known: Any) -> Self:
        """One state, from slices [product, point] on the grids. `known` are further fields of `Products`."""
        return cls(Products(backend, {}, dict(slices), **known), weights[:, None])

    @property
    def backend(self) -> Backend:
        return self.products.backend

    @property
    def slices(self) -> dict[str, Array]:
        """Each particle's slices on its grid, [product, point]."""
        return self.products.on_grids()

    @property
    def weights(self) -> Array:
        """The first state's coefficients."""
        return self.coefficients[:, 0]

    @property
    def has_norm(self) -> bool:
        """Whether the permanents are small enough for overlaps and means."""
        try:
            check_permanents(self.products.groups)
        except InputError:
            return False
        return True

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    def __getitem__(self, chosen: slice) -> "ProductStates":
        return ProductStates(self.products, self.coefficients[:, chosen], self.norm()[chosen])

    def single(self, index: int) -> "ProductStates":
        one = self[index : index + 1]
        return ProductStates(self.products, one.coefficients.copy(), one.norms.copy())

    def terms(self, chosen: Any) -> "ProductStates":
        """The sum over some of the products."""
        return ProductStates(self.products[chosen], self.coefficients[chosen])

    def reweighted(self, weights: Array) -> "ProductStates":
        """One state of the same products, with the coefficients `weights` [product]."""
        return ProductStates(self.products, weights[:, None])

    def rotated(self, slices: dict[str, Array]) -> "ProductStates":
        """The states with new `slices`, one unitary away for each particle, so the known overlaps hold."""
        return ProductStates(replace(self.products, bases={}, slices=slices), self.coefficients)

    def with_unit_slices(self) -> "ProductStates":
        """The same states, with the slices' norms moved into the coefficients."""
        found = {name: self.backend.fused.unit_rows(part) for name, part in self.products.slices.items()}
        units = self.products.with_slices({name: part for name, (_, part) in found.items()})
        norms = (own[:, None] for own, _ in found.values())
        return ProductStates(units, self.backend.product([self.coefficients, *norms]))

    def expanded(self) -> "ProductStates":
        """The same states without groups: each determinant or permanent is written out."""
        if not self.products.groups:
            return self
        return ProductStates(*written_out(self.products, self.coefficients), self.norms)

    def norm(self) -> Array:
        if self.norms is not None:
            return self.norms
        products = self.products
        if len(self) == 1 and not (products.groups or products.bases):
            return self.mean_of(1.0)[None]
        overlap = products.overlap(products)
        return self.backend.summed(_real_bracket, self.coefficients, overlap @ self.coefficients, axis=0)

    def mean_of(self, elements: Array, *names: str) -> Array:
        """The first state's mean of an operator with these `elements` between the named particles' slices."""
        others = [gram for name, gram in self.products.grams.items() if name not in names]
        factors = [elements, *others, self.weights]
        return self.backend.summed(lambda c, f: _between(c, f).real, self.weights[:, None], factors)

    def expect(self, operator: Operator) -> Array:
        reduced = ReducedOperator.of_operator(products := self.products.in_bases, operator)
        # The reduced operator takes the norm to be 1.
        return reduced.expect(products, self.coefficients) + operator.constant * (self.norm() - 1)

    def reduced_density(self, particle: str) -> Array:
        xp, state = self.backend.xp, self._in_bases()
        values, vectors = self.backend.linalg.eigh(state._density_matrix([particle]))
        factors = vectors * xp.sqrt(xp.maximum(values, 0.0))[:, None]
        return factors.conj().transpose(0, 2, 1) @ state.products.bases[particle]

    def probabilities(self, particle: str) -> Array:
        xp, products, own = self.backend.xp, self.products, self.products.slices[particle]
        if products.orthonormal:
            return xp.abs(self.coefficients.T) ** 2 @ xp.abs(own) ** 2
        if not products.bases and not products.groups:
            columns, others = self.coefficients.T, [g for i, g in products.grams.items() if i != particle]
            weights = self.backend.pointwise(_between, columns[:, :, None], [*others, columns[:, None]])
            return self.backend.summed(_real_bracket, own, weights @ own, axis=1)
        state = self._in_bases()
        basis, parts = state.products.bases[particle], []
        chunk = max(1, _CHUNK_ELEMENTS // (max(len(own), basis.shape[1]) * len(basis)))
        for start in range(0, len(self), chunk):
            on_grid = state[start : start + chunk]._density_matrix([particle]) @ basis
            parts.append((on_grid * basis.conj()).real.sum(axis=1))
        return xp.maximum(xp.concatenate(parts), 0.0)

    def pair_probabilities(self, first: str, second: str) -> Array:
        """Σ_k |Ψ_k(first, second)|², over orthonormal states k of the other particles."""
        if not self.products.bases:
            return self._in_bases().pair_probabilities(first, second)
        xp, bases, slices = self.backend.xp, self.products.bases, self.products.slices
        if self.products.groups and len(slices) == 2:
            return self.expanded().pair_probabilities(first, second)
        if self.products.groups:
            return xp.stack([self[k : k + 1]._joint_from_minors(first, second) for k in range(len(self))])
        rest = xp.ones((1, len(self.products)))
        for part in (part for name, part in slices.items() if name not in (first, second)):
            if len(rest) * part.shape[1] <= len(part):
                rest = (rest[:, None, :] * part.T).reshape(-1, len(part))
            else:
                values, vectors = self.backend.linalg.eigh((rest.conj().T @ rest) * (part.conj() @ part.T))
                kept = slice(int((values <= 1e-15 * values[-1]).sum()), None)
                rest = (vectors[:, kept] * xp.sqrt(values[kept])).conj().T
        found = xp.zeros((len(self), bases[first].shape[1], bases[second].shape[1]))
        for index in range(len(self)):
            for weights in rest * self.coefficients[:, index]:
                core = (slices[first].T * weights) @ slices[second]
                found[index] += xp.abs(bases[first].T @ core @ bases[second]) ** 2
        return found

    def surface_shares(self, surfaces: Surfaces) -> tuple[Any, Array, Array]:
        backend, total = self.backend, 0.0
        state = ProductStates(*singled_out(self.products, self.coefficients, surfaces.name))
        chunk = max(1, _CHUNK_ELEMENTS // 2 // len(surfaces.coefficients))
        own = state.coefficients * state.products.contracted(surfaces.name, surfaces.basis).T
        for rows in _strips(len(own), chunk):
            others = (state.products[rows].on_grid(name) for name in surfaces.sizes)
            joint = row_products([backend.xp.ones((len(own[rows]), 1)), *others])
            total = total + backend.matmul(joint.T, own[rows])
        slices = state._with_exchanges(backend.xp.transpose(total), surfaces.sizes).T
        return slice(None), (shares := surfaces.shares(backend, slices)), shares

    def overlaps(self, bra: States) -> Array:
        bras, kets = bra.as_products(), self
        if bras.products.groups != kets.products.groups:
            bras, kets = bras._projected(kets.products.groups), kets._projected(bras.products.groups)
        if set(bras.products.groups) != set(kets.products.groups):
            bras, kets = bras.expanded(), kets.expanded()
        left, right = bras.products.in_bases, kets.products.in_bases
        moved = {i: left.slices[i] @ (left.bases[i] @ right.bases[i].conj().T) for i in right.slices}
        carried = right.with_slices(moved)
        row: Array = 0.0
        for rows in _strips(len(left)):
            row = row + self.backend.matmul(carried[rows].overlap(right).T, bras.coefficients[rows].conj())
        return row[:, 0] @ kets.coefficients

    def exchange(self, exchange: Exchange) -> Array:
        products, coefficients, total = self.products.in_bases, self.coefficients, 0.0
        bases, slices = products.bases, products.slices
        moved = {i: slices[j] @ (bases[j] @ bases[i].conj().T) for i, j in exchange.items()}
        bras = products.with_slices(slices | moved)
        for rows in _strips(len(products)):
            total += coefficients[rows].conj().T @ (bras[rows].overlap(products) @ coefficients)
        return total

    def combined(self, terms: Sequence[tuple[Exchange, Array]]) -> "ProductStates":
        xp, products = self.backend.xp, self.products.in_bases
        bases, slices = dict(products.bases), dict(products.slices)
        if moved := [name for name in slices if any(name in exchange for exchange, _ in terms)]:
            # Particles that change places need one basis.
            own = [bases[names[0]] for names, _ in products.species if names[0] in moved]
            common = self.backend.linalg.qr(xp.concatenate(own).T)[0].T
            slices |= {name: slices[name] @ (bases[name] @ common.conj().T) for name in moved}
            bases |= dict.fromkeys(moved, common)
        slices = {i: xp.concatenate([slices[exchange.get(i, i)] for exchange, _ in terms]) for i in slices}
        coefficients = xp.concatenate([self.coefficients @ mixing for _, mixing in terms])
        norms = xp.ones(coefficients.shape[1])
        return ProductStates(Products(self.backend, bases, slices, products.groups), coefficients, norms)

    def slices_through(self, rows: Mapping[str, Array], free: Iterable[str]) -> dict[str, Array]:
        backend, state = self.backend, self.expanded()
        found, values = {}, {name: state.products.contracted(name, own) for name, own in rows.items()}
        shape = max(map(len, rows.values()), default=1), len(state.products)
        for name in free:
            weights = backend.product(
                [state.weights, *(own for other, own in values.items() if other != name)]
            )
            found[name] = state.products.combined(name, backend.xp.broadcast_to(weights, shape))
        return found

    def transformed(self, transforms: Mapping[str, Transform]) -> "ProductStates":
        state = self.expanded()
        products = state.products.in_bases
        bases = products.bases | {i: transform(products.bases[i]) for i, transform in transforms.items()}
        return ProductStates(Products(self.backend, bases, products.slices), state.coefficients, state.norms)

    def draw(self, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws one particle at a time, given those before it, so that the full grid is never formed."""
        backend, state, points = self.backend, self.expanded(), {}
        products, names = state.products.in_bases, list(state.products.slices)
        # Coefficients with the particles drawn so far fixed at their points. Samples that agree share a row.
        weights, row = state.weights[None], np.zeros(count, dtype=np.int64)
        for index, name in enumerate(names):
            rest = [products.slices[other] for other in names[index + 1 :]]
            own, basis = products.slices[name], products.bases[name]
            cumulative = np.cumsum(_densities(backend, weights, own, basis, rest).clip(0), axis=1)[row]
            points[name] = (cumulative <= stratified(count, random)[:, None] * cumulative[:, -1:]).sum(axis=1)
            if rest:
                distinct, row = np.unique(row * basis.shape[1] + points[name], return_inverse=True)
                earlier, point = (backend.to_device(part) for part in np.divmod(distinct, basis.shape[1]))
                weights = weights[earlier] * (own @ basis[:, point]).T
                weights = weights / abs(weights).max(axis=1, keepdims=True)
        return points

    def on_grid(self) -> Array:
        slices, total = self.slices, 0.0
        *leading, last = slices.values()
        # In strips, so that nothing larger than the result is formed.
        for rows in _strips(len(last), last.shape[1]):
            joint = row_products([self.coefficients[rows], *(part[rows] for part in leading)])
            total = total + joint.T @ last[rows]
        plain = self.backend.xp.reshape(total, (len(self), -1))
        return self._with_exchanges(plain, {name: part.shape[1] for name, part in slices.items()})

    def as_products(self) -> "ProductStates":
        return self

    def record(self, named: Callable[[Array], str]) -> dict[str, Any]:
        products = self.products.in_bases
        return {
            "coefficients": named(self.coefficients),
            "bases": {name: named(part) for name, part in products.bases.items()},
            "slices": {name: named(part) for name, part in products.slices.items()},
            "exchanged": bool(products.groups),
        }

    def footprint(self) -> tuple[int, float]:
        # The states share their products.
        shared = sum(part.size for part in (*self.products.bases.values(), *self.products.slices.values()))
        return len(self.products), 16.0 * (len(self.products) + shared / len(self))

    def _in_bases(self) -> "ProductStates":
        return ProductStates(self.products.in_bases, self.coefficients, self.norms)

    def _with_exchanges(self, rows: Array, sizes: Mapping[str, int]) -> Array:
        """From sums of plain products [row, joint point], those of their determinants and permanents."""
        if not (groups := self.products.groups):
            return rows
        tensor = projected_on_symmetry(self.backend, rows.reshape(-1, *sizes.values()), list(sizes), groups)
        return root_of_orders(groups) * tensor.reshape(rows.shape)

    def _projected(self, groups: Sequence[Group]) -> "ProductStates":
        """On the symmetry of those `groups` that share no particle with its own."""
        own = self.products.groups
        taken = {name for names, _ in own for name in names}
        if not (new := [group for group in groups if taken.isdisjoint(group.names)]):
            return self
        products = Products.of(self.backend, self.slices, (*own, *new))
        return ProductStates(products, self.coefficients / root_of_orders(new))

    def _joint_from_minors(self, first: str, second: str) -> Array:
        left, right = self.products.bases[first], self.products.bases[second]
        density = self._density_matrix([first, second]).reshape(len(left), len(right), len(left), len(right))
        contract = self.products.backend.contract
        half = contract("pqrs,prx->xqs", density, left.conj()[:, None] * left)
        return contract("xqs,qsy->xy", half, right.conj()[:, None] * right).real.clip(0, None)

    def _density_matrix(self, names: list[str]) -> Array:
        """ρ[t, p, q] = Σ_ab (C_at c_ap)* Π_others S_ab C_bt c_bq, averaged over identical particles.

        For two particles, p and q run over pairs of basis functions.
        """
        backend, xp, products = self.backend, self.backend.xp, self.products
        alike = exchanges(products.groups, names)

        def weighted(chosen: tuple[str, ...], rows: slice) -> Array:
            features = self.coefficients[rows, :, None]
            for name in chosen:
                features = features[..., None] * products.slices[name][rows, None, None, :]
                features = features.reshape(*features.shape[:2], -1)
            return features

        kets = {chosen: weighted(chosen, slice(None)).reshape(len(products), -1) for chosen in alike}
        density: Array = 0.0
        height = max(1, min(_STRIP, tile_area(products, len(names)) // len(products)))
        for rows in _strips(len(products), height):
            for index, pairings in products[rows].overlaps(products).pairings(alike):
                bras = weighted(alike[index], rows)
                ones = xp.ones((len(bras), len(products)))
                met = sum(
                    backend.matmul(backend.product(w or [ones]), kets[chosen]) for chosen, w in pairings
                )
                density = density + backend.contract("atp,atq->tpq", bras.conj(), xp.reshape(met, bras.shape))
        return density / len(alike)


def _between(bra: Array, factors: list[Array]) -> Array:
    return bra.conj() * product(factors)


def _real_bracket(bra: Array, ket: Array) -> Array:
    return (bra.conj() * ket).real


def _strips(count: int, height: int = _STRIP) -> Iterable[slice]:
    return (slice(start, start + height) for start in range(0, count, height))


def _densities(backend: Backend, weights: Array, own: Array, basis: Array, rest: list[Array]) -> np.ndarray:
    """A particle's probabilities [row, point] for `weights` [row, product], with the `rest` traced out."""
    if not rest:
        return backend.to_host(backend.xp.abs(weights @ own @ basis) ** 2)
    overlap = math.prod(part.conj() @ part.T for part in rest)
    chunk, densities = max(1, _CHUNK_ELEMENTS // (max(len(own), basis.shape[1]) * len(basis))), []
    for start in range(0, len(weights), chunk):
        weighted = weights[start : start + chunk, :, None] * own
        reduced = weighted.conj().transpose(0, 2, 1) @ (overlap @ weighted)
        densities.append(backend.to_host(((reduced @ basis) * basis.conj()).real.sum(axis=1)))
    return np.concatenate(densities)
