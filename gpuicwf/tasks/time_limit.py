"""The end of a run that has no result in time."""

import math

from gpuicwf import clock
from gpuicwf.context import Progress
from gpuicwf.tasks.resuming.checkpoint import OutOfTime

# A stage that is this far on may finish after max_seconds.
_NEARLY_DONE = 0.9


class TimeLimit:
    """Passes a call's progress on, and ends the run once it is `due`, so many seconds after it began.

    A method that keeps the time itself has some seconds of `grace`.
    """

    def __init__(self, progress: Progress | None) -> None:
        self.progress, self._began, self.due = progress, clock.now(), math.inf
        self.grace = 0.0

    def __call__(self, stages: str, share: float | None) -> None:
        if share is not None and share < _NEARLY_DONE and clock.now() > self._began + self.due + self.grace:
            raise OutOfTime(
                f"The run had no result after max_seconds = {self.due:g}, with {share:.0%} of the stage "
                f"{stages!r} done. Raise max_seconds or the tolerance."
            )
        if self.progress is not None:
            self.progress(stages, share)
