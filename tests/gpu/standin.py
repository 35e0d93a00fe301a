"""Modules that take the place of cupy and cupyx: the allow-list, a pretended device, and CuPy's pitfalls."""

import contextlib
import contextvars
import importlib.util
import itertools
import operator
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from tests.gpu import allowed, emulator, formulas
from tests.gpu.device_array import COUNTERS, ndarray, operand, poisoned, restrict, wrap
from tests.gpu.pool import POOL

DEVICE_BYTES = 8 * 2**30
_LINALG_ERRORS = contextvars.ContextVar("linalg_errors", default="ignore")


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        converted = np.asarray(a._host, dtype=dtype, order=order)
        return a if converted is a._host else ndarray(converted)
    uploaded = ndarray(np.array(a, dtype=dtype, order=order or "K"))
    COUNTERS.count_upload(uploaded.nbytes)
    return uploaded


def array(obj, dtype=None, order="K"):
    return asarray(obj, dtype, order).copy("K")


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def result_type(*arrays_and_dtypes):
    return np.result_type(*(a.dtype if isinstance(a, ndarray) else a for a in arrays_and_dtypes))


def iscomplexobj(x):
    return result_type(x).kind == "c"


@contextlib.contextmanager
def errstate(*, linalg):
    token = _LINALG_ERRORS.set(linalg)
    try:
        yield
    finally:
        _LINALG_ERRORS.reset(token)


def solve_triangular(a, b, trans=0, lower=False):
    """As in CuPy, b is cast to a's type, even from complex to real, and the result is Fortran-ordered."""
    a, b = operand(a, "A", "solve_triangular"), operand(b, "A", "solve_triangular")
    if a.size == 0:
        raise ValueError("cuBLAS rejects a leading dimension of zero")
    b = b if a.dtype.kind == "c" else b.real
    solution = np.asfortranarray(scipy.linalg.solve_triangular(a, b, trans, lower, check_finite=False))
    COUNTERS.note("solve_triangular", (a, b), solution)
    return wrap(solution)


class Event:
    """There is no clock: each record comes one millisecond after the one before."""

    _ticks = itertools.count()

    def record(self):
        self._tick, self._done = next(self._ticks), False

    def synchronize(self):
        self._done = True


def get_elapsed_time(start_event, end_event):
    if not end_event._done:
        raise RuntimeError("cudaErrorNotReady: device not ready")
    return float(end_event._tick - start_event._tick)


def _read_status():
    """Inside errstate the host waits for cuSOLVER's status."""
    if _LINALG_ERRORS.get() == "raise":
        COUNTERS.note("synchronize", (), None)


def _failing_silently(function):
    """cuSOLVER's failures go unreported outside errstate, and leave finite nonsense."""

    def silent(a, *others, **keywords):
        _read_status()
        try:
            return function(a, *others, **keywords)
        except np.linalg.LinAlgError:
            if _LINALG_ERRORS.get() == "raise":
                raise
            return function(np.eye(*a.shape[-2:], dtype=a.dtype) + np.zeros(a.shape), *others, **keywords)

    return silent


def _phases(vectors):
    """One for each column. cuSOLVER's are as arbitrary as LAPACK's, and not the same."""
    turns = np.arange(1, vectors.shape[-1] + 1) ** 2 * 0.618
    return np.exp(2j * np.pi * turns) if vectors.dtype.kind == "c" else np.where(turns % 1 > 0.5, -1.0, 1.0)


def _eigh(a, UPLO="L"):
    values, vectors = np.linalg.eigh(a, UPLO)
    return values, np.ascontiguousarray((vectors * _phases(vectors)).mT).mT


def _svd(a, full_matrices=True, compute_uv=True):
    found = np.linalg.svd(a, full_matrices, compute_uv)
    if compute_uv:
        phases = _phases(found.U)[: found.S.shape[-1]]
        found.U[..., : len(phases)] *= phases
        found.Vh[..., : len(phases), :] /= phases[:, None]
    return found


def _posv(a, b):
    _read_status()
    return np.ascontiguousarray(scipy.linalg.cho_solve((np.linalg.cholesky(a), True), b, check_finite=False))


def posv(a, b):
    return restrict("linalg.posv", _failing_silently(_posv), ["A", "A"], [])(a, b)


_FACTORISATIONS = {name: getattr(np.linalg, name) for name in ("eigvalsh", "qr", "cholesky", "solve", "inv")}
_FACTORISATIONS |= {"eigh": _eigh, "svd": _svd, "pinv": np.linalg.pinv}
# Where CuPy behaves unlike NumPy's function of the same name.
_UNLIKE_NUMPY = {
    "empty": lambda *args, **kwargs: poisoned(np.empty(*args, **kwargs)),
    "empty_like": lambda *args, **kwargs: poisoned(np.empty_like(*args, **kwargs)),
    **{f"linalg.{name}": _failing_silently(function) for name, function in _FACTORISATIONS.items()},
}


def _device_api():
    properties = {"name": b"Stand-in", "major": 7, "minor": 5, "totalGlobalMem": DEVICE_BYTES}
    # Few multiprocessors, so that small batches already make a block take several matrices.
    attributes = {"MaxSharedMemoryPerBlockOptin": emulator.OPT_IN_SHARED_BYTES, "MultiProcessorCount": 2}
    # A test may replace these methods, and the next one must not inherit that.
    pool = SimpleNamespace(**{name: getattr(POOL, name) for name in dir(POOL) if not name.startswith("_")})
    return {
        "cupy.cuda.Device": lambda: SimpleNamespace(attributes=attributes),
        "cupy.cuda.runtime.deviceSynchronize": lambda: COUNTERS.note("synchronize", (), None),
        "cupy.cuda.Event": Event,
        "cupy.cuda.get_elapsed_time": get_elapsed_time,
        "cupy.fft.config.get_plan_cache": lambda: SimpleNamespace(clear=lambda: None),
        "cupy.cuda.runtime.driverGetVersion": lambda: 13010,
        "cupy.cuda.runtime.runtimeGetVersion": lambda: 13000,
        "cupy.cuda.runtime.getDevice": lambda: 0,
        "cupy.cuda.runtime.getDeviceCount": lambda: 1,
        "cupy.cuda.runtime.getDeviceProperties": lambda device: properties,
        "cupy.cuda.runtime.memGetInfo": lambda: (DEVICE_BYTES, DEVICE_BYTES),
        "cupy.get_default_memory_pool": lambda: pool,
    }


def written_out():
    """The functions that are written here rather than derived from the allow-list, by their full names."""
    functions = {f"cupy.{f.__name__}": f for f in (asarray, array, asnumpy, result_type, iscomplexobj)}
    functions |= {"cupyx.errstate": errstate, "cupyx.scipy.linalg.solve_triangular": solve_triangular}
    kernels = emulator.RawModule, formulas.ElementwiseKernel, formulas.ReductionKernel
    functions |= {f"cupy.{kind.__name__}": kind for kind in kernels}
    return functions | {"cupyx.lapack.posv": posv} | _device_api()


def modules():
    """A fresh set of entries for sys.modules."""
    members = {"cupy.__version__": "14.0.0+standin", "cupy.ndarray": ndarray, **written_out()}
    members |= {f"cupy.{name}": operator.attrgetter(name)(np) for name in allowed.CONSTANTS.split()}
    for name, kinds, keywords in allowed.entries():
        if not name.startswith("."):
            function = _UNLIKE_NUMPY.get(name) or operator.attrgetter(name)(np)
            members[f"cupy.{name}"] = restrict(name, function, kinds, keywords)

    built = {}
    for path, member in members.items():
        _attach(built, path, member)
    return built


def _attach(built, path, member):
    parent, _, name = path.rpartition(".")
    if not parent:
        return
    if parent not in built:
        built[parent] = importlib.util.module_from_spec(ModuleSpec(parent, None, is_package=True))
        _attach(built, parent, built[parent])
    setattr(built[parent], name, member)
