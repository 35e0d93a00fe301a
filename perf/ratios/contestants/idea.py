"""iDEA's exact solver for a soft-Coulomb atom."""

import iDEA  # type: ignore[import-not-found]
import numpy as np

from perf.ratios.timing import Values


def atom(electrons: str, reach: float, points: int, level: int) -> Values:
    """`level` is how many states of any symmetry it finds."""
    x = np.linspace(-reach, reach, points)
    repulsion = 1 / np.sqrt(np.subtract.outer(x, x) ** 2 + 1)
    system = iDEA.system.System(x, -len(electrons) / np.sqrt(x**2 + 1), repulsion, electrons)
    return {"energy": [iDEA.methods.interacting.solve(system, level=level).energy]}
