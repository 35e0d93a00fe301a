"""Against the paper's recipe."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from perf.ratios import exact
from perf.ratios.cache import cached
from perf.ratios.contestants.ours import example_job
from perf.ratios.contestants.tables import Tables
from perf.ratios.rows import Row, judged, ours
from perf.ratios.timing import Timing, measure

_RECIPE = "the paper's recipe"
# Imaginary time stops this close to its limit, which is small beside the error of the basis.
_SETTLED = 5e-6


def h2_ground(repeats: int) -> Iterator[Row]:
    job, error = example_job("h2-ground"), exact.energy_error(exact.H2)
    method, system = job.arguments["method"], job.system
    arguments = {
        "tables": Tables.of(system),
        "guesses": [system.guess(name) for name in system.particles],
        "samples": method.samples,
        "levels": method.levels,
        "count": job.arguments["count"],
        "within": _SETTLED,
        "timed_steps": 400,
    }
    literal = measure("literal.eigenstates", arguments, repeats)
    goal, steps = error(literal.values), literal.values["steps"]
    basis = f"{method.samples} samples × {method.levels} levels"
    ladder = [f"static tolerance={tolerance}" for tolerance in ("1e-4", "1e-5", "1e-6")]
    grown = ours("h2-ground", ladder, error, goal, repeats, ["task.count=1"])
    theirs = judged(literal, f"{basis}, {steps[0]:,} steps", error)
    yield Row(_RECIPE, "`h2-ground`, the ground state to its error", theirs, grown, goal)
    fixed = ours("h2-ground", [f"static samples={method.samples}"], error, goal, repeats)
    theirs = judged(literal.timed_by("seconds for all"), f"{basis}, {sum(steps):,} steps", error)
    yield Row(_RECIPE, f"`h2-ground`, {len(steps)} states in a fixed basis", theirs, fixed, goal)


def _literal_scattering(samples: int, timed_steps: int, repeats: int) -> Timing:
    tables, wave, until = exact.scattering()
    arguments = {"tables": tables, "wave": wave, "samples": samples, "until": until}
    timing = measure("literal.evolve", arguments | {"timed_steps": timed_steps}, repeats)
    return replace(
        timing, setting=f"{samples} samples, {timed_steps} of {timing.values['steps']:,} steps timed"
    )


def dynamic_scattering(repeats: int) -> Iterator[Row]:
    """The same equations with the paper's 64 samples, so no error is asked of either."""
    error = exact.scattering_error()
    dynamic = ours("scattering-fast", ["dynamic samples=64 velocities=slices"], error, np.inf, repeats)
    theirs = _literal_scattering(64, 2, repeats)
    yield Row(_RECIPE, "`scattering-fast`, the same `dynamic` equations", theirs, dynamic, np.inf)


def best_scattering(repeats: int) -> Iterator[Row]:
    """The recipe would take hours, so its error is that of its equations as `Dynamic` solves them."""
    error, samples = exact.scattering_error(), 256
    same = [f"method.samples={samples}", "method.velocities=slices", "method.estimate=false"]
    arguments = {"example": "scattering-fast", "settings": same}
    inputs = example_job("scattering-fast", same).tables
    goal = error(cached("dynamic-density", inputs, lambda: measure("ours.run", arguments, 1).values))
    theirs = _literal_scattering(samples, 1, min(repeats, 2))
    theirs = replace(theirs, error=goal, setting=f"{theirs.setting}, error taken from `dynamic`")
    ladder = [f"relaxed samples={count} accuracy=0.1" for count in (4, 6, 8)]
    relaxed = ours("scattering-fast", ladder, error, goal, repeats)
    yield Row(_RECIPE, f"`scattering-fast`, to its error with {samples} samples", theirs, relaxed, goal)
