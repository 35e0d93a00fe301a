"""A method's levels against the exact ones, and the table of many such comparisons."""

import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

import gpuicwf as gw

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)


class Errors(NamedTuple):
    """The worst error over the tolerance and over the estimate, and the lowest over the tolerance."""

    of_tolerance: float
    of_estimate: float
    lowest: float
    skipped: bool


def compared(
    system: gw.System,
    count: int,
    method: gw.Static | gw.Tree,
    exact: np.ndarray | None = None,
    least_estimate: float = 0.0,
) -> Errors:
    """`exact` has one level more than `count`, and is by default the full grid's."""
    with warnings.catch_warnings():
        # Both methods solve the same grid, whatever its edges.
        warnings.simplefilter("ignore", gw.AccuracyWarning)
        if exact is None:
            exact = gw.eigenstates(system, count + 1, method=gw.Exact(estimate=False), backend="numpy").energy
        found = gw.eigenstates(system, count, method=method, backend="numpy")
    wrong, tolerance = found.energy - exact[:count], method.settings()["tolerance"]
    estimate = max(found.meta["error_estimate"]["energy"], least_estimate)
    skipped = (wrong > np.maximum(np.diff(exact) / 2, 3 * tolerance)).any()
    return Errors(wrong.max() / tolerance, wrong.max() / estimate, wrong.min() / tolerance, bool(skipped))


def tabulate(kinds: Collection[str], errors: Sequence[Errors]) -> None:
    """The `errors` go through the `kinds` in turn."""
    found = np.array(errors)
    print(
        "| kind | systems | within 3 tolerances | error/tolerance, median | worst | lowest "
        "| error/estimate, worst | skipped |"
    )
    print("| --- " * 8 + "|")
    for kind, rows in [*((kind, found[k :: len(kinds)]) for k, kind in enumerate(kinds)), ("all", found)]:
        ratios = rows[:, 0]
        print(
            f"| {kind} | {len(rows)} | {(ratios <= 3).sum()} | {np.median(ratios):.2g} | {ratios.max():.2g} "
            f"| {rows[:, 2].min():.1g} | {rows[:, 1].max():.2g} | {rows[:, 3].sum():.0f} |"
        )
