"""The tree's levels against DMRG: Renormalizer for vibrations, and block2 for electrons."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuicwf.formula.quantities import quantity
from perf import tree
from perf.ratios.contestants.ours import example_job
from perf.ratios.contestants.tables import Tables
from perf.ratios.peers import theirs_within
from perf.ratios.rows import ErrorOf, Row, ours, small

_WAVENUMBER = quantity("1 cm^-1", {}, "a wavenumber", "energy")
# For H₆: the error to reach, block2's bonds, sweeps and cutoffs, and our tolerances.
_HYDROGEN = [
    (1e-3, [(16, 5, 1e-8), (12, 8, 1e-8), (20, 8, 1e-8)], (2e-3, 1e-3)),
    (1e-4, [(20, 6, 1e-10), (20, 8, 1e-10), (28, 8, 1e-10)], (1e-4, 5e-5)),
]


def _error(example: str) -> ErrorOf:
    (case,) = (case for case in tree.cases(long=False) if case.example == example)
    return lambda values: np.abs(np.subtract(values["energy"], case.exact)).max()


def coupled_oscillators(levels: int) -> dict[str, Any]:
    """`oscillators-64`, as `matrix_products.levels` takes it."""
    frequencies = {f"q{k}": (k / 2) ** 0.5 for k in range(1, 65)}
    terms = [(frequency / 2, {name: 2}) for name, frequency in frequencies.items()]
    terms += [(0.1, {f"q{i}": 1, f"q{j}": 1}) for j in range(1, 65) for i in range(1, j)]
    return {"modes": {name: (own, levels) for name, own in frequencies.items()}, "terms": terms, "count": 3}


def force_field(order: str) -> dict[str, Any]:
    """`acetonitrile`, likewise, with its modes in that `order` along the chain."""
    tables, terms = example_job("acetonitrile").tables, []
    for sign, number, product in re.findall(
        r"(-?)\s*([\d.]+)((?:\*+\w+)+)", tables["hamiltonian"]["potential"]
    ):
        powers = {name: int(power or 1) for name, power in re.findall(r"(q\d+)(?:\*\*(\d))?", product)}
        terms.append((float(sign + number) * _WAVENUMBER, powers))
    own = {name: tables["particles"][name] for name in order.split()}
    modes = {i: (quantity(p["frequency"], {}, i, "energy"), p["grid"]["count"]) for i, p in own.items()}
    return {"modes": modes, "terms": terms, "count": 13}


def oscillators(repeats: int) -> Iterator[Row]:
    error, goal = _error("oscillators-64"), 1e-4
    ladder = [{"bond": bond, "sweeps": 2, "sites": 1} for bond in (8, 10)]
    theirs = theirs_within(
        "matrix_products.levels", coupled_oscillators(levels=4), ladder, error, goal, repeats
    )
    methods, grid = [f"tree tolerance={own}" for own in (1e-3, 3e-4, 1e-4)], ["particles.q.grid.count=4"]
    own = ours("oscillators-64", methods, error, goal, repeats, grid)
    yield Row(
        "Renormalizer", "`oscillators-64`, 3 levels to 1e-4, with 4 functions for each", theirs, own, goal
    )


def acetonitrile(repeats: int) -> Iterator[Row]:
    """Strongly coupled modes are neighbours on the chain."""
    error, goal = _error("acetonitrile"), 0.05 * _WAVENUMBER
    problem = force_field("q1 q5 q6 q7 q8 q9 q10 q3 q2 q4 q11 q12")
    ladder = [{"bond": bond, "sweeps": sweeps, "sites": 1} for bond, sweeps in ((40, 3), (48, 4))]
    theirs = theirs_within("matrix_products.levels", problem, ladder, error, goal, repeats)
    methods = [f"tree tolerance={own * _WAVENUMBER:.2g}" for own in (0.2, 0.05)]
    own = ours("acetonitrile", methods, error, goal, repeats)
    yield Row("Renormalizer", "`acetonitrile`, 13 levels to 0.05 cm⁻¹", theirs, own, goal)


def hydrogen(repeats: int) -> Iterator[Row]:
    """Both on the example's grid. Their time includes building the operator."""
    x, error = np.linspace(-17, 17, 69), _error("h6-chain")
    nuclei = -(1 / np.hypot(x - 3.6 * (np.arange(6)[:, None] - 2.5), 1)).sum(axis=0)
    alone = Tables([x], [1.0], [nuclei], {})
    problem = {"one_body": alone.hamiltonian(0), "repulsion": 1 / np.hypot(x - x[:, None], 1), "electrons": 6}
    for goal, settings, tolerances in _HYDROGEN:
        ladder = [{"bond": bond, "sweeps": sweeps, "cutoff": cutoff} for bond, sweeps, cutoff in settings]
        theirs = theirs_within("grid_dmrg.ground", problem, ladder, error, goal, repeats)
        own = ours("h6-chain", [f"tree tolerance={own}" for own in tolerances], error, goal, repeats)
        yield Row("block2", f"`h6-chain` to {small(goal)}", theirs, own, goal)
