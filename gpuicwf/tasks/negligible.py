"""How large an error must be to deserve a warning, in an array whose signal may be zero by symmetry."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuicwf.analysis.observables import SPEED_OF_LIGHT
from gpuicwf.errors import InputError
from gpuicwf.results.units import Quantity
from gpuicwf.system.offsets import some_entries
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

_SHARE = 1e-3
# A state covers a small part of its grid, so of an observable's range it sees about this share.
_COVERED = 0.02


def negligible(system: System, observe: Mapping[str, Any], name: str, array: Quantity, scale: float) -> float:
    """An error in the result's array `name` that is too small to mention. `scale` is the energy scale."""
    largest = float(np.abs(array.values).max())
    if name in observe:
        try:
            return _SHARE * _COVERED * _range(system.operator(observe[name], f"the observable {name}"))
        except InputError:  # it has a pole, which a clamped particle avoided
            return _SHARE * largest
    if name == "energy":
        return _SHARE * scale
    if name == "absorption":
        # By the sum rule, this is the cross-section of a line as wide as the scale.
        strength = max(particle.charge**2 / particle.mass for particle in system.particles.values())
        return _SHARE * 2 * math.pi**2 / SPEED_OF_LIGHT * strength / scale
    return _SHARE * (largest if any(array.dimension or ()) else 1.0)


def _range(operator: Operator) -> float:
    """The widest range of any one term over the grids."""
    tables = (*operator.one_body.values(), *{id(table): table for table in operator.pairs.values()}.values())
    ranges = [float(np.ptp(some_entries(table))) for table in tables]
    ranges += [math.prod(float(abs(f.values).max()) for f in t.factors.values()) for t in operator.products]
    return max(ranges, default=math.inf)
