"""Hard cores in pair potentials, which products fit so slowly that growth looks converged when it is not."""

from collections.abc import Iterator

import numpy as np

from gpuicwf.context import Context
from gpuicwf.system.offsets import some_entries
from gpuicwf.system.system import System

# The factor by which the diagonal of H may rise from one point to the next. Beyond it estimates fall short.
_STEEPEST = 5


def hard_cores(system: System) -> Iterator[str]:
    """The pairs that have one, in words."""
    for names, table in {id(t): (names, t) for names, t in system.potential.pairs.items()}.values():
        pair = [system.particles[name] for name in names]
        if any(particle.grid.is_discrete for particle in pair):
            continue
        # The diagonal of a sinc grid's kinetic energy.
        kinetic = sum(np.pi**2 / (6 * p.mass * axis.spacing**2) for p in pair for axis in p.grid.axes)
        if np.ptp(rows := some_entries(table)) < (_STEEPEST - 1) * kinetic:
            continue
        heights = np.log(rows - rows.min() + kinetic).reshape(-1, *pair[1].grid.shape)
        if any(np.abs(np.diff(heights, axis=k)).max() > np.log(_STEEPEST) for k in range(1, heights.ndim)):
            yield " and ".join(names)


def warn_of_hard_cores(context: Context, system: System) -> None:
    for pair in hard_cores(system):
        context.warn(
            f"The potential between {pair} has a hard wall, which a sum of products fits "
            "very slowly. If the state touches it, energies may be too high by far more than the "
            'estimate. Soften the wall, or use the method "exact".'
        )
