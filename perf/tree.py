"""The tree on systems that no grid holds: the whole command's time and memory, and the true error."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.formula.quantities import quantity
from perf.process import run_example
from perf.ratios.exact import chain_energy
from perf.tree_honesty import lowest_sums

_WAVENUMBER = quantity("1 cm^-1", {}, "a wavenumber", "energy")
# Converged levels of Avila and Carrington's force field, from tree tensor networks and adaptive VCI.
_ACETONITRILE = 9837.4069 + np.repeat(
    [0, 360.99, 723.179, 723.825, 900.659, 1034.124, 1086.552, 1087.774], [1, 2, 2, 1, 1, 2, 2, 2]
)
# By the number of atoms: block2's spin-adapted DMRG on the same grid, converged to 2e-6.
_HYDROGEN = {6: -6.442939, 8: -9.181388, 9: -10.602097}
_LOOSE = 'method={kind="auto", tolerance=1e-3}'


class Case(NamedTuple):
    """An `example` with some `settings`. Errors are in `unit`."""

    label: str
    example: str
    settings: Sequence[str]
    exact: np.ndarray | float
    unit: float = 1.0


def hydrogen(count: int, spacing: float = 3.6) -> list[str]:
    """The settings that make `h6-chain` a chain of so many atoms, with the same spacing of the grid."""
    reach = round(spacing * (count - 1) / 2 + 8)
    wells = " ".join(f"- 1/sqrt((e - ({spacing * (k - (count - 1) / 2):g}))**2 + 1)" for k in range(count))
    return [
        f"particles.e.count={count}",
        f"particles.e.grid=[{-reach}, {reach}, {4 * reach + 1}]",
        f'hamiltonian.potential="sum({wells}) + sum_pairs(1/sqrt((e - e\')**2 + 1))"',
    ]


def cases(long: bool) -> Iterator[Case]:
    frequencies = np.sqrt(np.arange(1, 65) / 2)
    force = np.sqrt(np.outer(frequencies, frequencies)) * (np.diag(frequencies - 0.1) + 0.1)
    yield Case("1000 bosons on springs", "bosons-1000", [], 0.5 + 999 / 2 * np.sqrt(1 + 1000 / 999))
    yield Case(
        "64 oscillators, 3 levels", "oscillators-64", [], lowest_sums(np.linalg.eigvalsh(force) ** 0.5, 3)
    )
    yield Case(
        "acetonitrile, 13 levels, in cm⁻¹", "acetonitrile", [], _ACETONITRILE * _WAVENUMBER, _WAVENUMBER
    )
    yield Case("H₆", "h6-chain", [], _HYDROGEN[6])
    for count in (20, 200, 1000):
        yield Case(
            f"chain of {count}", "chain-ground", [f"parameters.N={count}", _LOOSE], chain_energy(count, 0.3)
        )
    for count in (8, 9) if long else ():
        yield Case(f"H{count}", "h6-chain", [*hydrogen(count), "method.tolerance=2e-3"], _HYDROGEN[count])


def report(long: bool = False) -> None:
    print("| case | seconds | MB | rank | error | estimate |\n" + "| --- " * 6 + "|")
    for label, example, settings, exact, unit in cases(long):
        run = run_example(example, settings)
        meta, estimate = run.result.meta, run.result.meta["error_estimate"]["energy"] / unit
        error = f"{np.abs(run.result.energy - exact).max() / unit:.1e}"
        cells = label, f"{run.seconds:.1f}", f"{run.megabytes:.0f}", meta["rank"], error, f"{estimate:.1e}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
