"""Computing the members of an ensemble: in this process, in a pool, or on a Dask cluster."""

import concurrent.futures as futures
import copy
import dataclasses
import itertools
import os
import platform
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from gpuicwf import clock
from gpuicwf.backend import Backend, environment
from gpuicwf.context import Progress
from gpuicwf.errors import AccuracyWarning, BackendWarning, InputError, RunError, shown
from gpuicwf.results.result import Result
from gpuicwf.tasks.ensembles.cluster import THREAD_VARIABLES, blas_threads, limit_blas, usable_cores
from gpuicwf.tasks.ensembles.plan import Run
from gpuicwf.tasks.resuming.checkpoint import EVERY, Place

# Members submitted beyond two for each worker, so that an adaptive cluster sees work waiting.
_BACKLOG = 16


@dataclass(frozen=True)
class Member:
    """One run of an ensemble. `backend` is resolved in the process that computes it."""

    index: int
    run: Run
    backend: str | Backend
    strict: bool | None
    checkpoint: Place | None = None
    checkpoint_every: float = EVERY

    def portable(self) -> "Member":
        """A copy to send to a worker, without the device and the potential's tables."""
        system = copy.copy(self.run.system)
        vars(system).pop("potential", None)
        backend = self.backend.name if isinstance(self.backend, Backend) else self.backend
        return dataclasses.replace(self, run=dataclasses.replace(self.run, system=system), backend=backend)


class Finished(NamedTuple):
    """A member's result, whose record holds the accuracy warnings, and the other warnings that it raised."""

    result: Result
    raised: list[Warning]


Outcomes = Generator[tuple[int, Finished | Exception], None, None]


def compute(member: Member, threads: int | None = None, progress: Progress | None = None) -> Finished:
    """Run with at most `threads` BLAS threads, and record where in meta["ran_on"]."""
    run = member.run
    if threads is not None:
        # Not undone, since that would also lift it for members on other threads.
        limit_blas(threads)
    with _WARNINGS.opened() as log:
        used, start = blas_threads(), clock.now()
        how: dict[str, Any] = {"backend": member.backend, "strict": member.strict, "progress": progress}
        if own := member.checkpoint:
            how.update(checkpoint=own, checkpoint_every=member.checkpoint_every, resume=os.path.exists(own))
        result = run.verb(run.system, **run.arguments, method=run.method, **how)
        seconds = clock.now() - start
        raised = [entry.message for entry in log if isinstance(entry.message, Warning)]
    place = {"host": platform.node(), "process": os.getpid(), "backend": result.backend}
    result.meta["ran_on"] = place | {"device": _device(result.backend), "threads": used, "seconds": seconds}
    # A copy drops the wavefunctions.
    return Finished(copy.copy(result), raised)


def compute_on_dask(member: Member) -> Finished:
    """Compute with one BLAS thread, unless the worker runs one task at a time and sets a thread count."""
    from distributed import get_worker

    granted = get_worker().state.nthreads == 1 and any(name in os.environ for name in THREAD_VARIABLES)
    return compute(member, None if granted else 1)


def _device(backend: str) -> str:
    if backend == Backend.name:
        return "cpu"
    lines = environment()
    found = [lines["gpu"], *(f"{key}: {text}" for key, text in lines.items() if key.startswith("device"))]
    # Each worker of a cluster calls its own GPU device 0.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return "; ".join(found + [f"CUDA_VISIBLE_DEVICES={visible}"] * (visible is not None))


class _WarningLog:
    """One log of warnings for all members on threads, since warning filters are global."""

    def __init__(self) -> None:
        self._lock, self._running, self._undo = threading.Lock(), 0, ExitStack()
        self._log: list[warnings.WarningMessage] = []

    @contextmanager
    def opened(self) -> Iterator[list[warnings.WarningMessage]]:
        with self._lock:
            if not self._running:
                self._log = self._undo.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("ignore", AccuracyWarning)
                warnings.simplefilter("default", BackendWarning)
            self._running += 1
        try:
            yield self._log
        finally:
            with self._lock:
                self._running -= 1
                if not self._running:
                    self._undo.close()


_WARNINGS = _WarningLog()


def check_executor(executor: Any) -> None:
    if executor is not None and not _is_client(executor) and not isinstance(executor, futures.Executor):
        raise InputError(
            f"executor must be a Dask Client or a concurrent.futures executor, not {shown(executor)}. "
            "Leave it out to run in this process."
        )


def as_completed(members: Iterator[Member], executor: Any, progress: Progress | None) -> Outcomes:
    """Yield each member's index with its outcome or exception, in the order of finishing."""
    if executor is None:
        for member in members:
            yield member.index, _caught(partial(compute, member, progress=progress))
    elif _is_client(executor):
        # Dask itself runs a task again if its worker dies.
        submit = partial(executor.get_executor(pure=False).submit, compute_on_dask)
        # The limit is set and lifted here too, for workers that are threads of this process.
        with limit_blas(1):
            yield from _submitted(members, submit, lambda: sum(executor.nthreads().values()))
    else:
        # The standard pools know their size, though they do not publish it.
        workers = getattr(executor, "_max_workers", None) or usable_cores()
        threads = max(1, usable_cores() // workers)
        with limit_blas(threads):
            submit = partial(executor.submit, partial(compute, threads=threads))
            yield from _submitted(members, submit, lambda: workers)


def _is_client(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def _submitted(
    members: Iterator[Member], submit: Callable[[Member], futures.Future], workers: Callable[[], int]
) -> Outcomes:
    """Submit only a window of members at a time, so that memory does not grow with their number."""
    pending: dict[futures.Future, int] = {}
    lost: Exception | None = None
    try:
        while True:
            try:
                room = 0 if lost else 2 * workers() + _BACKLOG - len(pending)
                for member in itertools.islice(members, max(0, room)):
                    pending[submit(member.portable())] = member.index
            except Exception as error:  # a broken pool, or a scheduler that has gone
                lost = error
            if not pending:
                break
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                yield pending.pop(future), _outcome(future)
        if lost:
            raise RunError(f"The executor takes no more members ({type(lost).__name__}: {lost}).") from lost
    finally:
        for future in pending:
            future.cancel()


def _outcome(future: futures.Future) -> Finished | Exception:
    if future.cancelled():
        return RunError("It was cancelled, as happens when the scheduler stops.")
    return _caught(future.result)


def _caught(function: Callable[[], Finished]) -> Finished | Exception:
    try:
        return function()
    except Exception as error:
        return error
