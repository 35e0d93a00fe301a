"""The Hamiltonian on the full grid of one or several particles, its lowest states and its preconditioner."""

import copy
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import along_axes, along_axis, outer
from gpuicwf.errors import RunError
from gpuicwf.linalg import eigensolvers
from gpuicwf.linalg.eigensolvers import UNMONITORED, Monitor, block_size, davidson, vectors_held
from gpuicwf.primitives.long_line import ITERATIONS, LongLine, SineModes, are_lowest
from gpuicwf.states.grid import ExchangeSubspace, GridTerm, grid_terms, on_full_grid
from gpuicwf.system.operator import LocalOperator, Matrix, Operator
from gpuicwf.system.system import System

_DENSE_SIZE = 600
# In a magnetic field, a search that takes this many iterations starts again with a wider block.
_PATIENCE = 300
_WIDENING = 6
# The levels of a long line that its preconditioner must resolve.
_RESOLVED = 8
# What is not separable counts as a wall from this many times the diagonal of the rest of H.
_WALL = 5
# Of a residual, in units of the energy scale.
TOLERANCE = 1e-9


def smooth_gauge(
    backend: Backend, angles: Sequence[Array], kinetic: Sequence[Array], densities: Sequence[Array]
) -> tuple[Array, Array]:
    """The gauge χ that makes qA − ∇χ small around a density, and the energy (qA − ∇χ)²/2m, both [point].

    `angles`, `kinetic` and `densities` hold q ∫A_k dx_k, T_k and the marginal density for each axis k.
    Integrating A from the density's centre along the axes in turn gives one Landau gauge, and in reverse
    order another. Their best mixture is the symmetric gauge for a round dot, and follows a wire's length.
    """
    xp, shape = backend.xp, [len(density) for density in densities]
    tables, axes = [angle.reshape(shape) for angle in angles], list(range(len(shape)))
    # Not 0.5, so that rounding never decides between the two middle points of a symmetric density.
    centre = [int(float(density @ xp.arange(len(density))) + 0.49) for density in densities]
    shapes = [[-1 if i == k else 1 for i in axes] for k in axes]
    weight = math.prod(densities[k].reshape(shapes[k]) for k in axes)
    # The diagonal of T is about π²/3 times the energy 1/(2m spacing²) there.
    units = [kinetic[k].diagonal().reshape(shapes[k]) * 3 / math.pi**2 for k in axes]

    def integral(order: list[int]) -> Array:
        def cut(table: Array, fixed: list[int]) -> Array:
            return table[tuple(slice(c, c + 1) if k in fixed else slice(None) for k, c in enumerate(centre))]

        return sum(cut(tables[k], order[n + 1 :]) - cut(tables[k], order[n:]) for n, k in enumerate(order))

    def slope(table: Array, axis: int) -> Array:
        steps = xp.diff(table, axis=axis)
        return steps.take(xp.minimum(xp.arange(shape[axis]), shape[axis] - 2), axis=axis)

    chi = integral(axes)
    change, overlap, norm = integral(axes[::-1]) - chi, 0.0, 0.0
    for k in axes:
        turn = slope(change, k)
        overlap += float((units[k] * weight * turn * slope(tables[k] - chi, k)).sum())
        norm += float((units[k] * weight * turn**2).sum())
    chi = chi + change * (min(1.0, max(0.0, overlap / norm)) if norm else 0.0)
    # The grid has no momentum beyond π per spacing.
    left: Array = sum(units[k] * xp.minimum(slope(tables[k] - chi, k) ** 2, math.pi**2) for k in axes)
    return chi.ravel(), left.ravel()


class SeparablePart(NamedTuple):
    """H₀ = Σ_k (T_k + potentials[k]), with `modes[k]` the eigenvalues and columns of its term k.

    That term also has the mean field of H's matrices. `energies` are those of the modes' products, flat.
    Times the phase `gauge`, they resemble states of H.
    If H has walls that are not separable, H₀ leaves them out. Then `inside` [point] falls from 1 to 0 in
    them, and `in_walls` [point] is about H⁻¹ there. A long line may have `sines` in place of the modes.
    """

    backend: Backend
    potentials: list[Array]
    modes: list[tuple[Array, ...]]
    energies: Array
    gauge: Array = None
    inside: Array = None
    in_walls: Array = None
    sines: SineModes | None = None

    def to_modes(self, rows: Array) -> Array:
        """Rows [row, point] as amplitudes [row, product of modes]. `from_modes` is the inverse."""
        if self.sines:
            return self.sines.amplitudes(self.backend, rows)
        rows = rows if self.gauge is None else rows * self.gauge.conj()
        return along_axes(self.backend, [vectors.conj().T for _, vectors in self.modes], rows)

    def from_modes(self, amplitudes: Array) -> Array:
        if self.sines:
            return self.sines.rows(self.backend, amplitudes)
        rows = along_axes(self.backend, [vectors for _, vectors in self.modes], amplitudes)
        return rows if self.gauge is None else rows * self.gauge

    def confined(self, rows: Array) -> Array:
        """The rows, damped in the walls."""
        return rows if self.inside is None else rows * self.inside

    def divided(self, rows: Array, denominators: Array) -> Array:
        """About (H − ε)⁻¹ rows, given the modes' energies less ε. It is positive definite if they are."""
        found = self.confined(self.from_modes(self.to_modes(self.confined(rows)) / denominators))
        return found if self.inside is None else found + rows * self.in_walls


@dataclass(eq=False, repr=False)
class GridHamiltonian:
    """H = Σ_k T_k + potential, on rows [row, point]. `kinetic` holds a matrix T_k for each axis.

    With a vector potential, `angles` holds q ∫A_k dx_k for each axis, flat, and `phases` holds the
    U_k = exp(i angles[k]) of T = Σ U_k T_k U_k†. Without one both are None. `matrices` are the terms
    that are not diagonal, and the `still` axes have no kinetic energy. `lowest` stays in `subspace`.
    Tolerances are in units of the energy `scale`.
    """

    backend: Backend
    kinetic: Sequence[Array]
    potential: Array
    angles: Sequence[Array] | None = None
    subspace: ExchangeSubspace | None = None
    matrices: Sequence[GridTerm] = ()
    scale: float = 1.0
    still: Collection[int] = ()

    def __post_init__(self) -> None:
        self.phases = None if self.angles is None else [self.backend.xp.exp(1j * a) for a in self.angles]
        self.dtype = np.result_type(complex if self.phases else float, *(t.dtype for t in self.matrices))
        self.shape = tuple(len(matrix) for matrix in self.kinetic)
        self.size = math.prod(self.shape)
        # Copies with other potentials share it.
        self._line = LongLine(self.backend, self.kinetic[0]) if len(self.shape) == 1 else None

    @classmethod
    def of(
        cls,
        backend: Backend,
        system: System,
        potential: Operator,
        names: Sequence[str],
        scale: float | None = None,
    ) -> Self:
        """H of the particles `names` on the product of their grids. `potential` involves no others."""
        particles = {name: system.particles[name] for name in names}
        sizes = {name: particle.grid.size for name, particle in particles.items()}
        kinetic = [backend.to_device(a.kinetic(p.mass)) for p in particles.values() for a in p.grid.axes]
        phases, angles = {name: system.gauge_phases(name) for name in names}, None
        if any(phases.values()):
            angles = [
                on_full_grid(backend, sizes, Operator(one_body={name: tables[k]} if tables else {}))
                for name, tables in phases.items()
                for k in range(len(particles[name].grid.axes))
            ]
        groups = [group for group in system.groups if set(group.names) <= set(names)]
        subspace = ExchangeSubspace(backend, particles, groups) if groups else None
        diagonal, others = potential.split()
        matrices, table = grid_terms(backend, sizes, others), on_full_grid(backend, sizes, diagonal)
        still = [
            k for k, axis in enumerate(a for p in particles.values() for a in p.grid.axes) if axis.discrete
        ]
        return cls(backend, kinetic, table, angles, subspace, matrices, scale or system.energy_scale, still)

    def plus(self, potential: Array) -> "GridHamiltonian":
        """A copy with `potential` [point] added."""
        shifted = copy.copy(self)
        shifted.potential = self.potential + potential
        return shifted

    def plus_operators(self, name: str, factor: LocalOperator, strengths: Array) -> "GridHamiltonian":
        """A copy with Σ_l strengths[l] O_l added, if this is the Hamiltonian of the one particle `name`."""
        if factor.is_diagonal:
            return self.plus(strengths @ factor.values)
        terms: list[tuple[LocalOperator, Array]] = [
            (factor.term(k), strengths[k]) for k in range(len(factor))
        ]
        if isinstance(factor, Matrix):
            terms = [(Matrix(self.backend.xp.tensordot(strengths, factor.values, 1)[None]), None)]
        added = (GridTerm(self.backend, {name: self.size}, {name: own}, table) for own, table in terms)
        return replace(self, matrices=[*self.matrices, *added])

    def matrix(self) -> Array:
        """H, as a new array."""
        xp = self.backend.xp
        if len(self.shape) > 1 or self.phases is not None:
            return self.apply(xp.eye(self.size)).T
        parts = (term.apply(xp.eye(self.size)).T for term in self.matrices)
        return sum(parts, self.kinetic[0] + xp.diag(self.potential))

    def apply(self, vectors: Array) -> Array:
        result = (vectors * self.potential).astype(np.result_type(vectors.dtype, self.dtype), copy=False)
        for axis, matrix in enumerate(self.kinetic):
            if axis not in self.still:
                result += self.along(axis, matrix, vectors)
        for term in self.matrices:
            result += term.apply(vectors)
        return result

    def along(self, axis: int, matrix: Array, vectors: Array) -> Array:
        """Apply U_k matrix U_k†. A function of T_k thus becomes that function of (p_k − qA_k)²/2m."""
        if self.phases is None:
            return along_axis(self.backend, matrix, vectors, self.shape, axis)
        moved = along_axis(self.backend, matrix, vectors * self.phases[axis].conj(), self.shape, axis)
        moved *= self.phases[axis]
        return moved

    @staticmethod
    def is_dense(shape: Sequence[int], count: int, dimension: float = math.inf) -> bool:
        """Whether `lowest` forms the matrix. `dimension` is that of the subspace."""
        size = math.prod(shape)
        return len(shape) == 1 or size <= _DENSE_SIZE or min(size, dimension) <= 10 * block_size(count)

    def lowest(
        self, count: int, tolerance: float = TOLERANCE, monitor: Monitor = UNMONITORED
    ) -> tuple[Array, Array]:
        """The lowest energies [count] and states [count, point]."""
        dimension, block = self.subspace.dimension if self.subspace else self.size, count
        while not self.is_dense(self.shape, block, dimension):
            # A Landau level holds many states of almost one energy. Only a block that spans it converges.
            wider = _WIDENING * block_size(block)
            needed = 32 * vectors_held(wider) * self.size
            room = self.phases is not None and needed < self.backend.free_bytes()
            iterations = _PATIENCE if room else eigensolvers.MOST_ITERATIONS
            try:
                return self._search(count, block, iterations, tolerance, monitor)
            except RunError as error:
                if self.phases is None:
                    raise
                if not room:
                    raise RunError(
                        "The eigensolver stalled, probably among the many equal states of a Landau level. "
                        "There is no memory to follow them all: confine the particle, or shrink the grid."
                    ) from error
            block = wider
        return self._on_long_line(count, tolerance) or self._lowest_of_matrix(count)

    def _on_long_line(self, count: int, tolerance: float) -> tuple[Array, Array] | None:
        """None where the search does not apply or does not succeed."""
        if (part := self._long_line_part(block := block_size(count))) is None:
            return None
        energies, start = part.energies, part.from_modes(self.backend.xp.eye(block, self.size))
        denominators = energies - 2 * energies[0] + energies[block] + 1e-6 * self.scale
        reachable = max(tolerance, 1e-14 * float(abs(self.potential).max() + energies[-1]) / self.scale)
        try:
            found = davidson(
                self.backend,
                self.apply,
                lambda residuals, _: part.divided(residuals, denominators),
                *(start, count, reachable),
                iterations=ITERATIONS,
                unit=self.scale,
            )
        except RunError:
            return None
        # Those who ask for rough levels only seek a start.
        slack = 100 * reachable * self.scale
        return (
            found if tolerance > TOLERANCE or are_lowest(self.backend, self.matrix(), *found, slack) else None
        )

    def _long_line_part(self, count: int) -> SeparablePart | None:
        is_plain = self.phases is None and not self.matrices and not self.still
        if self._line and is_plain and (sines := self._line.modes(self.potential, count)):
            return SeparablePart(self.backend, [self.potential], [], sines.energies, sines=sines)
        return None

    def _search(
        self, count: int, block: int, limit: int, tolerance: float, monitor: Monitor
    ) -> tuple[Array, Array]:
        backend, xp, subspace, part = self.backend, self.backend.xp, self.subspace, self.separable_part()
        energies, allowed = part.energies, subspace.ordered if subspace else xp.arange(self.size)
        lowest = allowed[xp.argsort(energies[allowed])[: block_size(block)]]
        # At least a typical gap, so that no denominator vanishes.
        spread = xp.maximum(energies[lowest[-1]] - energies[lowest[0]], 1e-6 * self.scale)
        denominators = xp.maximum(energies - energies[lowest[0]], 0.0) + spread

        def precondition(residuals: Array, _: Array) -> Array:
            return part.divided(residuals, denominators)

        # Noise gives the start a part of every symmetry, whichever states the separable part ranks lowest.
        noise = backend.to_device(np.random.default_rng(0).standard_normal((len(lowest), self.size)))
        start = noise * (spread / denominators) ** 2
        start *= 0.3 / xp.linalg.norm(start, axis=1)[:, None]
        start[xp.arange(len(lowest)), lowest] += 1
        tolerance = max(tolerance, 1e-14 * float(xp.abs(self.potential).max() + energies.max()) / self.scale)
        start, project = part.confined(part.from_modes(start)), subspace.project if subspace else None
        return davidson(
            backend, self.apply, precondition, start, count, tolerance, monitor, project, limit, self.scale
        )

    def bounds(self) -> tuple[float, float]:
        """An interval that holds the whole spectrum."""
        fastest = sum(self.backend.linalg.eigvalsh(kinetic)[-1] for kinetic in self.kinetic)
        low, high = self.envelope()
        return float(low.min()), float(high.max() + fastest)

    def envelope(self) -> tuple[Array, Array]:
        """Potentials [point] between which the sum of the `potential` and the `matrices` lies."""
        low = high = self.potential
        for term in self.matrices:
            shape, (below, above) = list(term.sizes.values()), term.envelope()
            low, high = (low.reshape(shape) + below).ravel(), (high.reshape(shape) + above).ravel()
        return low, high

    def separable_part(self, exact_modes: bool = False) -> SeparablePart:
        """The sum of one-axis Hamiltonians, each in the mean field of the other axes, that resembles H.

        Without `exact_modes`, a long line's short waves are only good enough for a preconditioner.
        """
        if not exact_modes and (rough := self._long_line_part(_RESOLVED)):
            return rough
        potential, walls = self._without_walls()
        part, densities = self._mean_field(potential)
        if self.angles is not None:
            chi, diamagnetic = smooth_gauge(self.backend, self.angles, self.kinetic, densities)
            part = self._mean_field(potential + diamagnetic)[0]._replace(gauge=self.backend.xp.exp(1j * chi))
        return part._replace(**walls)

    @property
    def has_walls(self) -> bool:
        """Whether the potential has walls that are not separable, and rise within one spacing."""
        if (inside := self._without_walls()[1].get("inside")) is None:
            return False
        steps = (self.backend.xp.diff(inside.reshape(self.shape), axis=k) for k in range(len(self.shape)))
        return any(float(abs(step).max()) > 0.8 for step in steps)

    def _without_walls(self) -> tuple[Array, dict[str, Array]]:
        """The potential less any walls that are not separable, as a billiard's, and what they do instead.

        Averaged over the other axes, such a wall would fill the whole well.
        """
        xp, axes = self.backend.xp, range(len(self.shape))
        if len(axes) in (1, len(self.still)):
            return self.potential, {}
        stiffness = sum(kinetic.diagonal().max() for kinetic in self.kinetic)
        if float(self.potential.max() - (bottom := self.potential.min()) - _WALL * stiffness) < 0:
            return self.potential, {}
        heights = (self.potential - bottom).reshape(self.shape)
        floors = [heights.min(axis=tuple(other for other in axes if other != k)) for k in axes]
        diagonal = stiffness + outer(xp.add, floors)
        excess = xp.maximum(heights.ravel() + stiffness - diagonal, 0.0)
        ratios = excess / (_WALL * diagonal)
        if float(ratios.max()) < 1:
            return self.potential, {}
        inside = 1 / (1 + _WALL * ratios**2 / (1 + ratios))
        walls = {"inside": inside, "in_walls": (1 - inside) / (excess + diagonal)}
        return self.potential - excess * (1 - inside**2), walls

    def preconditioner(self, filled: int) -> Callable[[Array], Array]:
        """About (H − ε)⁻¹ on rows, for ε below the top of the lowest `filled` levels. Positive definite."""
        xp, part, subspace = self.backend.xp, self.separable_part(), self.subspace
        ascending = xp.sort(part.energies)
        # Two levels further up, since the nearest may be degenerate.
        gap = xp.maximum(ascending[min(filled + 1, len(ascending) - 1)] - ascending[0], 1e-6 * self.scale)
        denominators = part.energies - ascending[0] + gap / 2

        def precondition(vectors: Array) -> Array:
            rows = part.divided(vectors.reshape(-1, self.size), denominators)
            return (subspace.project(rows) if subspace else rows).reshape(vectors.shape)

        return precondition

    def _mean_field(self, potential: Array) -> tuple[SeparablePart, list[Array]]:
        """The self-consistent separable part, and each axis's density. Identical particles share theirs."""
        xp = self.backend.xp
        alike = self.subspace.alike if self.subspace else range(len(self.shape))
        densities = {axis: xp.full(self.shape[axis], 1 / self.shape[axis]) for axis in alike}
        means, solutions = {}, dict[int, tuple[Array, ...]]()
        for _ in range(4 if len(self.shape) > 1 else 1):
            for axis in densities:
                before = outer(xp.multiply, [xp.ones(1), *(densities[k] for k in alike[:axis])])
                after = outer(xp.multiply, [xp.ones(1), *(densities[k] for k in alike[axis + 1 :])])
                means[axis] = (before @ potential.reshape(len(before), -1)).reshape(-1, len(after)) @ after
                rows = [
                    solutions[k][1][:, :2].T if k in solutions else densities[k][None] ** 0.5 for k in alike
                ]
                matrix = sum(self._mean_matrices(axis, rows), self.kinetic[axis] + xp.diag(means[axis]))
                solutions[axis] = tuple(self.backend.linalg.eigh(matrix))
                densities[axis] = (abs(solutions[axis][1][:, :2]) ** 2).mean(axis=1)
        energies = outer(xp.add, (solutions[k][0] for k in alike))
        part = SeparablePart(self.backend, [means[k] for k in alike], [solutions[k] for k in alike], energies)
        return part, [densities[k] for k in alike]

    def _mean_matrices(self, axis: int, rows: Sequence[Array]) -> Iterator[Array]:
        """What the terms of `matrices` that lie along lines do to one axis, with each other in its `rows`."""
        for term in self.matrices:
            sizes, axes = list(term.sizes.values()), iter(range(len(self.shape)))
            owned = {name: _taken(axes, self.shape, size) for name, size in term.sizes.items()}
            lines = {owned[i][0]: own for i, own in term.matrices.items() if isinstance(own, Matrix)}
            if axis not in lines or len(lines) < len(term.matrices):
                continue
            mean = math.prod(own.means(rows[k]).mean() for k, own in lines.items() if k != axis)
            if term.table is not None:
                each = ([(abs(rows[k]) ** 2).mean(axis=0) for k in own] for own in owned.values())
                weights = outer(self.backend.xp.multiply, [part for own in each for part in own])
                mean = mean * (weights.reshape(sizes) * term.table).sum()
            yield mean * lines[axis].values[0]

    def _lowest_of_matrix(self, count: int) -> tuple[Array, Array]:
        backend, xp = self.backend, self.backend.xp
        if len(self.shape) == 1 and not self.matrices:
            # Along a line every vector potential is a pure gauge.
            values, vectors = backend.eigh_lowest(self.kinetic[0] + xp.diag(self.potential), count)
            return values, vectors if self.phases is None else vectors * self.phases[0]
        if self.subspace is None:
            return backend.eigh_lowest(self.matrix(), count)
        basis = self.subspace.basis()
        values, vectors = backend.eigh_lowest(backend.matmul(basis, self.apply(basis).T), count)
        return values, vectors @ basis


def _taken(axes: Iterator[int], shape: Sequence[int], size: int) -> list[int]:
    """The next axes, as many as make up a particle of that `size`."""
    own = [next(axes)]
    while math.prod(shape[k] for k in own) < size:
        own.append(next(axes))
    return own
