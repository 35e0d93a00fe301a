"""The base of the methods: small frozen objects that choose and configure a solver."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, ClassVar, cast

from gpuicwf.context import Context
from gpuicwf.linalg.eigensolvers import block_size
from gpuicwf.methods.forecast import Cost, Work, counted_cost
from gpuicwf.methods.interface import Request, Solver
from gpuicwf.system.system import Feature, System


class Method(ABC):
    kind: ClassVar[str]
    verbs: ClassVar[tuple[str, ...]] = ("eigenstates", "surfaces", "spectrum", "evolve")
    has_trajectories: ClassVar[bool] = False
    has_wavefunction: ClassVar[bool] = True
    # Whether a run in time is a series of like steps, so that a few of them forecast the rest.
    takes_steps: ClassVar[bool] = True

    @abstractmethod
    def solver(self, context: Context, system: System, request: Request) -> Solver: ...

    def settings(self) -> dict[str, Any]:
        """The arguments that would make this method again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(cast(Any, self))}

    def supports(self, verb: str) -> Collection[Feature]:
        """What a system may have beyond potentials, even grids and one-body drives. The rest is refused."""
        return ()

    @property
    def pair_threshold(self) -> float | None:
        """The least singular value of a pair's table that is kept. None uses the table whole."""
        return self.settings().get("threshold")

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        """A forecast. The solver has asked for `demanded` bytes, and may do a little work in a `trial`."""
        return counted_cost(work, demanded, block_size(work.request.count))

    def coarser(self, in_time: bool) -> "Method | None":
        """A cheaper method whose distance from this one's result estimates the error, if that is wanted."""
        return None

    def finer(self) -> "Method | None":
        """For a method with a tolerance on the state: the one of which it is the `coarser`."""
        return None

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)
