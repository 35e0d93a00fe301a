"""All particles but the slow one on their full grid, and matrix elements there."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import InputError
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.elements import couplings_of
from gpuicwf.states.grid import ExchangeSubspace, grid_terms, on_full_grid, on_particle
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import Coupling, Operator
from gpuicwf.system.system import System

_CHUNK_ELEMENTS = 2**22
_ROUNDING = 1e-9


@dataclass(frozen=True)
class RestGrid:
    """The joint grid of the particles of `system` other than `slow`. Functions on it are rows.

    They have the symmetry of the system's groups, and of those particles that are merely `alike`.
    """

    backend: Backend
    system: System
    slow: str
    alike: tuple[Group, ...] = ()

    @property
    def groups(self) -> tuple[Group, ...]:
        return (*self.system.groups, *self.alike)

    @property
    def sizes(self) -> dict[str, int]:
        return {name: p.grid.size for name, p in self.system.particles.items() if name != self.slow}

    def hamiltonian(self, whole: Hamiltonian) -> GridHamiltonian:
        """The terms of H that leave out the slow particle."""
        own = GridHamiltonian.of(self.backend, self.system, whole.operator.among(self.sizes), [*self.sizes])
        own.subspace = self.subspace(self.groups) if self.groups else None
        return own

    def subspace(self, groups: Sequence[Group]) -> ExchangeSubspace:
        return ExchangeSubspace(self.backend, {i: self.system.particles[i] for i in self.sizes}, groups)

    def coupled(self, couplings: Iterable[Coupling]) -> list[Coupling]:
        return [coupling for coupling in couplings if self.slow in coupling.factors]

    def elements(self, couplings: Sequence[Coupling], bras: Array, kets: Array) -> list[Array]:
        """For each coupling, those of its factors for the rest, as [l, bra, ket]."""
        xp, found, tables = self.backend.xp, {}, defaultdict[str, dict[int, Array]](dict)
        for index, coupling in enumerate(couplings):
            partners = Coupling({name: f for name, f in coupling.factors.items() if name != self.slow})
            if len(partners.factors) == 1 and partners.is_diagonal:
                ((name, table),) = partners.tables.items()
                tables[self.first_of(name)][index] = table
            else:
                images = (self._image(partners.term(k), kets) for k in range(coupling.rank))
                found[index] = xp.stack([bras.conj() @ image.T for image in images])
        # However many functions of one species' position there are, they cost about as much as one.
        for name, own in tables.items():
            for points, densities in self.transitions(name, bras, kets):
                for index, table in own.items():
                    found[index] = found.get(index, 0.0) + xp.tensordot(table[:, points], densities, axes=1)
        return [found[index] for index in range(len(couplings))]

    def transitions(self, name: str, bras: Array, kets: Array) -> Iterator[tuple[slice, Array]]:
        """Some of a particle's points at a time, and Σ conj(bra) ket over the others, [point, bra, ket]."""
        name, names, size = self.first_of(name), list(self.sizes), self.sizes[name]
        later = math.prod(self.sizes[other] for other in names[names.index(name) + 1 :])
        chunk = max(1, _CHUNK_ELEMENTS // (len(bras) * max(len(kets), bras.shape[1] // size)))

        def at(rows: Array, points: slice) -> Array:
            moved = rows.reshape(len(rows), -1, size, later)[:, :, points].transpose(2, 0, 1, 3)
            moved = moved if name == names[0] else self.backend.xp.ascontiguousarray(moved)
            return moved.reshape(len(moved), len(rows), -1)

        for points in (slice(first, first + chunk) for first in range(0, size, chunk)):
            left = at(bras, points)
            yield points, left.conj() @ (left if kets is bras else at(kets, points)).transpose(0, 2, 1)

    def first_of(self, name: str) -> str:
        return next((names[0] for names, _ in self.groups if name in names), name)

    def _image(self, term: Coupling, rows: Array) -> Array:
        for name, factor in term.factors.items():
            rows = on_particle(self.sizes, name, factor.apply, rows)
        return rows

    def own_elements(self, operator: Operator, bras: Array, kets: Array) -> Array:
        """Those of the terms that leave out the slow particle, as [bra, ket]."""
        if not (own := operator.among(self.sizes)):
            return self.backend.xp.zeros((len(bras), len(kets)))
        diagonal, others = own.split()
        image = kets * on_full_grid(self.backend, self.sizes, diagonal)
        image = sum((term.apply(kets) for term in grid_terms(self.backend, self.sizes, others)), image)
        return bras.conj() @ image.T

    def symmetrised(self, drives: Sequence[Operator]) -> "RestGrid":
        """With the particles that nothing tells apart as `alike`, if the ground state has no nodes.

        It is then symmetric in them, and stays so under the `drives`.
        """
        system, found = self.system, list[list[str]]()
        if system.is_magnetic or system.potential.split()[1] or any(sign < 0 for _, sign in system.groups):
            return self
        for name in (i for i in self.sizes if all(i not in names for names, _ in system.groups)):
            partners = (names for names in found if self._commutes(Group((names[0], name), 1), drives))
            if names := next(partners, None):
                names.append(name)
            else:
                found.append([name])
        return replace(self, alike=tuple(Group(tuple(names), 1) for names in found if len(names) > 1))

    def _commutes(self, pair: Group, drives: Sequence[Operator]) -> bool:
        """Whether H and the drives keep a function that is symmetric in the pair so."""
        backend, random = self.backend, np.random.default_rng(0)
        try:
            self.system.check_exchange(pair, self.system.particles)
        except InputError:
            return False
        slow = backend.to_device(random.random((1, self.system.particles[self.slow].grid.size)))
        noise = backend.to_device(random.standard_normal((1, math.prod(self.sizes.values()))))
        noise = self.subspace(self.groups).project(noise)
        even = self.subspace([pair]).project(noise)
        bras = backend.xp.concatenate([even, noise - even])
        for drive in drives:
            coupled, total = self.coupled(couplings_of(backend, drive)), self.own_elements(drive, bras, even)
            for coupling, elements in zip(coupled, self.elements(coupled, bras, even), strict=True):
                means = coupling.factors[self.slow].means(slow)[:, 0]
                total = total + backend.xp.tensordot(means, elements, axes=1)
            kept, leaked = np.abs(backend.to_host(total[:, 0])).tolist()
            if leaked > _ROUNDING * kept:
                return False
        return True
