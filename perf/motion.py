"""Systems in time that no grid holds: the whole command's time and memory, and the true error where known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from perf.process import run_example


def breathing(
    count: int, sign: int, before: tuple[float, float], after: tuple[float, float]
) -> Callable[[np.ndarray], np.ndarray]:
    """The mean square position of particles on springs, after a quench of two frequencies.

    They are the centre of mass's and the relative motion's, in which fermions have count² − 1 half quanta.
    """

    def spread(times: np.ndarray) -> np.ndarray:
        quanta = 1, (count**2 if sign < 0 else count) - 1
        each = zip(quanta, before, after, strict=True)
        parts = [
            n / (2 * a) * (np.cos(b * times) ** 2 + (a / b * np.sin(b * times)) ** 2) for n, a, b in each
        ]
        return np.sum(parts, axis=0) / count

    return spread


def emission(times: np.ndarray, modes: int = 100, coupling: float = 0.0125) -> np.ndarray:
    """One quantum stays among the atom and the modes."""
    matrix = np.diag([1.0, *(0.5 + np.arange(1, modes + 1) / modes)])
    matrix[0, 1:] = matrix[1:, 0] = coupling
    levels, states = np.linalg.eigh(matrix)
    return np.abs(np.exp(-1j * np.outer(times, levels)) @ states[0] ** 2) ** 2


class Case(NamedTuple):
    """An `example` with a `target` in seconds, the array that is `judged`, and its closed form if any."""

    example: str
    target: float
    judged: str
    exact: Callable[[np.ndarray], np.ndarray] | None = None
    method: str = ""


CASES = (
    Case("bosons-quench", 20, "spread", breathing(100, 1, (1, 1), (1, (1 + 100 / 99) ** 0.5))),
    Case("fermions-breathing", 10, "spread", breathing(6, -1, (1, 1.24**0.5), (0.7**0.5, 0.94**0.5))),
    Case("emission", 30, "excited", emission),
    Case("lithium-laser", 60, "dipole"),
    Case("pyrazine-4", 30, "autocorrelation"),
    Case("pyrazine-24", 300, "autocorrelation"),
    Case("berry", 90, "density_R", method='{kind="auto", tolerance=1e-2}'),
    Case("h2-laser", 40, "dipole", method='{kind="auto", tolerance=5e-3}'),
    Case("h2-laser", 120, "dipole", method='{kind="auto"}'),
)


def report(words: Sequence[str] = ()) -> None:
    print(
        "| example | method | seconds | target | MB | rank | array | estimate | error |\n"
        + "| --- " * 9
        + "|"
    )
    for example, target, judged, exact, method in CASES:
        if words and not any(word in example for word in words):
            continue
        run = run_example(example, [f"method={method}"] * bool(method))
        result, meta = run.result, run.result.meta
        error = f"{np.abs(result[judged] - exact(result.time)).max():.1e}" if exact else ""
        cells = f"`{example}`", f"`{meta['method']}`", f"{run.seconds:.1f}", target, f"{run.megabytes:.0f}"
        estimate = f"{meta['error_estimate'][judged]:.1e}"
        print("|", " | ".join(map(str, (*cells, meta["rank"], judged, estimate, error))), "|", flush=True)
