"""The task keys that measure each state, in `eigenstates` and `evolve`, and their arrays in an outcome."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.densities import Densities, MomentumDensities
from gpuicwf.analysis.density_matrix import DensityMatrices, Entropies, NaturalOccupations, NaturalOrbitals
from gpuicwf.analysis.measurement import ArrayLayout, Coordinate, Measurement
from gpuicwf.backend import Array
from gpuicwf.errors import InputError
from gpuicwf.methods.interface import Method
from gpuicwf.results.dataset import WEIGHTS
from gpuicwf.results.outcome import Outcome
from gpuicwf.states.interface import States
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments

_USUAL_ORBITALS = 4


def _orbitals(system: System, given: Any) -> Measurement:
    table = arguments.table(given, "orbitals", "of", {"count": _USUAL_ORBITALS})
    count = arguments.whole(system, table["count"], "The count of orbitals")
    if count > max(_USUAL_ORBITALS, most := max(own.grid.size for own in system.particles.values())):
        raise InputError(f"The count of orbitals is {count}, and no grid holds more than {most}. Lower it.")
    return NaturalOrbitals(system, table["of"], count)


MEASUREMENTS: dict[str, Callable[[System, Any], Measurement]] = {
    "occupations": NaturalOccupations,
    "entropies": Entropies,
    "densities": Densities,
    "momenta": MomentumDensities,
    "density_matrices": DensityMatrices,
    "orbitals": _orbitals,
}


class Measurements:
    """Those that a verb's keywords `given` ask for. `listed` has them as the record does."""

    def __init__(self, system: System, given: Mapping[str, Any], method: Method) -> None:
        asked = {key: given[key] for key in MEASUREMENTS if key in given}
        asked = {key: own for key, own in asked.items() if not checks.is_list(own) or len(own)}
        self._each = {key: MEASUREMENTS[key](system, own) for key, own in asked.items()}
        for key, own in self._each.items():
            require_wavefunction(method, key, own.needs_wavefunction)
        self.listed = {key: own.listed for key, own in self._each.items()}
        self.layouts = joined_layouts(own.layouts for own in self._each.values())
        self.shows = {label: names for own in self._each.values() for label, names in own.shows.items()}

    def measure(self, states: States) -> dict[str, Array]:
        return {name: values for own in self._each.values() for name, values in own.measure(states).items()}


def require_wavefunction(method: Method, key: str, is_needed: bool = True) -> None:
    if is_needed and not method.has_wavefunction:
        raise InputError(f"The method {method.kind!r} has no wavefunction, which {key} needs. Use another.")


def joined_layouts(parts: Iterable[Mapping[str, ArrayLayout]]) -> dict[str, ArrayLayout]:
    joined: dict[str, ArrayLayout] = {}
    for part in parts:
        if twice := joined.keys() & part.keys():
            raise InputError(f"Two arrays would both be named {min(twice)}. Rename a particle.")
        joined |= part
    return joined


def names_in_use(layouts: Mapping[str, ArrayLayout]) -> list[str]:
    """The arrays and axes that no observable may be named after. A particle's own axis would give way."""
    axes = (entry for layout in layouts.values() for entry in layout.axes.items())
    return [*layouts, *(name for name, own in axes if isinstance(own, int) or not own.is_of_particle)]


def add_array(
    outcome: Outcome,
    name: str,
    values: np.ndarray,
    layout: ArrayLayout,
    leading: tuple[str, ...],
    taken: Collection[str],
) -> None:
    """With the coordinates of its axes. A particle's is NAME_grid if its name is `taken`."""
    axes = []
    for axis, own in layout.axes.items():
        if isinstance(own, Coordinate):
            axis += "_grid" * (own.is_of_particle and axis in taken)
            outcome.add(axis, own.points, own.dimension, axis)
            if own.weights is not None:
                outcome.add(axis + WEIGHTS, own.weights, own.dimension, axis)
                outcome.unshared.append(axis + WEIGHTS)
        axes.append(axis)
    shaped = values.reshape(values.shape[: len(leading)] + layout.shape)
    outcome.add(name, shaped, layout.dimension, *leading, *axes)
