"""A contestant is a function that returns a dictionary. It is timed inside a process of its own."""

import functools
import importlib
import os
import pickle
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy  # noqa: F401  (loads the BLAS that is asked for its threads)
from threadpoolctl import threadpool_info

from perf.ratios.cache import NotMeasured, last_line, python_of, require

Values = dict[str, Any]

# A first call shorter than this may be mostly imports and cold caches, and is not counted.
_WARM_UP_SECONDS = 4.0
# No repeat begins that would take a contestant beyond this.
_BUDGET_SECONDS = 30.0
# A whole command is timed again if it is shorter than this.
BRIEF_SECONDS = 6.0


@dataclass(frozen=True)
class Timing:
    """The values of each timed call. They hold "seconds", which a contestant may set by extrapolation.

    `commands` are the seconds from the start of a fresh process to its first result, imports included.
    """

    calls: list[Values]
    megabytes: float
    blas: str
    commands: list[float]
    setting: str = ""
    error: float | None = None

    @property
    def values(self) -> Values:
        return self.calls[0]

    @property
    def times(self) -> list[float]:
        return [call["seconds"] for call in self.calls]

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    def timed_by(self, key: str) -> "Timing":
        more = self.values[key] - self.values["seconds"]
        calls = [call | {"seconds": call[key]} for call in self.calls]
        return replace(self, calls=calls, commands=[own + more for own in self.commands])


@functools.cache
def threads() -> int:
    return max((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1)


def clock() -> float:
    """Process time on one thread, which other work on the machine disturbs less; otherwise wall time."""
    return time.process_time() if threads() == 1 else time.perf_counter()


def measure(
    contestant: str,
    arguments: Mapping[str, Any],
    repeats: int,
    peer: str | None = None,
    as_command: bool = True,
) -> Timing:
    """Time "module.function" of `contestants`, with as many threads as this process has.

    `as_command` also repeats the whole process.
    """
    if peer:
        require(peer)
    timing = _in_process(contestant, arguments, repeats, peer)
    while as_command and len(timing.commands) < repeats and timing.commands[0] < BRIEF_SECONDS:
        timing.commands.extend(_in_process(contestant, arguments, 0, peer).commands)
    return timing


def _in_process(contestant: str, arguments: Mapping[str, Any], repeats: int, peer: str | None) -> Timing:
    limits = {f"{library}_NUM_THREADS": str(threads()) for library in ("OPENBLAS", "OMP", "MKL")}
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange.pickle")
        exchange.write_bytes(pickle.dumps((contestant, dict(arguments), repeats, time.time())))
        done = subprocess.run(
            [python_of(peer) if peer else sys.executable, "-m", "perf.ratios.timing", exchange],
            cwd=Path(__file__).parents[2],
            env=os.environ | limits,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise NotMeasured(f"{contestant} ended with status {done.returncode}: {last_line(done.stderr)}")
        return Timing(*pickle.loads(exchange.read_bytes()))


def first_within(goal: float, settings: Iterable[Any], run: Callable[[Any], Timing]) -> Timing:
    """The run at the first of `settings`, cheapest first, whose error meets the goal; or else the last."""
    for setting in settings:
        timing = run(setting)
        if timing.error is not None and timing.error <= goal:
            break
    return timing


def blas() -> str:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    kinds = {
        f"{p['internal_api']}, {p.get('architecture')} kernel, threads: {p['num_threads']}" for p in pools
    }
    return "; ".join(sorted(kinds))


def _peak_megabytes() -> float:
    # On Linux, getrusage would also count the parent's size at the fork.
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _serve(exchange: Path) -> None:
    contestant, arguments, repeats, launched = pickle.loads(exchange.read_bytes())
    module, name = contestant.split(".")
    function = getattr(importlib.import_module(f"perf.ratios.contestants.{module}"), name)

    def call() -> tuple[Values, float]:
        start = clock()
        values = function(**arguments)
        seconds = clock() - start
        return {"seconds": seconds} | values, seconds

    first, seconds = call()
    # With whatever the contestant has added by extrapolation.
    command = time.time() - launched + first["seconds"] - seconds
    megabytes, spent = _peak_megabytes(), seconds
    calls = [first] if seconds > _WARM_UP_SECONDS or not repeats else []
    while not calls or (len(calls) < repeats and spent + seconds < _BUDGET_SECONDS):
        values, seconds = call()
        calls.append(values)
        spent += seconds
    exchange.write_bytes(pickle.dumps((calls, megabytes, blas(), [command])))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
