"""What one call of a verb carries through the layers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gpuicwf import clock
from gpuicwf.backend import Backend
from gpuicwf.errors import InputError
from gpuicwf.journal import Journal

# Called with the running stages, outermost first, and the innermost one's finished share if known.
Progress = Callable[[str, float | None], None]


class Context:
    """One call's backend and journal, with what its solvers report: progress, timings, warnings and facts."""

    def __init__(
        self, backend: Backend, progress: Progress | None = None, journal: Journal | None = None
    ) -> None:
        self.backend, self.journal = backend, journal or Journal()
        self.seconds: dict[str, float] = {}
        self.warnings: list[str] = []
        # What the solver has to say of itself: sizes, and errors that it can estimate without a second run.
        self.facts: dict[str, Any] = {}
        self.estimates: dict[str, float] = {}
        self._progress = progress
        self._stages: list[str] = []

    @property
    def keeps_offsets(self) -> bool:
        """Whether the run continues from stored matrices that include the tables' large constants."""
        return self.journal.keeps_offsets

    @contextmanager
    def within(self, name: str) -> Iterator[None]:
        """Name a piece of work in the progress, without timing it."""
        self._stages.append(name)
        self.advance(None)
        try:
            with clock.watching(self._compiling):
                yield
        finally:
            self._stages.pop()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Name a piece of work. Its time excludes that of the stages inside it."""
        start, counted = clock.now(), sum(self.seconds.values())
        with self.within(name):
            yield
            self.backend.synchronize()
        inner = sum(self.seconds.values()) - counted
        self.seconds[name] = self.seconds.get(name, 0.0) + clock.now() - start - inner

    def _compiling(self) -> None:
        if self._progress is not None:
            self._progress(": ".join([*self._stages, clock.COMPILING]), None)

    def advance(self, share: float | None) -> None:
        self.journal.write_if_due()
        if self._progress is not None:
            self._progress(": ".join(self._stages), share)

    def warn(self, message: str) -> None:
        """Record a reason to distrust the result. The verb raises it as a warning and stores it."""
        if message not in self.warnings:
            self.warnings.append(message)

    def record(self, **values: float) -> None:
        """Keep the largest value of each fact, over all the problems that this call solves."""
        self.facts |= {name: max(value, self.facts.get(name, value)) for name, value in values.items()}

    def estimate(self, name: str, error: float) -> None:
        self.estimates[name] = max(error, self.estimates.get(name, 0.0))

    def require_memory(self, needed: float, what: str, fix: str) -> None:
        require_memory(needed, self.backend.free_bytes(), what, fix)


def require_memory(needed: float, free: int, what: str, fix: str) -> None:
    if needed > free:
        gibibytes = min(needed, 1e300) / 2**30
        raise InputError(
            f"{what} needs about {gibibytes:.3g} GiB of memory, and {free / 2**30:.3g} GiB is free. {fix}"
        )
