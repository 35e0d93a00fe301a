"""The threads of NumPy's and SciPy's BLAS libraries, and how to keep them from competing for the cores.

The wheels of NumPy and SciPy each bring their own, whose threads spin for a while after every call. Code that
alternates between them in short calls then runs several times slower than on one thread.
"""

import contextlib
import functools
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
T = TypeVar("T")

# A call of more operations than this outlasts the other library's spinning.
_LONG_CALL = 3e9
_LOCK, _NUMPY_LOCK = threading.Lock(), threading.Lock()


@contextlib.contextmanager
def scipy_call(operations: float) -> Iterator[None]:
    """Run a short call into SciPy's own BLAS on one thread, so that its workers stay asleep."""
    pool = _scipy_pool()
    if pool is None or operations > _LONG_CALL or not _LOCK.acquire(blocking=False):
        yield
        return
    threads = pool.get_num_threads()
    try:
        pool.set_num_threads(1)
        yield
    finally:
        pool.set_num_threads(threads)
        _LOCK.release()


@functools.cache
def scipy_routines(library: str) -> Any:
    """SciPy's Cython interface to "blas" or "lapack". This loads its BLAS.

    It is loaded by itself if it can be, since the rest of scipy.linalg takes longer than a small job.
    """
    import scipy

    name = f"scipy.linalg.cython_{library}"
    spec = PathFinder.find_spec(name, [str(Path(scipy.__path__[0], "linalg"))])
    if "scipy.linalg" not in sys.modules and spec and spec.loader:
        try:
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            return module
        except ImportError:
            pass
        finally:
            # It enters itself there, and a later import would then not bind it to its package.
            if "scipy.linalg" not in sys.modules:
                sys.modules.pop(name, None)
    return importlib.import_module(name)


def numpy_threads() -> int:
    return pool.get_num_threads() if (pool := _pool(np)) else 1


def side_by_side(work: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
    """map(work, items), on as many threads as NumPy's BLAS has, while that keeps to one.

    BLAS alone would leave all cores but one idle between its calls, and in those on small matrices.
    """
    threads = numpy_threads() if len(items) > 1 else 1
    if not 1 < threads <= len(items) or not _NUMPY_LOCK.acquire(blocking=False):
        yield from map(work, items)
        return
    pool, workers = _pool(np), ThreadPoolExecutor(threads)
    try:
        pool.set_num_threads(1)
        yield from workers.map(work, items)
    finally:
        workers.shutdown(cancel_futures=True)
        pool.set_num_threads(threads)
        _NUMPY_LOCK.release()


@functools.cache
def _pool(package: ModuleType) -> Any:
    """The BLAS that came in a package's own wheel, if any."""
    from threadpoolctl import ThreadpoolController

    home = str(Path(package.__path__[0]).resolve())
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return next((pool for pool in pools if pool.filepath.startswith(home)), None)


def _scipy_pool() -> Any:
    scipy_routines("blas")
    return _pool(sys.modules["scipy"])
