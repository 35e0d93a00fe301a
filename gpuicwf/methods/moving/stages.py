"""The couplings of a kick, each as a function of the positions in a basis of its own.

A product of Hermitian operators is diagonal among their eigenvectors. So the gates and fits, which know only
functions, serve matrices too: the slices are rotated into those eigenvectors, and back afterwards.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.backend.tensors import along_axis
from gpuicwf.context import require_memory
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.elements import couplings_of
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import AlongAxes, Coupling, LocalOperator
from gpuicwf.system.system import System


class Rotation(NamedTuple):
    """The eigenvectors [point, eigenvalue] of an operator along one `axis` of a grid of this `shape`."""

    backend: Backend
    vectors: Array
    shape: tuple[int, ...]
    axis: int

    def apply(self, slices: Array, back: bool = False) -> Array:
        matrix = self.vectors if back else self.vectors.conj().T
        return along_axis(self.backend, matrix, slices, self.shape, self.axis)


class Stage(NamedTuple):
    """A `coupling` that is diagonal after the `rotations`. It is in H₀, or in the O_k for k = `drive`."""

    coupling: Coupling
    rotations: dict[str, Rotation]
    drive: int | None = None

    def strength(self, amplitudes: list[float]) -> float:
        """An empty list of `amplitudes` is no drive."""
        return 1.0 if self.drive is None else amplitudes[self.drive] if amplitudes else 0.0

    def rotated(self, state: ProductStates, back: bool = False) -> ProductStates:
        if not self.rotations:
            return state
        return state.rotated(
            state.slices | {i: r.apply(state.slices[i], back) for i, r in self.rotations.items()}
        )


def stages_of(hamiltonian: Hamiltonian, system: System, threshold: float) -> list[Stage]:
    """One for each pair's functions, and for each product of more. The drifts have H₀'s one-body matrices."""
    backend = hamiltonian.backend
    stages = [Stage(coupling, {}) for coupling in hamiltonian.couplings if coupling.is_diagonal]
    for coupling in (own for own in hamiltonian.operator.split()[1] if len(own.factors) > 1):
        stages += _rotated(backend, coupling, None)
    for drive, operator in enumerate(system.drives.operators if system.drives else ()):
        functions, matrices = operator.split()
        stages += [Stage(coupling, {}, drive) for coupling in couplings_of(backend, functions, threshold)]
        stages += [stage for coupling in matrices for stage in _rotated(backend, coupling, drive)]
    return [
        stage._replace(coupling=part)
        for stage in stages
        for own in [stage.coupling]
        for part in ([own] if len(own.factors) == 2 else map(own.term, range(own.rank)))
    ]


def _rotated(backend: Backend, coupling: Coupling, drive: int | None) -> Iterator[Stage]:
    """One stage for each set of terms with the same matrices, from a coupling on the host."""
    matrices = {name: factor for name, factor in coupling.factors.items() if not factor.is_diagonal}
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index in range(coupling.rank):
        alike[tuple(factor.key(index) for factor in matrices.values())].append(index)
    for terms in alike.values():
        solved = {name: _eigenbasis(backend, factor.term(terms[0])) for name, factor in matrices.items()}
        tables = {
            name: np.tile(solved[name][0], (len(terms), 1)) if name in solved else factor.values[terms]
            for name, factor in coupling.factors.items()
        }
        yield Stage(Coupling.of(tables).on(backend), {name: own[1] for name, own in solved.items()}, drive)


def _eigenbasis(backend: Backend, operator: LocalOperator) -> tuple[np.ndarray, Rotation]:
    """One operator's eigenvalues [point], and the rotation to them."""
    shape: tuple[int, ...] = (operator.size,)
    axis, matrix = 0, None
    if isinstance(operator, AlongAxes):
        steps = [step for word in operator.values[0] for step in word]
        if (
            len(steps) == len(operator.values[0])
            and len({s.axis for s in steps}) == 1
            and steps[0].axis is not None
        ):
            shape, axis, matrix = operator.shape, steps[0].axis, np.sum([s.values for s in steps], axis=0)
    if matrix is None:
        what = f"Diagonalising an operator on {operator.size} points"
        require_memory(80.0 * operator.size**2, free_host_bytes(), what, 'Use fewer, or the method "static".')
        matrix = operator.apply(np.eye(operator.size))[0].T
    values, vectors = np.linalg.eigh(matrix)
    spread = np.broadcast_to(values.reshape([-1 if k == axis else 1 for k in range(len(shape))]), shape)
    return spread.ravel(), Rotation(backend, backend.to_device(vectors), shape, axis)
