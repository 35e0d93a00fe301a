"""The grid's error in each array, by cause, and the warning when it matters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuicwf.analysis.grid_limits import AT_THE_EDGE, TOO_COARSE
from gpuicwf.context import Context

# An error matters from this share of the array's size on.
_MATTERS = 1e-3
# Among a context's facts, where a checkpoint keeps it.
_KEY = "grid verdict"

# Among the sizes: the energy scale, on which the default tolerance of levels rests.
ZERO_POINT = "zero point"

WAVES, FEATURE, START, KICK = "the state's short waves", "a sharp feature", "the initial state", "the kick"
ENDS, OFF_GRID, EXCITED, FLIGHT = "ends", "start", "excited", "flight"
_EXTENT = {
    ENDS: "The ends may move {what}. Widen the grid.",
    OFF_GRID: "Part of the initial state lies beyond it, which may move {what}. Widen the grid.",
    EXCITED: "The excited states are reflected there, which may move {what}. Give the particle an absorber.",
    FLIGHT: "The short flight there limits the resolution, which may move {what}. Widen the grid.",
}


@dataclass
class Verdict:
    """The parts of each array's error, as `errors[array][cause][coordinate]`, and the arrays' `sizes`."""

    errors: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    sizes: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, context: Context) -> "Verdict":
        """The context's own, which further calls of `add` extend."""
        return cls(**context.facts.setdefault(_KEY, {"errors": {}, "sizes": {}}))

    @classmethod
    def taken_from(cls, context: Context) -> "Verdict":
        return cls(**context.facts.pop(_KEY, {}))

    def add(self, name: str, size: Any, parts: Mapping[tuple[str, str], Any]) -> None:
        """Keep the `parts`, each a number or [state], if their sum is the largest so far."""
        self.sizes[name] = max(float(np.max(size)), self.sizes.get(name, 0.0))
        table = np.array(np.broadcast_arrays(np.zeros(1), *parts.values()))[1:]
        worst = table[:, table.sum(axis=0).argmax()]
        if name not in self.errors or worst.sum() > self.total(name):
            self.errors[name] = {}
            for (cause, label), error in zip(parts, worst.tolist(), strict=True):
                self.errors[name].setdefault(cause, {})[label] = error

    def add_of_flights(self, errors: Mapping[tuple[str, str], float]) -> None:
        """Errors from too short a way to an absorber, by array and coordinate."""
        for (name, label), error in errors.items():
            self.errors[name].setdefault(FLIGHT, {})[label] = error

    def total(self, name: str) -> float:
        return sum(sum(own.values()) for own in self.errors[name].values())

    def of_spacing(self, name: str) -> dict[str, float]:
        """By coordinate, the part of an array's error that more points would remove."""
        causes = [own for cause, own in self.errors[name].items() if cause not in _EXTENT]
        return {label: sum(own.get(label, 0.0) for own in causes) for part in causes for label in part}

    def warning(self, estimates: Mapping[str, float], earlier: Sequence[str]) -> str | None:
        """Of the worst array, unless the method errs more or an `earlier` warning has the cause."""
        shares = {
            i: self.total(i) / (self.sizes[i] + 1e-300)
            for i in self.errors
            if self.total(i) > estimates.get(i, 0)
        }
        if max(shares.values(), default=0.0) <= _MATTERS:
            return None
        name = max(shares, key=lambda i: shares[i])
        _, cause, label = max(
            (e, cause, i) for cause, own in self.errors[name].items() for i, e in own.items()
        )
        what = f"{name} by {self.total(name):.1e}"
        if any(text.startswith(AT_THE_EDGE if cause in _EXTENT else TOO_COARSE) for text in earlier):
            return None
        if cause in _EXTENT:
            return f"{AT_THE_EDGE} for {label}. {_EXTENT[cause].format(what=what)}"
        return (
            f"{TOO_COARSE} for {cause} along {label}, which may move {what}. Use more points over the same "
            "range, or leave out their count to have it chosen."
        )
