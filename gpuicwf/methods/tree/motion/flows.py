"""The Hamiltonian of one node or bond, with the rest of the tree held. `far` has its legs' environments."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian, SeparablePart
from gpuicwf.states.tree.junction import Junction, facing
from gpuicwf.states.tree.occupations import Entries, Gather
from gpuicwf.states.tree.pairwise import Pairwise

Apply = Callable[[Array], Array]
# Follows a tensor under a Hamiltonian, for the time of the tour.
Follow = Callable[[Apply, Array], Array]
# A mean field, whose modes take the stiffness out of a leaf's flow, serves for so many tours.
_TOURS_PER_FIELD = 24
_ROUNDING = 1e-13


class Pace(NamedTuple):
    """A tour's `time`, the `accuracy` of each flow in it, and the least `weight` of a slice that matters."""

    time: float
    accuracy: float
    weight: float


class Stiffness(NamedTuple):
    """The `strengths` of a leaf's mean field and their `age`, and the `halvings` of its last steps."""

    strengths: Array = None
    age: int = _TOURS_PER_FIELD
    halvings: int = 0

    @property
    def is_fresh(self) -> bool:
        return self.age < _TOURS_PER_FIELD


class Modes:
    """Those of the mean field for some strengths, with their true energies. The last few are kept.

    Their `potentials` hold the shift to those energies.
    """

    def __init__(self, field_of: Callable[[Array], GridHamiltonian]) -> None:
        self._field_of, self._known = field_of, list[tuple[Array, SeparablePart]]()

    def of(self, strengths: Array) -> SeparablePart:
        if part := next((part for own, part in self._known if own is strengths), None):
            return part
        field = self._field_of(strengths)
        part, xp = field.separable_part(exact_modes=True), field.backend.xp
        # Each axis has counted the mean of what is not separable.
        lowest = part.from_modes(1.0 * (xp.arange(field.size) == part.energies.argmin())[None])
        shift = xp.vdot(lowest, field.apply(lowest)).real - part.energies.min()
        self._known = [
            *self._known[-2:],
            (
                strengths,
                part._replace(
                    energies=part.energies + shift,
                    potentials=[part.potentials[0] + shift, *part.potentials[1:]],
                ),
            ),
        ]
        return self._known[-1][1]


def with_norm_of(backend: Backend, before: Array, moved: Array) -> Array:
    """In full precision. What a flow's rounding does to the norm must not add up."""
    xp, moved = backend.xp, moved.astype(complex, copy=False)
    return moved * (xp.vdot(before, before).real / (xp.vdot(moved, moved).real + 1e-300)) ** 0.5


def across_bond(backend: Backend, near: Array, far: Array) -> Apply:
    """On [far slice, near slice]."""
    first, closing = facing(backend, far).reshape(-1, len(far)), near.reshape(len(near), -1).T
    return lambda matrix: (first @ matrix).reshape(len(far), -1) @ closing


class RootBond:
    """The root only passes each child's channels to the other, mixed by its `core` and the drives."""

    def __init__(self, backend: Backend, core: np.ndarray) -> None:
        self._backend, self._passes = backend, {}
        for leg in (1, 2):
            # As [drives' channel, channel that leaves, sibling's channel].
            turned = core.swapaxes(1, leg)
            turned = np.concatenate([turned[:, 1::-1], turned[:, 2:]], axis=1)
            for channel in np.flatnonzero(turned.any(axis=(1, 2))).tolist():
                # Both sides' channels are singular vectors of one matrix, so most entries are rounding.
                couplings = turned[channel, 2:, 2:]
                couplings *= abs(couplings) > _ROUNDING * abs(couplings).max(initial=0)
                rows, columns = np.nonzero(turned[channel])
                entries = Entries(rows, columns, turned[channel, rows, columns])
                self._passes[leg, channel] = Gather(backend, entries, turned.shape[1])

    def environment(self, leg: int, far: Sequence[Array]) -> Array:
        """Among the sibling's slices."""
        sibling = self._backend.xp.ascontiguousarray(far[3 - leg].swapaxes(0, 1))
        parts = (far[0][0, k, 0] * own(sibling) for (to, k), own in self._passes.items() if to == leg)
        return sum(parts, 0 * sibling[0]).swapaxes(0, 1)


class JunctionFlow:
    def __init__(self, backend: Backend, core: np.ndarray) -> None:
        self._backend = backend
        self.junction, self._pairwise = Junction(backend, core), Pairwise(backend, core)

    def environment(self, leg: int, far: Sequence[Array], rows: Array) -> Array:
        if self._pairwise.is_quicker([len(rows if k == leg else own) for k, own in enumerate(far)]):
            return self._pairwise.environment(leg, far, rows)
        return self.junction.towards(leg, far).environment(rows.astype(complex, copy=False))

    def forward(self, far: Sequence[Array], centre: Array, follow: Follow) -> Array:
        xp = self._backend.xp
        if self._pairwise.is_quicker(centre.shape):
            return follow(self._pairwise.hamiltonian(far, centre.dtype), xp.ascontiguousarray(centre))
        last = max(range(3), key=lambda leg: len(far[leg]))
        legs, outer = self.junction.towards(last, far), facing(self._backend, far[last])
        turned = xp.ascontiguousarray(centre.transpose(legs.order), dtype=complex)[None]
        closing = outer.reshape(len(outer), -1).T

        def apply(tensor: Array) -> Array:
            return (legs.on(tensor).reshape(-1, len(closing)) @ closing).reshape(tensor.shape)

        return follow(apply, turned)[0].transpose([legs.order.index(leg) for leg in range(3)])
