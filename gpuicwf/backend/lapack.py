"""The LAPACK and BLAS routines that NumPy lacks, called so that a signal need not wait for them.

SciPy's Python wrappers hold the GIL from start to end. Its Cython interface has the same routines, and
ctypes releases the GIL around those. Matrices are Fortran-ordered, of float64 or complex128.
"""

import ctypes
import functools
from typing import Any

import numpy as np

from gpuicwf.backend.threads import scipy_call, scipy_routines
from gpuicwf.stopping import interruptible

# A call of fewer operations ends soon enough by itself.
_LONG_CALL = 1e9


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and column eigenvectors from the lower triangle. The matrix may be overwritten."""
    a, n = _fortran(matrix), len(matrix)
    values = np.empty(n)
    head = ("V", "L", n, a, n, values)
    kinds: list[Any] = [complex, float, np.intc] if _is_complex(a) else [float, np.intc]
    # Given −1 for a workspace's size, LAPACK only writes there what size it wants.
    sizes = [np.ones(1, kind) for kind in kinds]
    _lapack(a, "syevd", 0, *head, *(part for size in sizes for part in (size, -1)))
    spaces = [np.empty(int(size[0].real), size.dtype) for size in sizes]
    tail = [part for space in spaces for part in (space, len(space))]
    _require_convergence(_lapack(a, "syevd", 10 * n**3, *head, *tail))
    return values, a


def eigh_lowest(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest `count` eigenvalues and column eigenvectors, from the lower triangle."""
    a, n = _fortran(matrix, copy=True), len(matrix)
    if not 1 <= count <= n:
        raise ValueError(f"A matrix of size {n} has no {count} lowest eigenvalues.")
    values, vectors, work = np.empty(n), np.empty((n, count), a.dtype, "F"), np.zeros(1, a.dtype)
    zero, found = np.zeros(1), np.zeros(1, np.intc)
    head = ("V", "I", "L", n, a, n, zero, zero, 1, count, zero, found, values, vectors, n)
    tail = [*([np.empty(7 * n)] if _is_complex(a) else []), np.empty(5 * n, np.intc), np.empty(n, np.intc)]
    _lapack(a, "syevx", 0, *head, work, -1, *tail)
    work = np.empty(max(8 * n, int(work[0].real)), a.dtype)
    _require_convergence(_lapack(a, "syevx", 4 * n**3, *head, work, len(work), *tail) or found[0] != count)
    return values[:count], vectors


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """The upper factor U of matrix = U†U, or None if the matrix is not positive definite."""
    a, n = _fortran(matrix, copy=True), len(matrix)
    if _lapack(a, "potrf", n**3 / 3, "U", n, a, n):
        return None
    a.T[~np.tri(n, dtype=bool)] = 0
    return a


def divide(b: np.ndarray, upper: np.ndarray, adjoint: bool) -> np.ndarray:
    """b U⁻¹, or b U⁻†."""
    u = _fortran(upper)
    x, (m, n) = np.array(b, u.dtype, order="F"), b.shape
    _require_square(u, n)
    flags = "R", "U", "C" if adjoint else "N", "N"
    if x.size:
        _call("blas", u, "trsm", n * x.size, *flags, m, n, np.ones(1, u.dtype), u, n, x, m)
    return x


def congruence(matrix: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The upper triangle of U⁻† M U⁻¹. M may be overwritten."""
    u, n = _fortran(upper), len(matrix)
    a = np.asfortranarray(matrix, u.dtype)
    _require_square(u, n)
    _lapack(a, "sygst", n**3, 1, "U", n, a, n, u, n)
    return a


def gram(columns: np.ndarray) -> np.ndarray:
    """The upper triangle of the transpose of A†A, for a complex A."""
    a, (m, n) = _fortran(columns.conj()), columns.shape
    out = np.zeros((n, n), complex, "F")
    _call("blas", a, "syrk", 4 * m * n * n, "U", "C", n, m, np.ones(1), a, m, np.zeros(1), out, n)
    return out


def recursive_qr(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with the reflectors V below it, and T in Q = 1 − V T V†, for a tall matrix."""
    a, (m, n) = _fortran(columns, copy=True), columns.shape
    block = np.zeros((n, n), a.dtype, "F")
    _lapack(a, "geqrt", 4 * m * n * n, m, n, n, a, m, block, n, np.empty(n * n, a.dtype))
    return a, block


def _fortran(matrix: np.ndarray, copy: bool | None = None) -> np.ndarray:
    return np.array(matrix, complex if _is_complex(matrix) else float, copy=copy, order="F")


def _is_complex(matrix: np.ndarray) -> bool:
    return matrix.dtype.kind == "c"


def _require_square(matrix: np.ndarray, size: int) -> None:
    if matrix.shape != (size, size):
        raise ValueError(f"A factor of shape {matrix.shape} does not fit a matrix of size {size}.")


def _require_convergence(failed: Any) -> None:
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")


def _lapack(matrix: np.ndarray, name: str, operations: float, *arguments: Any) -> int:
    """Call a routine on a `matrix` that is not empty, and return its status."""
    status = np.zeros(1, np.intc)
    if matrix.size:
        _call("lapack", matrix, name, operations, *arguments, status)
    return int(status[0])


def _call(library: str, matrix: np.ndarray, name: str, operations: float, *arguments: Any) -> None:
    routine = _routine(library, "z" + name.replace("sy", "he") if _is_complex(matrix) else "d" + name)
    # Each pointer keeps its array alive, also if the caller is interrupted.
    call = functools.partial(routine, *map(_pointer, arguments))
    if not operations:
        call()
        return
    with scipy_call(operations):
        if operations > _LONG_CALL:
            interruptible(call)
        else:
            call()


def _pointer(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        # Converted here: ctypes would turn an interrupt during its own conversion into an ArgumentError.
        return argument.ctypes.data_as(ctypes.c_void_p)
    return argument.encode() if isinstance(argument, str) else ctypes.byref(ctypes.c_int(argument))


@functools.cache
def _routine(library: str, name: str) -> Any:
    capsule = scipy_routines(library).__pyx_capi__[name]
    python, text = ctypes.pythonapi, ctypes.c_char_p
    signature = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", python))(capsule)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, text)(("PyCapsule_GetPointer", python))
    return ctypes.CFUNCTYPE(None)(address(capsule, signature))
