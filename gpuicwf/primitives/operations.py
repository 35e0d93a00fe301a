"""The public form of the three operations: their arguments, checked and moved to the device."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array, Backend
from gpuicwf.backend.dispatch import backend_for, is_on_gpu, on_host
from gpuicwf.context import require_memory
from gpuicwf.errors import InputError
from gpuicwf.linalg.low_rank import THRESHOLD
from gpuicwf.primitives.conditional import certain_eigenstates, grid_unit, with_fixed_phases
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.primitives.pseudoinverse import pseudoinverse_times
from gpuicwf.states.grid import grid_terms, on_full_grid
from gpuicwf.states.products import Products
from gpuicwf.system.operator import Operator
from gpuicwf.system.positions import flattened, vectors
from gpuicwf.system.system import System

Operation = TypeVar("Operation", bound=Callable[..., Any])
_BACKEND = """
    `backend` is "numpy", "cupy" or "auto". Without it the work is done on the GPU if an argument lies there.
    `strict` makes a fallback from the GPU an error. Bad input raises InputError.
    """


def _with_backend(operation: Operation) -> Operation:
    operation.__doc__ = (operation.__doc__ or "") + _BACKEND
    return operation


@_with_backend
def conditional_eigenstates(
    system: System,
    particle: str,
    positions: Mapping[str, Any],
    count: int = 1,
    *,
    backend: str | Backend | None = None,
    strict: bool | None = None,
) -> tuple[Array, Array]:
    """The lowest `count` solutions of (T + W^α) ψ = E ψ for one `particle`, at every sample α (Eq. 8).

    W^α is the whole potential of `system`, with the other particles at their `positions`. Those map each
    name to [sample], or to [sample, axis] in 2D and 3D, on or off the grid. A single position serves all
    samples. The field, absorbers and exchange symmetry play no part, and t is 0. An operator on a particle
    that has a position is an error, but for its kinetic energy, which is left out.

    Returns the energies [sample, level], ascending, and the slices [sample, level, point]. These have unit
    norm as vectors, and the points of a grid in 2D or 3D are flattened in C order.
    """
    grid = _system(system).particles[system.particle_name(particle, "conditional_eigenstates")].grid
    count, others = checks.whole(count, "count"), [name for name in system.particles if name != particle]
    if count > grid.size:
        raise InputError(
            f"count is {count}, and the grid of {particle} has only {grid.size} points. Lower it."
        )
    device = backend_for(backend, strict, positions.values() if isinstance(positions, Mapping) else ())
    given = (
        {name: on_host(at) for name, at in positions.items()} if isinstance(positions, Mapping) else positions
    )
    shape, (places,) = flattened(vectors(system, given, others, "positions"))
    if particle in given:
        raise InputError(f"positions has an entry for {particle}, whose slices are sought. Leave it out.")
    if len(shape) > 1:
        raise InputError(f"The positions have the shape {shape}. Give one row of samples for each particle.")
    needed = 16.0 * math.prod(shape) * grid.size * (4 * count + 10) + 48.0 * sum(n * n for n in grid.shape)
    require_memory(
        needed, device.free_bytes(), f"Solving at {math.prod(shape)} samples", "Give fewer at once."
    )
    with device.memory_guard():
        potentials = device.to_device(system.conditional_potentials(particle, places))
        # The system's own scale would tabulate a potential that may be too large, or have poles on the grids.
        free = GridHamiltonian.of(device, system, Operator(), [particle], scale=1.0)
        operators = system.conditional_operators(particle, places)
        if (first := next(operators, None)) is None and not grid.is_discrete:
            return certain_eigenstates(free, potentials, count)
        found = []
        for potential, operator in itertools.zip_longest(potentials, itertools.chain([first], operators)):
            diagonal, matrices = (operator or Operator()).split()
            own = free.plus(potential + on_full_grid(device, sizes := {particle: grid.size}, diagonal))
            found.append(
                replace(own, matrices=grid_terms(device, sizes, matrices), scale=grid_unit(own)).lowest(count)
            )
        energies, slices = (device.xp.stack(list(parts)) for parts in zip(*found, strict=True))
        return energies, with_fixed_phases(device.xp, slices)


@_with_backend
def matrix_elements(
    system: System,
    slices: Mapping[str, Any],
    *,
    backend: str | Backend | None = None,
    strict: bool | None = None,
) -> tuple[Array, Array]:
    """The overlap S[a, b] = Π_i ⟨ψ_i^a|ψ_i^b⟩ and the Hamiltonian H[a, b] between products (Eq. 13 and 14).

    `slices` maps every particle of `system` to its ψ^a, as [product, point]: real or complex vectors of any
    norm, with the points flattened as `conditional_eigenstates` gives them. Over a group of n identical
    particles, a product stands for the determinant or permanent of its slices, divided by √n!.

    Returns S and H, each [product, product] and Hermitian. H has neither the field nor absorbers.
    """
    names = list(_system(system).particles)
    if not isinstance(slices, Mapping):
        raise InputError(
            f"slices must map each particle to an array [product, point], not {type(slices).__name__}."
        )
    for name in slices:
        system.particle_name(name, "slices")
    if missing := [name for name in names if name not in slices]:
        raise InputError(f"slices has no entry for {', '.join(missing)}. Add one.")
    device = backend_for(backend, strict, slices.values())
    with device.memory_guard():
        arrays = {name: _numbers(device, slices[name], f"The slices of {name}") for name in names}
        count = next((len(array) for array in arrays.values() if array.ndim == 2), 1)
        for name, array in arrays.items():
            if array.shape != (wanted := (count, system.particles[name].grid.size)):
                raise InputError(
                    f"The slices of {name} have the shape {array.shape}, not {wanted}: [product, point]."
                )
        require_memory(64.0 * count**2, device.free_bytes(), f"A basis of {count} products", "Give fewer.")
        products = Products.of(device, arrays, system.groups)
        hamiltonian = Hamiltonian(device, system, 0.1 * THRESHOLD * system.energy_scale)
        overlap = device.mirror_lower(products.overlap(products))
        return overlap, hamiltonian.reduced(products).matrix(products) + hamiltonian.constant * overlap


@_with_backend
def pseudoinverse_solve(
    S: Any, B: Any, cutoff: float = 1e-8, *, backend: str | Backend | None = None, strict: bool | None = None
) -> Array:
    """S⁺B, with the Moore-Penrose inverse that Eq. 12, 21 and 31 need where products depend on each other.

    `S` is a Hermitian [n, n], and `B` is [n] or [n, column]. Neither is changed. Eigenvalues of S below
    `cutoff` times the largest, in size, count as zero. So do those below 1e-14 of it.

    Returns an array of the shape of B.
    """
    cutoff, device = checks.fraction(cutoff, "cutoff", least=0), backend_for(backend, strict, (S, B))
    with device.memory_guard():
        matrix, columns = _numbers(device, S, "S"), _numbers(device, B, "B")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"S has the shape {matrix.shape}. It must be a square matrix.")
        if columns.ndim not in (1, 2) or len(columns) != len(matrix):
            raise InputError(f"B has the shape {columns.shape}. Give it the {len(matrix)} rows of S.")
        size, skew = float(abs(matrix).max()), float(abs(matrix - matrix.conj().T).max())
        if skew > 1e-10 * size:
            raise InputError(
                f"S is not Hermitian: it differs from its adjoint by {skew / size:.1e} of its largest entry. "
                "Give the overlap first, or if that is rounding, pass (S + S.conj().T)/2."
            )
        return pseudoinverse_times(
            device, matrix, columns.reshape(len(matrix), -1), cutoff, relative=True
        ).reshape(columns.shape)


def _system(given: Any) -> System:
    if not isinstance(given, System):
        raise InputError(f"The first argument must be a System, not {type(given).__name__}.")
    if any(particle.grid.is_open for particle in given.particles.values()):
        raise InputError("Only the verbs choose a grid's count. Give (first, last, count).")
    return given


def _numbers(backend: Backend, given: Any, what: str) -> Array:
    """Finite doubles on the backend's device. What lies there already is not copied."""
    try:
        array = given if is_on_gpu(given) and backend.xp is not np else np.asarray(on_host(given))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{what} must be one array of real or complex numbers, and not empty.")
    array = backend.to_device(array).astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not bool(backend.xp.isfinite(array).all()):
        raise InputError(f"{what} must be finite, and there is NaN or infinity. Check the step that made it.")
    return array
