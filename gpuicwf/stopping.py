"""Acting on SIGTERM and Ctrl-C within about a second, even during a long call into LAPACK or BLAS.

Python runs a signal's handler in the main thread, and only between calls. So `interruptible` gives a call
that is known to be long to another thread. For all others, a watcher in `terminable` ends the process itself.
"""

import atexit
import ctypes
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

# Seconds that the main thread has to answer a signal.
_PATIENCE = 1.0
_WORKER = "gpuicwf-long-call"

LastAct = Callable[[BaseException], Any]
# Signals belong to the process, and so do these.
_last_acts: list[LastAct] = []
_watchers: list["_Watcher"] = []


def interruptible(call: Callable[[], Any]) -> None:
    """Make a `call` that releases the GIL and cannot fail. If a signal ends the wait, it runs on unheeded."""
    if not _in_main_thread():
        call()
        return
    done = threading.Event()

    def work() -> None:
        try:
            call()
        finally:
            done.set()

    threading.Thread(target=work, name=_WORKER, daemon=True).start()
    # In short waits, since the signal may be delivered to another thread.
    while not done.wait(0.1):
        pass


@atexit.register
def _spare_running_calls() -> None:
    """At exit BLAS frees its buffers under a call that still runs, so leave before libraries are unloaded."""
    if sys.platform == "linux" and any(thread.name == _WORKER for thread in threading.enumerate()):
        libc = ctypes.CDLL(None)
        if hasattr(libc, "on_exit"):
            libc.on_exit(libc._exit, None)


@contextmanager
def terminable(last_act: LastAct | None = None, interrupts: bool = False) -> Iterator[None]:
    """Turn SIGTERM into SystemExit(143), so that a run can be saved, unless the program handles it.

    If the main thread cannot answer in time, each open block's `last_act` gets that exception, innermost
    first, and the process ends. With `interrupts` that holds for Ctrl-C too, which a library must not decide.
    """
    with ExitStack() as stack:
        if _in_main_thread() and last_act is not None:
            _last_acts.append(last_act)
            stack.callback(_last_acts.pop)
        if _in_main_thread() and not _watchers:
            defaults: dict[int, Any] = {signal.SIGTERM: signal.SIG_DFL}
            defaults |= {signal.SIGINT: signal.default_int_handler} if interrupts else {}
            free = {number: usual for number, usual in defaults.items() if signal.getsignal(number) == usual}
            stack.enter_context(_Watcher(free).watching())
        yield


class _Watcher:
    """Handles the signals in `defaults`, in the main thread or else in a thread of its own."""

    def __init__(self, defaults: dict[int, Any]) -> None:
        self._defaults = defaults
        self._answered = threading.Event()
        # Held for good by the thread that ends the process.
        self._ending = threading.Lock()

    @contextmanager
    def watching(self) -> Iterator[None]:
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        thread = threading.Thread(target=self._watch, args=[reader], name="gpuicwf-signals", daemon=True)
        with writer:
            self._earlier = signal.set_wakeup_fd(writer.fileno())
            if self._earlier != -1:  # an event loop listens there
                signal.set_wakeup_fd(self._earlier)
            _watchers.append(self)
            try:
                thread.start()
                for number in self._defaults:
                    signal.signal(number, self._raise)
                yield
            finally:
                self._answered.set()
                self.withdraw()

    def withdraw(self) -> None:
        if self in _watchers:
            _watchers.remove(self)
            signal.set_wakeup_fd(self._earlier)
            for number, usual in self._defaults.items():
                signal.signal(number, usual)

    def _raise(self, number: int, _: Any) -> None:
        self._answered.set()
        if number == signal.SIGTERM:
            # A batch system signals every process, and a wrapper passes it on. That must not cut the save.
            signal.signal(number, signal.SIG_IGN)
        while self._ending.locked():
            threading.Event().wait(_PATIENCE)
        raise _exception(number)

    def _watch(self, reader: socket.socket) -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] in self._defaults and not self._answered.wait(_PATIENCE):
                    self._end(received[0])

    def _end(self, number: int) -> None:
        self._ending.acquire()
        if self._answered.is_set():
            self._ending.release()
            return
        stop = _exception(number)
        try:
            for act in _last_acts[::-1]:
                act(stop)
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError):
                    stream.flush()
        finally:
            os._exit(128 + number)


def _exception(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _forget() -> None:
    """A forked child's signals must not reach its parent's watcher."""
    for watcher in _watchers[:]:
        watcher.withdraw()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
