"""Discrete levels, such as electronic states or a spin."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.formula.units import PURE, Dimension
from gpuicwf.system.grids.axis import Axis


@dataclass(frozen=True)
class LevelsAxis(Axis):
    """The states 0, 1, … below `count`. The coordinate is their number, and there is no kinetic energy."""

    kind: ClassVar[str] = "levels"
    discrete: ClassVar[bool] = True
    cartesian: ClassVar[bool] = False
    count: int

    def __post_init__(self) -> None:
        vars(self).update(first=0.0, last=self.count - 1.0)

    @property
    def points(self) -> np.ndarray:
        return np.arange(float(self.count))

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.count)

    @property
    def dimension(self) -> Dimension:
        return PURE

    def kinetic(self, mass: float) -> np.ndarray:
        return np.zeros((self.count, self.count))

    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        return (positions[:, None] == xp.arange(self.count)) * float(not derivative)
