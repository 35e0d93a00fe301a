"""The check that a potential joins up at the seam of a ring."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula.text import quoted
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.lines import off_grid
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term

_SAMPLES = 256
# The share of its range by which a function may miss itself at the seam, as a Gaussian's tails do.
_MISMATCH = 1e-3
# In spacings: the step from which the slopes at the seam are read.
_STEP = 1e-4


def check_rings(tabulator: Tabulator, terms: Sequence[Term]) -> None:
    """Refuse a function that neither repeats beyond a ring's ends, nor meets itself there with one slope."""
    axes = tabulator.axes([name for name in tabulator.grids if name not in tabulator.fixed])
    if not any(axis.periodic for axis in axes.values()):
        return
    random = np.random.default_rng(0)
    # Off the points, where a cusp in the distance between two particles would lie right on the seam.
    at = {
        label: axis.positions(random.permutation(_SAMPLES) * axis.count // _SAMPLES + 0.37 * axis.periodic)[
            :, None
        ]
        for label, axis in axes.items()
    }
    unlike: dict[tuple[str, Hashable], list[Term]] = defaultdict(list)
    for term in (term for term in terms if not term.tabulated and not term.has_contact):
        function, own = term.function(), tabulator.with_fixed([term], at)
        for label, axis in tabulator.axes(
            [name for name in function.particles if name in tabulator.grids]
        ).items():
            if label in axes and axis.periodic and not _repeats(function, own, label, axis):
                unlike[label, tuple(node.form({}) for node in term.operators)].append(function)
    for (label, _), group in unlike.items():
        axis, own = axes[label], tabulator.with_fixed(group, at)
        if _mismatch(group, own, label, axis) > _MISMATCH:
            culprit = max(group, key=lambda term: _mismatch([term], own, label, axis))
            raise InputError(
                f"The term {quoted(culprit.text)} in {tabulator.what} is not periodic: it does not join up "
                f"where {label} = {axis.last:g} meets {axis.first:g}. Write it with cos and sin, or with mod "
                "if a step or a kink there is meant. Or use a grid that is no ring."
            )


def _repeats(term: Term, at: Mapping[str, np.ndarray], label: str, axis: Axis) -> bool:
    here, beyond = (
        off_grid([term], {**at, label: at[label] + turn}, False) for turn in (0, axis.last - axis.first)
    )
    return bool(np.abs(here - beyond).max() <= 1e-9 * np.abs(here).max())


def _mismatch(terms: Sequence[Term], at: Mapping[str, np.ndarray], label: str, axis: Axis) -> float:
    """The jump at the seam, and that of the slope over a radian, as a share of the range."""
    step, radian = _STEP * axis.spacing, (axis.last - axis.first) / (2 * np.pi)
    x = np.concatenate(
        [axis.first + step * np.array([1, 2]), axis.last - step * np.array([1, 2]), at[label][:, 0]]
    )
    values = np.nan_to_num(np.broadcast_to(off_grid(terms, {**at, label: x}, False), (_SAMPLES, len(x))))
    after, further, before, earlier = values[:, :4].T
    jumps = np.abs(2 * after - further - 2 * before + earlier)
    kinks = np.abs(further - after - before + earlier) * radian / step
    return float((jumps + kinks / 10).max() / (np.abs(values - values[:, 4:5]).max() + 1e-300))
