"""What an ensemble is made of: scanned axes, one run at each of their points, and each run's seeds."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula.quantities import literal
from gpuicwf.methods import Auto, Method, checked_method, former_defaults
from gpuicwf.results.result import Result
from gpuicwf.system.system import System
from gpuicwf.tasks.initial import portable

MOST_MEMBERS = 100_000


@dataclass(frozen=True)
class Run:
    """One call of a verb, without the options that say how it runs."""

    verb: Callable[..., Result]
    system: System
    arguments: Mapping[str, Any]
    method: Method

    @classmethod
    def of(cls, verb: Callable[..., Result], system: Any, arguments: Mapping[str, Any]) -> "Run":
        rest, name = dict(arguments), verb.__name__
        method = rest.pop("method", None)
        rest |= {"initial": portable(rest["initial"])} if "initial" in rest else {}
        if not isinstance(system, System):
            raise InputError(f"{name} needs a System, not {shown(system)}.")
        return cls(verb, system, rest, checked_method(method, name, system))

    @property
    def seed(self) -> int | None:
        """The method's seed, or None if it draws no random numbers."""
        return getattr(self.method, "seed", None)

    def seeds(self, repeats: int) -> list[int | None]:
        """A seed for each repeat. The k-th depends only on k and the method's seed."""
        if self.seed is None or repeats == 1:
            return [self.seed]
        children = (np.random.SeedSequence(self.seed, spawn_key=(k,)) for k in range(repeats))
        # 53 bits pass through any JSON reader unchanged.
        return [int(child.generate_state(1, np.uint64)[0]) >> 11 for child in children]

    def seeded(self, seed: int | None) -> "Run":
        if seed == self.seed:
            return self
        method: Any = self.method
        return dataclasses.replace(self, method=dataclasses.replace(method, seed=seed))

    def as_formerly(self, may_move: bool) -> "Run":
        """With an earlier release's default in place of today's. That of `scan` was never the moving one."""
        if self.method != Auto():
            return self
        grounded = isinstance(self.arguments.get("initial", "ground"), str) and not self.system.absorbers
        moves = may_move and self.verb.__name__ == "evolve" and not grounded
        return dataclasses.replace(self, method=former_defaults()[moves])


# From the scanned keys and their values to the run there.
Plan = Callable[[Mapping[str, Any]], Run]


@dataclass(frozen=True)
class Scanned:
    """One axis of a scan: a key such as "method.samples", its values, and a label for each."""

    key: str
    values: Sequence[Any]
    labels: Sequence[str]

    @classmethod
    def of(cls, key: str, given: Any) -> "Scanned":
        if not checks.is_list(given) or not 0 < len(given) <= MOST_MEMBERS:
            raise InputError(
                f"The scan of {key} needs a list of 1 to {MOST_MEMBERS} values, not {shown(given)}."
            )
        values = [value.item() if isinstance(value, np.generic) else value for value in given]
        scanned = cls(key, values, [str(value) for value in values])
        coordinate = scanned.coordinate()
        if len(set(scanned.labels if coordinate is None else coordinate.tolist())) < len(values):
            raise InputError(f"The scan of {key} lists a value twice. Give each once.")
        return scanned

    def coordinate(self) -> np.ndarray | None:
        """The values in atomic units, or None unless all are numbers."""
        if all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in self.values):
            return np.array(self.values, dtype=None if max(map(abs, self.values)) < 2**63 else float)
        with suppress(InputError):
            return np.array([literal(value, self.key) for value in self.values])
        return None
