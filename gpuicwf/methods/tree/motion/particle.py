"""One particle's leaf in time. Where it is stiff, the modes of its mean field are taken exactly."""

from collections.abc import Callable

import numpy as np

from gpuicwf.backend import Array, tensors
from gpuicwf.linalg.exponentials import krogstad
from gpuicwf.methods.tree.motion.flows import Apply, Modes, Pace, Stiffness
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian, SeparablePart
from gpuicwf.states.tree.junction import facing
from gpuicwf.states.tree.leaves import OnPoints

# Lanczos applications that cost as much as one of the remainder.
_REMAINDER = 1.3


class ParticleFlow:
    """`own` is the particle's own Hamiltonian, and `damping` its absorber's Γ [point] or None."""

    def __init__(self, channels: OnPoints, own: GridHamiltonian, damping: Array) -> None:
        self.channels, self.damping, self._backend = channels, damping, channels.backend
        self._own = own
        self._modes = Modes(lambda means: own.plus(means[2:] @ channels.tables[2:]))

    def forward(
        self,
        far: Array,
        centre: Array,
        stiffness: Stiffness,
        follow: Callable[..., Array],
        pace: Pace,
        vectors: int,
    ) -> tuple[Array, Stiffness]:
        """`follow` takes a time, a Hamiltonian and a tensor, and last needed so many `vectors`.

        The absorber is left out, and the norm is not kept.
        """
        outer, centre = facing(self._backend, far), self._backend.xp.ascontiguousarray(centre)
        if vectors > _REMAINDER * (1 + 4 * 2 ** (stiffness.halvings * stiffness.is_fresh)):
            centre, stiffness = self._in_modes(outer, centre, stiffness, pace)
        else:
            apply = self.channels.in_field_of(outer.astype(centre.dtype, copy=False))
            centre = follow(pace.time, lambda rows: apply(rows).astype(rows.dtype, copy=False), centre)
        return centre, stiffness._replace(age=stiffness.age + 1)

    def _in_modes(
        self, outer: Array, centre: Array, stiffness: Stiffness, pace: Pace
    ) -> tuple[Array, Stiffness]:
        """Up to a factor. Energies are in units of one over the tour's time."""
        xp, count, real = self._backend.xp, len(centre), centre.real.dtype
        centre = centre / (xp.linalg.norm(centre) + 1e-30)
        if not stiffness.is_fresh:
            means = (outer * (centre.conj() @ centre.T)[:, None]).sum(axis=(0, 2)).real
            stiffness = Stiffness(means, 0, stiffness.halvings)
        near = self.channels.tables_in(real) @ (abs(centre) ** 2).sum(axis=0)
        levels, turn = self._backend.linalg.eigh(outer[:, 0] + near[2:] @ outer[:, 2:])
        turned = ((turn.conj().T @ outer.reshape(count, -1)).reshape(-1, count) @ turn).reshape(outer.shape)
        part = self._modes.of(stiffness.strengths)
        part = part._replace(modes=[(own, _like(vectors, real)) for own, vectors in part.modes])
        rest = self._rest(part, turned.astype(centre.dtype), levels, pace.time)
        start = part.to_modes(turn.conj().T.astype(centre.dtype) @ centre).astype(centre.dtype, copy=False)
        image, frequencies = rest(start), pace.time * (part.energies + levels[:, None])
        separable, other = xp.vdot(start, frequencies * start).real, xp.vdot(start, image).real
        found, halvings = krogstad(
            self._backend,
            (frequencies - separable).astype(real),
            lambda modes: -1j * (rest(modes) - other * modes),
            start,
            1.0,
            lambda error: xp.linalg.norm(error) / pace.accuracy,
            stiffness.halvings,
            -1j * (image - other * start),
        )
        return xp.exp(-1j * (separable + other)) * turn @ part.from_modes(found), stiffness._replace(
            halvings=halvings
        )

    def _rest(self, part: SeparablePart, outer: Array, levels: Array, time: float) -> Apply:
        """`time` times what H has beyond the modes' energies and the far side's `levels`."""
        xp, own, count = self._backend.xp, self._own, len(outer)
        if (
            own.matrices
            or own.phases
            or self.channels.matrices > 1
            or not self.channels.fits_by_points(count)
        ):
            apply, taken = self.channels.in_field_of(outer), part.energies + levels[:, None]
            return lambda y: (time * (part.to_modes(apply(part.from_modes(y))) - taken * y)).astype(y.dtype)
        potentials = self.channels.by_points(time * outer)
        left = own.potential - tensors.outer(xp.add, part.potentials)
        diagonals = potentials.reshape(len(left), -1)[:, :: count + 1]
        diagonals += (time * (left[:, None] - levels)).astype(outer.real.dtype)
        return lambda y: part.to_modes((potentials @ part.from_modes(y).T[:, :, None])[:, :, 0].T)


def _like(array: Array, real: np.dtype) -> Array:
    return array.astype(np.result_type(real, np.complex64) if array.dtype.kind == "c" else real, copy=False)
