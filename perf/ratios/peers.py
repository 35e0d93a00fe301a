"""Against other programs. Each side takes the cheapest of its settings that reaches the error."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from perf.ratios import exact
from perf.ratios.cache import cached
from perf.ratios.contestants.ours import example_job
from perf.ratios.rows import ErrorOf, Row, judged, ours, small
from perf.ratios.timing import Timing, first_within, measure

# An atom's spins, its exact energy and the error to reach. Then the least grid that reaches it, the fewest
# states among which iDEA finds an antisymmetric one, and our quickest method.
_ATOMS = {
    "lithium": (
        "udu",
        exact.LITHIUM,
        1e-4,
        (9, 37),
        2,
        [f"static tolerance={t}" for t in (1e-4, 2.5e-5, 6e-6)],
    ),
    "helium": ("ud", exact.HELIUM, 1e-5, (7, 35), 1, ["exact"]),
}
_POPULATION = 1e-3
_SERIES_STEPS = 5
_PEER_OF = {"idea": "iDEA", "matrix_products": "Renormalizer", "grid_dmrg": "block2"}


def theirs_within(
    contestant: str,
    problem: Mapping[str, Any],
    ladder: Sequence[Mapping[str, Any]],
    error: ErrorOf,
    goal: float,
    repeats: int,
) -> Timing:
    def run(setting: Mapping[str, Any]) -> Timing:
        timing = measure(contestant, {**problem, **setting}, repeats, _PEER_OF[contestant.partition(".")[0]])
        return judged(timing, ", ".join(f"{key} {value}" for key, value in setting.items()), error)

    return first_within(goal, ladder, run)


def atoms(repeats: int) -> Iterator[Row]:
    for name, (electrons, energy, goal, (reach, points), level, ladder) in _ATOMS.items():
        error, setting = exact.energy_error(energy), {"reach": reach, "points": points, "level": level}
        theirs = theirs_within("idea.atom", {"electrons": electrons}, [setting], error, goal, repeats)
        own = ours(name, ladder, error, goal, repeats, [f"particles.e.grid=[{-reach}, {reach}, {points}]"])
        yield Row("iDEA", f"{name} to {small(goal)}", theirs, own, goal)


def _packet(against: str, theirs: Timing, repeats: int) -> Row:
    methods = [f"relaxed samples={count} accuracy=0.1" for count in (3, 4, 8)]
    relaxed = ours("shin-metiu-packet", methods, exact.packet_error(), _POPULATION, repeats)
    return Row(against, "`shin-metiu-packet`, populations to 1e-3", theirs, relaxed, _POPULATION)


def packet_by_series(repeats: int) -> Iterator[Row]:
    """Every step costs the same, so a few are timed. The error is that of one whole run."""
    problem, error = exact.packet(), exact.packet_error()
    tables = example_job("shin-metiu-packet").tables

    def run(ceilings: tuple[float, ...]) -> Timing:
        def timed(steps: int, repeats: int) -> Timing:
            arguments = problem | {"ceilings": ceilings, "timed_steps": steps}
            return measure("chebyshev.packet", arguments, repeats, "wavepacket")

        part = timed(_SERIES_STEPS, repeats)
        whole = cached(
            "wavepacket-populations", (tables, ceilings), lambda: timed(problem["steps"], 1).values
        )
        setting = (
            f"Chebyshev, energies clipped at {ceilings}, {_SERIES_STEPS} of {problem['steps']} steps timed"
        )
        return replace(part, setting=setting, error=error(whole))

    yield _packet("wavepacket", first_within(_POPULATION, [(1.0, 0.15, 0.2), (3.0, 0.4, 1.0)], run), repeats)


def packet_on_grid(repeats: int) -> Iterator[Row]:
    ladder = [f"exact accuracy={accuracy}" for accuracy in (0.9, 0.1, 0.01)]
    grid = ours("shin-metiu-packet", ladder, exact.packet_error(), _POPULATION, repeats)
    yield _packet("our `exact`", grid, repeats)


def chain_ground(repeats: int) -> Iterator[Row]:
    chain, goal = {"count": 12, "coupling": 0.3}, 1e-3
    error = exact.energy_error(exact.chain_energy(12, 0.3))
    ladder = [{"levels": levels, "bond": 3} for levels in (3, 4)]
    theirs = theirs_within("matrix_products.ground", chain, ladder, error, goal, repeats)
    methods = [f"tree tolerance={tolerance}" for tolerance in ("1e-3", "5e-4")]
    grown = ours("chain-ground", methods, error, goal, repeats, ["particles.x.grid=[-4.5, 4.5, 14]"])
    yield Row("Renormalizer", "`chain-ground` to 1e-3, ours on 14 points", theirs, grown, goal)


def chain_quench(repeats: int) -> Iterator[Row]:
    chain, goal = {"count": 6, "coupling": 0.2, "every": 0.5, "steps": 20}, 1e-2
    error = exact.quench_error(6, 0.2, 0.5 * np.arange(21))
    ladder = [{"levels": levels, "bond": bond} for levels, bond in ((5, 3), (5, 4), (6, 6))]
    theirs = theirs_within("matrix_products.quench", chain, ladder, error, goal, repeats)
    methods = [f"tree tolerance={tolerance}" for tolerance in (0.1, 0.03, 0.01)]
    tree = ours("chain-quench", methods, error, goal, repeats, ["particles.x.grid=[-4.5, 5, 16]"])
    yield Row("Renormalizer", "`chain-quench` to 0.01, ours on 16 points", theirs, tree, goal)
