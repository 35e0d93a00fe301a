"""States and operators on the product of all particles' grids, where functions are flat rows."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import along_axis, schmidt_products
from gpuicwf.states.interface import Exchange, States, Surfaces, Transform, stratified
from gpuicwf.states.products import projected_on_symmetry
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import Group, dimension_of
from gpuicwf.system.operator import Coupling, LocalOperator, Matrix, Operator
from gpuicwf.system.particle import Particle

# A state is written as products, less those that together have this share of its norm.
_DROPPED = 1e-7
_CHUNK_ELEMENTS = 2**21


class GridStates(States):
    """States as `amplitudes` [state, joint point], for particles whose grids have these `sizes`."""

    def __init__(self, backend: Backend, sizes: dict[str, int], amplitudes: Array) -> None:
        self._backend, self.sizes, self.amplitudes = backend, sizes, amplitudes

    @property
    def backend(self) -> Backend:
        return self._backend

    def __len__(self) -> int:
        return len(self.amplitudes)

    def __getitem__(self, chosen: slice) -> "GridStates":
        return GridStates(self.backend, self.sizes, self.amplitudes[chosen])

    def single(self, index: int) -> "GridStates":
        return GridStates(self.backend, self.sizes, self.amplitudes[index : index + 1].copy())

    def norm(self) -> Array:
        return self._marginal()

    def expect(self, operator: Operator) -> Array:
        (diagonal, others), amplitudes, total = operator.split(), self.amplitudes, 0.0
        if diagonal or not others:
            total = self._squared() @ on_full_grid(self.backend, self.sizes, diagonal)
        for term in grid_terms(self.backend, self.sizes, others):
            total = total + (amplitudes.conj() * term.apply(amplitudes)).real.sum(axis=1)
        return total

    def reduced_density(self, particle: str) -> Array:
        moved = self.backend.xp.moveaxis(self._tensor(), self._axis(particle), -1)
        return moved.reshape(len(self), -1, self.sizes[particle])

    def probabilities(self, particle: str) -> Array:
        return self._marginal(particle)

    def pair_probabilities(self, first: str, second: str) -> Array:
        joint = self._marginal(first, second)
        return joint if self._axis(first) < self._axis(second) else joint.transpose(0, 2, 1)

    def surface_shares(self, surfaces: Surfaces) -> tuple[Any, Array, Array]:
        slices = self.backend.matmul(surfaces.basis, self.reduced_density(surfaces.name)[0].T).T
        return slice(None), (shares := surfaces.shares(self.backend, slices)), shares

    def overlaps(self, bra: States) -> Array:
        return self.amplitudes @ bra.on_grid()[0].conj()

    def exchange(self, exchange: Exchange) -> Array:
        return self._exchanged(exchange).conj() @ self.amplitudes.T

    def combined(self, terms: Sequence[tuple[Exchange, Array]]) -> "GridStates":
        amplitudes = sum(mixing.T @ self._exchanged(exchange) for exchange, mixing in terms)
        return GridStates(self.backend, self.sizes, amplitudes)

    def slices_through(self, rows: Mapping[str, Array], free: Iterable[str]) -> dict[str, Array]:
        return {name: self._through({i: own for i, own in rows.items() if i != name}, name) for name in free}

    def transformed(self, transforms: Mapping[str, Transform]) -> "GridStates":
        amplitudes = self.amplitudes
        for name, transform in transforms.items():
            amplitudes = on_particle(self.sizes, name, transform, amplitudes)
        return GridStates(self.backend, self.sizes, amplitudes)

    def draw(self, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        cumulative = np.cumsum(np.abs(self.backend.to_host(self.amplitudes[0])) ** 2)
        points = np.searchsorted(cumulative, stratified(count, random) * cumulative[-1], "right")
        return dict(zip(self.sizes, np.unravel_index(points, list(self.sizes.values())), strict=True))

    def on_grid(self) -> Array:
        return self.amplitudes

    def as_products(self) -> ProductStates:
        backend, tensor = self.backend, self.backend.to_host(self._tensor()[0])
        norm = np.linalg.norm(tensor)
        weights, slices = schmidt_products(tensor / norm, _DROPPED)
        on_device = dict(zip(self.sizes, map(backend.to_device, slices), strict=True))
        return ProductStates.of(backend, on_device, backend.to_device(norm * weights))

    def record(self, named: Callable[[Array], str]) -> dict[str, Any]:
        return {"amplitudes": named(self.amplitudes)}

    def footprint(self) -> tuple[int, float]:
        return 1, 16.0 * self.amplitudes.shape[1]

    def _axis(self, name: str) -> int:
        return 1 + list(self.sizes).index(name)

    def _tensor(self) -> Array:
        return self.amplitudes.reshape(len(self), *self.sizes.values())

    def _exchanged(self, exchange: Exchange) -> Array:
        axes = [0, *(self._axis(exchange.get(name, name)) for name in self.sizes)]
        return self._tensor().transpose(axes).reshape(len(self), -1)

    def _squared(self) -> Array:
        return (self.amplitudes * self.amplitudes.conj()).real

    def _marginal(self, *kept: str) -> Array:
        others = tuple(self._axis(name) for name in self.sizes if name not in kept)
        return self._squared().reshape(len(self), *self.sizes.values()).sum(axis=others)

    def _through(self, rows: Mapping[str, Array], free: str) -> Array:
        # The largest grid goes first, in one GEMM, which leaves least for each sample.
        order, parts, matmul = sorted(rows, key=lambda name: -self.sizes[name]), [], self.backend.matmul
        tensor = self._tensor()[0].transpose([self._axis(name) - 1 for name in (*order, free)]).reshape(1, -1)
        chunk = max(1, _CHUNK_ELEMENTS * self.sizes[(*order, free)[0]] // tensor.size)
        for start in range(0, max(map(len, rows.values()), default=1), chunk):
            values = tensor
            for name in order:
                stack = values.reshape(len(values), self.sizes[name], -1)
                own = rows[name][start : start + chunk]
                values = matmul(own, stack[0]) if len(stack) == 1 else (own[:, None] @ stack)[:, 0]
            parts.append(values)
        return self.backend.xp.concatenate(parts)


@dataclass(frozen=True)
class GridTerm:
    """One operator for each of some particles, times a `table` over the others, on the full grid.

    The table has an array axis for each particle, or is None for 1. `host` has the operators on the host.
    """

    backend: Backend
    sizes: dict[str, int]
    matrices: dict[str, LocalOperator]
    table: Array = None
    host: Coupling | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(matrix.dtype for matrix in self.matrices.values()))

    def apply(self, vectors: Array) -> Array:
        """A new array."""
        image, shape = vectors, list(self.sizes.values())
        for name, matrix in self.matrices.items():
            if isinstance(matrix, Matrix):
                image = along_axis(self.backend, matrix.values[0], image, shape, list(self.sizes).index(name))
            else:
                image = on_particle(self.sizes, name, matrix.apply, image)
        if self.table is not None:
            image = self.backend.xp.ascontiguousarray(image).reshape(-1, *shape)
            image *= self.table
        return image.reshape(vectors.shape)

    def envelope(self) -> tuple[Array, Array]:
        """Functions of the positions between which the term lies, in the shape of its table."""
        assert self.host is not None
        xp, table = self.backend.xp, self.backend.xp.ones(()) if self.table is None else self.table
        first, second = (bound * table for bound in self.host.bounds())
        return xp.minimum(first, second), xp.maximum(first, second)


def grid_terms(backend: Backend, sizes: dict[str, int], couplings: Iterable[Coupling]) -> list[GridTerm]:
    """Couplings from the host that are not diagonal. Terms with the same matrices become one."""
    matrices: dict[Hashable, Coupling] = {}
    tables: dict[Hashable, Any] = {}
    for coupling in couplings:
        for index in range(coupling.rank):
            own = {name: factor for name, factor in coupling.factors.items() if not factor.is_diagonal}
            key = tuple((name, factor.key(index)) for name, factor in own.items())
            matrices.setdefault(key, Coupling(own).term(index))
            parts = (_spread(sizes, f.values[index], i) for i, f in coupling.factors.items() if i not in own)
            tables[key] = tables.get(key, 0.0) + math.prod(parts, start=1.0)
    return [
        GridTerm(
            backend, sizes, own.on(backend).factors, None if table is None else backend.to_device(table), own
        )
        for key, own in matrices.items()
        for table in [None if np.all(tables[key] == 1) else np.asarray(tables[key])]
    ]


def _spread(sizes: Mapping[str, int], table: Any, *names: str) -> np.ndarray:
    return np.asarray(table).reshape([size if name in names else 1 for name, size in sizes.items()])


def on_particle(sizes: Mapping[str, int], name: str, transform: Transform, vectors: Array) -> Array:
    """Apply a transform of one particle to rows over all particles."""
    later = math.prod(list(sizes.values())[list(sizes).index(name) + 1 :])
    moved = transform(vectors.reshape(-1, sizes[name], later).swapaxes(1, 2).reshape(-1, sizes[name]))
    return moved.reshape(-1, later, sizes[name]).swapaxes(1, 2).reshape(vectors.shape)


def on_full_grid(backend: Backend, sizes: dict[str, int], operator: Operator) -> Array:
    """A diagonal operator as [joint point], from its tables as they are, with no factorisation."""

    def spread(table: Any, *names: str) -> Array:
        return backend.to_device(_spread(sizes, table, *names))

    total = backend.xp.full(tuple(sizes.values()), operator.constant, dtype=float)
    for name, table in operator.one_body.items():
        total += spread(table, name)
    for names, pair in operator.pairs.items():
        total += spread(pair, *names)
    for term in operator.products:
        for index in range(term.rank):
            total += math.prod(spread(table[index], name) for name, table in term.tables.items())
    return total.ravel()


class ExchangeSubspace:
    """The functions on the full grid that have the groups' exchange symmetry, as rows [row, joint point].

    `alike[k]` is the first axis that exchanges with axis k.
    """

    def __init__(self, backend: Backend, particles: Mapping[str, Particle], groups: Sequence[Group]) -> None:
        self.backend, names = backend, list(particles)
        self._sizes = [particle.grid.size for particle in particles.values()]
        self._names, self._groups = names, groups
        first = {name: group.names[0] for group in groups for name in group.names}
        axes = [(name, k) for name in names for k in range(len(particles[name].grid.axes))]
        self.alike = [axes.index((first.get(name, name), k)) for name, k in axes]
        self.dimension = dimension_of(particles, groups)

    def project(self, vectors: Array) -> Array:
        """(Anti)symmetrise rows."""
        tensor = vectors.reshape(len(vectors), *self._sizes)
        return projected_on_symmetry(self.backend, tensor, self._names, self._groups).reshape(vectors.shape)

    @functools.cached_property
    def ordered(self) -> Array:
        """The flat indices at which each group's own indices ascend. Their projections are orthogonal."""
        indices, kept = np.indices(self._sizes, sparse=True), np.ones(self._sizes, dtype=bool)
        for members, sign in self._groups:
            for left, right in itertools.pairwise(map(self._names.index, members)):
                kept &= indices[left] + (sign < 0) <= indices[right]
        return self.backend.to_device(np.flatnonzero(kept))

    def basis(self) -> Array:
        """A real orthonormal basis, [dimension, joint point]."""
        xp = self.backend.xp
        rows = xp.zeros((self.dimension, math.prod(self._sizes)))
        rows[xp.arange(self.dimension), self.ordered] = 1
        rows = self.project(rows)
        return rows / xp.linalg.norm(rows, axis=1)[:, None]
