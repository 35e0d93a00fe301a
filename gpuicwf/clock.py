"""The clock of time limits, forecasts and reported times. It stands still while a GPU's code is compiled.

A first run on a GPU compiles for much longer than a small job computes, and later runs do not.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

COMPILING = "compiling for the GPU, which later runs will skip"


class _Own(threading.local):
    """Each thread compiles for itself."""

    stood = 0.0
    since: float | None = None
    watcher: Callable[[], None] | None = None


_OWN = _Own()


def now() -> float:
    """Seconds from an arbitrary start, which differs between threads."""
    return (time.perf_counter() if _OWN.since is None else _OWN.since) - _OWN.stood


@contextmanager
def compiling() -> Iterator[None]:
    """Stop the clock, and tell the watcher why."""
    if _OWN.since is not None:
        yield
        return
    _OWN.since = since = time.perf_counter()
    try:
        if _OWN.watcher is not None:
            _OWN.watcher()
        yield
    finally:
        _OWN.stood, _OWN.since = _OWN.stood + time.perf_counter() - since, None


@contextmanager
def watching(watcher: Callable[[], None] | None) -> Iterator[None]:
    """Call `watcher` whenever this thread begins to compile."""
    before, _OWN.watcher = _OWN.watcher, watcher
    try:
        yield
    finally:
        _OWN.watcher = before
