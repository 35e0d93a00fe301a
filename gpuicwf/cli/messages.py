"""What the command writes to standard error: notes, warnings and errors, one line each, and progress."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from gpuicwf.errors import AccuracyWarning, BackendWarning
from gpuicwf.results import plain
from gpuicwf.stopping import terminable

if TYPE_CHECKING:  # importing it loads NumPy
    from gpuicwf.context import Progress

_SHORTEST_SILENCE = 15.0  # seconds


def say(label: str, message: str) -> None:
    print(f"{label}: {plain(message)}", file=sys.stderr, flush=True)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("default", AccuracyWarning)
        warnings.simplefilter("default", BackendWarning)
        warnings.showwarning = show
        yield


def progress_display() -> AbstractContextManager["Progress"]:
    """A live bar on a terminal, and otherwise a line now and then."""
    return _live_bar() if sys.stderr.isatty() else nullcontext(SparseLines())


class SparseLines:
    """Progress for logs. The gaps grow with the time spent, so that a day takes under a hundred lines."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._start = clock()
        self._due = _SHORTEST_SILENCE

    def __call__(self, text: str, share: float | None) -> None:
        elapsed = self._clock() - self._start
        if elapsed >= self._due:
            self._due = elapsed + max(_SHORTEST_SILENCE, elapsed / 10)
            say(f"{elapsed:.0f} s", text if share is None else f"{text} {share:.0%}")


@contextmanager
def _live_bar() -> Iterator["Progress"]:
    from rich import progress as bars
    from rich.console import Console

    start = time.monotonic()

    class Elapsed(bars.ProgressColumn):
        def render(self, task: bars.Task) -> str:
            minutes, seconds = divmod(int(time.monotonic() - start), 60)
            return f"{minutes}:{seconds:02}"

    display = bars.Progress(
        bars.SpinnerColumn(finished_text=" "),
        Elapsed(),
        bars.BarColumn(bar_width=20),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    display.add_task("starting", total=None)
    (task,) = display.tasks

    def show(text: str, share: float | None) -> None:
        # `update` could not take a task back to an unknown total.
        task.description, task.completed, task.total = plain(text), share or 0, None if share is None else 1

    # The bar hides the cursor, which must come back however the process ends.
    with display, terminable(lambda _: display.stop()):
        yield show
