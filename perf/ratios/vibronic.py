"""Against Renormalizer on the two models of pyrazine. Both sides read the example's Hamiltonian."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.formula.quantities import quantity
from perf.ratios.cache import cached
from perf.ratios.contestants import ours as our_side
from perf.ratios.peers import theirs_within
from perf.ratios.rows import Row, ours
from perf.ratios.timing import Values

# Each block of the potential by its factor, as parts of the levels' identity, σ_z and σ_x.
_BLOCKS = {"": {"I": 1.0}, "s == 0": {"I": 0.5, "sigma_z": 0.5}, "s == 1": {"I": 0.5, "sigma_z": -0.5}}
_MIXING = {"sigma_x": 1.0}


class _Contest(NamedTuple):
    """The error to reach, the method of the reference, our tolerances, and their order of sites and bonds."""

    goal: float
    reference: str
    tolerances: tuple[float, ...]
    order: str
    bonds: tuple[int, ...]


_CONTESTS = {
    "pyrazine-4": _Contest(
        5e-3,
        '{kind="exact", estimate=false}',
        (0.05, 0.02, 0.01),
        "q9a q1 q6a q10a s",
        (14, 15, 16, 20),
    ),
    "pyrazine-24": _Contest(
        0.02,
        '{kind="tree", tolerance=5e-3, estimate=false}',
        (0.2, 0.1, 0.05),
        "q2 q8a q9a q1 q6a q10a s q18b q14 q19b q20b q16b q11 "
        "q4 q5 q6b q3 q8b q7b q16a q17a q12 q18a q19a q13",
        (20, 22, 24, 32),
    ),
}


def model_of(example: str) -> dict[str, Any]:
    """As `matrix_products.vibronic` takes it."""
    tables, terms = our_side.example_job(example).tables, []
    electronvolt = quantity("1 eV", {}, "a unit", "energy")
    for block in tables["hamiltonian"]["potential"].split("1 eV * ")[1:]:
        factor, _, polynomial = block.rpartition("(")
        parts = _BLOCKS.get(factor.strip("()* "), _MIXING)
        for sign, number, product in re.findall(r"([+-]?)\s*(\d+\.\d+(?:e-?\d+)?)((?:\*+\w+)*)", polynomial):
            names = re.findall(r"q\w+", product) * (2 if "**" in product else 1)
            terms += [
                (float(sign + number) * electronvolt * share, own, names) for own, share in parts.items()
            ]
    modes = {
        name: (quantity(own["frequency"], {}, name, "energy"), own["grid"]["count"])
        for name, own in tables["particles"].items()
        if name != "s"
    }
    until, every = (quantity(tables["task"][key], {}, key, "time") for key in ("until", "every"))
    return {"modes": modes, "terms": terms, "every": every, "steps": round(until / every)}


def _row(example: str, repeats: int) -> Row:
    contest, model = _CONTESTS[example], model_of(example)
    truth = cached(
        example, (model, contest.reference), lambda: our_side.run(example, [f"method={contest.reference}"])
    )

    def error(values: Values) -> float:
        return max(np.abs(values[name] - truth[name]).max() for name in ("upper", "autocorrelation"))

    problem, ladder = model | {"order": contest.order.split()}, [{"bond": bond} for bond in contest.bonds]
    theirs = theirs_within("matrix_products.vibronic", problem, ladder, error, contest.goal, repeats)
    tree = ours(
        example, [f"tree tolerance={own}" for own in contest.tolerances], error, contest.goal, repeats
    )
    return Row("Renormalizer", f"`{example}` to {contest.goal:g}", theirs, tree, contest.goal)


def four_modes(repeats: int) -> Iterator[Row]:
    yield _row("pyrazine-4", repeats)


def all_modes(repeats: int) -> Iterator[Row]:
    yield _row("pyrazine-24", repeats)
