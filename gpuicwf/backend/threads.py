"""Thread limits that keep NumPy's and SciPy's BLAS libraries from competing for the cores.

The wheels of NumPy and SciPy each bring their own, whose threads spin for a while after every call. Code that
alternates between them in short calls then runs several times slower than on one thread.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A call of more operations than this outlasts the other library's spinning.
_LONG_CALL = 3e9
_LOCK = threading.Lock()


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
def _scipy_pool() -> Any:
    import scipy.linalg
    from threadpoolctl import ThreadpoolController

    home = str(Path(scipy.__file__).resolve().parent)
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return next((pool for pool in pools if pool.filepath.startswith(home)), None)
