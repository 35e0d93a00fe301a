"""Dask clients, local or remote, and the BLAS threads of members that run side by side."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from gpuicwf import checks
from gpuicwf.backend.threads import scipy_routines
from gpuicwf.errors import InputError, RunError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LOOPBACK = "127.0.0.1"
_MOST_WORKERS_PER_CORE = 4
_DASK_SETTINGS = {
    # Dask's debugging log would keep the last thousand members alive, each with its system.
    "distributed.admin.low-level-log-length": 0,
    # Dask's own value makes malloc return each freed array to the system, and fetch it again page by page.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def blas_threads() -> int:
    return max((pool.num_threads for pool in _blas().lib_controllers), default=1)


def limit_blas(threads: int) -> AbstractContextManager[Any]:
    """Lower the number of BLAS threads at once, never raising it. Leaving the context restores it."""
    return _blas().limit(limits=threads) if threads < blas_threads() else nullcontext()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    # SciPy's own BLAS is found only once it is loaded.
    scipy_routines("blas")
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """A client of local worker processes that share the cores. Nothing listens beyond loopback."""
    count, cores = checks.whole(workers, "The number of workers"), usable_cores()
    if count > _MOST_WORKERS_PER_CORE * cores:
        raise InputError(f"{count} workers are too many for the {cores} core(s) here. Try {cores}.")
    distributed = _distributed()
    import dask.config

    with (
        dask.config.set(_DASK_SETTINGS),
        _thread_variables(max(1, cores // count)),
        distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            # Without a dashboard the scheduler still serves HTTP, by default on a fixed port.
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            # A run forecasts its own memory, and Dask would kill one that exceeds an equal share.
            memory_limit=0,
            preload=[__name__],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def joined_client(address: str) -> Iterator[Any]:
    distributed = _distributed()
    try:
        client = distributed.Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(
            f"{address!r} is not a scheduler's address ({error}). Write tcp://HOST:PORT."
        ) from None
    except OSError as error:
        raise RunError(f"No Dask scheduler answers at {address}. Check that it runs there.") from error
    with client:
        yield client


def dask_setup(worker: Any) -> None:
    """Dask's hook in each local worker: ignore Ctrl-C, which the client handles."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('Workers need Dask. Install it with: pip install "gpuicwf[dask]"') from None
    return distributed


@contextmanager
def _thread_variables(share: int) -> Iterator[None]:
    """Limit the BLAS threads in the environment, which workers inherit. A lower setting is kept."""
    before = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    chosen = [int(text) for text in before.values() if text.isdecimal() and int(text)]
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(min([share, *chosen]))))
    try:
        yield
    finally:
        for name in set(THREAD_VARIABLES) - set(before):
            del os.environ[name]
        os.environ.update(before)
