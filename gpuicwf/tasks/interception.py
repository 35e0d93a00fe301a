"""A stand-in for a method, which learns from a verb what work its solver would be given."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.methods.interface import Method, Request, Solver, Work
from gpuicwf.methods.limits import Stop
from gpuicwf.methods.schedule import Schedule, response_times
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

_DECLARED = ("kind", "verbs", "has_trajectories", "has_wavefunction", "supports", "check")


class Intercepted(Method):
    """`method` as a verb sees it. It is its own solver, until the verb says what it wants.

    Then `assess` is given the work, and returns the solver that is to do it or raises Stop.
    """

    def __init__(self, method: Method, assess: Callable[[Context, Work], Solver]) -> None:
        self._assess, self._method = assess, method
        self._set(**{name: getattr(method, name) for name in _DECLARED})

    @property
    def own(self) -> Method:
        return self._method.own

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        self._context, self._work = context, Work(system, request, threshold=None, rate=1.0)
        return self

    def lowest(self) -> Any:
        return self._begin(lambda solver: solver.lowest())

    def evolve(self, schedule: Schedule) -> Iterator[Any]:
        driven = sum(leg.duration for leg in schedule.legs if leg.driven)
        span = {
            "until": schedule.until,
            "driven": driven,
            "times": len(schedule.times),
            "step": schedule.step,
        }
        return self._begin(lambda solver: solver.evolve(schedule), **span)

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Any:
        # A kick's faintest lines reach about a quarter of the way to the grid's highest energy.
        times = len(response_times(until, highest, min(self._work.fastest / 4, 1e7 / until)))
        return self._begin(
            lambda solver: solver.respond(dipole, kick, until, highest), until=until, times=times
        )

    def positions(self) -> dict[str, Array]:
        return self._real.positions()

    def _begin(self, begin: Callable[[Solver], Any], **span: Any) -> Any:
        self._real: Any = self._assess(self._context, dataclasses.replace(self._work, begin=begin, **span))
        return begin(self._real)


def first_work(compute: Callable[[Context, Method], Any], method: Method, backend: Backend) -> Work:
    """What a verb's `compute` asks of its first solver."""
    found: list[Work] = []

    def note(context: Context, work: Work) -> Solver:
        found.append(work)
        raise Stop

    with contextlib.suppress(Stop):
        compute(Context(backend), Intercepted(method, note))
    return found[0]
