"""The harmonic spectrum S(ω) = Σ_axes |∫ w(t) a(t) exp(iωt) dt|², with the window w = sin²(πt/T).

The dipole's acceleration comes from Ehrenfest's theorem, a = −Σᵢ (qᵢ/mᵢ) ⟨∂V/∂xᵢ⟩, which hardly feels what
an absorber removes. Where the force is no smooth function, the dipole is integrated by parts instead.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from gpuicwf.analysis.driven import DrivenOperator
from gpuicwf.analysis.measurement import ArrayLayout, Coordinate
from gpuicwf.analysis.observables import fourier
from gpuicwf.analysis.signals import Signal, Timetable, highest_kinetic_energy
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.formula.units import PURE
from gpuicwf.states.interface import States
from gpuicwf.system.gradients import derivative
from gpuicwf.system.grids.fourier import BoxAxis
from gpuicwf.system.grids.gauss import RadialAxis
from gpuicwf.system.offsets import some_entries
from gpuicwf.system.system import System

COMPONENT = "component"
# Points of the spectrum within the width of a line, and the fewest and the most in all for one order.
_PER_LINE, _PER_ORDER = 2, (20, 400)
# A step is a wall from this share of the grid's highest kinetic energy on.
_WALL = 0.1
_ROUNDING = 1e-6


def vector_layout(system: System) -> ArrayLayout:
    """For a field or an acceleration, in atomic units."""
    count = max(len(particle.grid.axes) for particle in system.few.particles.values())
    return ArrayLayout(None, {COMPONENT: count} if count > 1 else {})


class Harmonics(Signal):
    """Up to the `highest` order of the carrier's `frequency`, for a run that lasts `until`."""

    def __init__(self, system: System, frequency: float, highest: float, until: float) -> None:
        super().__init__()
        self._system, self._frequency = system, frequency
        self._charged = {name: own for name, own in system.few.particles.items() if own.charge}
        if not self._charged:
            raise InputError("harmonics needs a dipole, and no particle has a charge. Give one a charge.")
        vector = vector_layout(system)
        for axis in range(vector.size):
            system.check_dipole(axis, "dipole of the harmonics")
        per_order = int(np.clip(10 * math.ceil(_PER_LINE * frequency * until / math.tau / 10), *_PER_ORDER))
        self._orders = np.arange(math.floor(highest * per_order) + 1) / per_order
        self._fastest = highest_kinetic_energy(system, self._charged)
        self.band = max(3 * highest * frequency, self._fastest / 2 + highest * frequency)
        self.spectra["harmonics"] = ArrayLayout(None, {"order": Coordinate(self._orders, PURE)})
        potential = DrivenOperator.potential(system)
        self._obstacle = self._obstacle_to_forces(potential)
        if self._obstacle:
            self._operators = [DrivenOperator(dipole, [], None) for dipole in system.dipoles()]
        else:
            self.layouts["acceleration"] = vector
            grids = {name: own.grid for name, own in self._charged.items()}
            self._operators = [
                potential.mapped(partial(derivative, grids=grids, k=k, steps=self._steps(k)))
                for k in range(vector.size)
            ]

    def prepare(self, context: Context, timetable: Timetable) -> None:
        super().prepare(context, timetable)
        self._strengths = self._operators[0].strengths(timetable.drive_times)

    def sample(self, states: States, start: States, at: slice) -> dict[str, Array]:
        means = [operator.mean(states, self._strengths[at]) for operator in self._operators]
        return {"emitter": states.backend.xp.stack(means, axis=1)}

    def finish(self, context: Context, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        table, values, found = self.timetable, samples["emitter"], {}
        omegas, beat = self._orders * self._frequency, math.tau / table.until
        if not self._obstacle:
            found["acceleration"] = values[table.reported]
        else:
            values = values - values[0]
            if any(particle.absorber for particle in self._system.few.particles.values()):
                context.warn(
                    f"Because of {self._obstacle}, harmonics comes from the dipole and not from the force, "
                    "so charge that is absorbed adds a background. Smooth the potential, or widen the grid."
                )
        self.check_sampling(context, "harmonics", values)
        amplitudes = np.zeros((len(omegas), values.shape[1]), complex)
        # The window is three exponentials, so that its second derivative comes with no further work.
        for share, shifted in ((0.5, omegas), (-0.25, omegas + beat), (-0.25, omegas - beat)):
            factor = -share * shifted[:, None] ** 2 if self._obstacle else share
            amplitudes += factor * fourier(table.times, values * table.weights[:, None], shifted)
        return found | {"harmonics": (np.abs(amplitudes) ** 2).sum(axis=1)}

    @property
    def noise(self) -> float:
        """A share of the dipole of a zero-point motion, or of its acceleration."""
        scale = self._system.energy_scale
        size = max(abs(own.charge) / math.sqrt(own.mass * scale) for own in self._charged.values())
        return _ROUNDING * size * (1.0 if self._obstacle else scale**2)

    def _steps(self, k: int) -> dict[str, float]:
        return {name: -own.charge / own.mass for name, own in self._charged.items() if k < len(own.grid.axes)}

    def _obstacle_to_forces(self, potential: DrivenOperator) -> str:
        system, charged = self._system, self._charged
        terms = [term for part in potential.parts for term in part.products]
        if any(i in charged and not f.is_diagonal for term in terms for i, f in term.factors.items()):
            return "an operator on a charge"
        if any(system.vector_potential_on(name) for name in charged):
            return "the vector potential"
        for own in charged.values():
            if any(
                isinstance(a, RadialAxis) or (isinstance(a, BoxAxis) and not own.absorber)
                for a in own.grid.axes
            ):
                return "the wall at the end of a grid"
        if system.touching() & charged.keys():
            return "a contact"
        rough = (term for own in system.terms_in_time() for term in own if term.may_be_rough)
        if any(term.particles & charged.keys() for term in rough):
            steady = system.few.potential
            tables = [steady.one_body[name] for name in charged.keys() & steady.one_body.keys()]
            tables += [some_entries(own) for names, own in steady.pairs.items() if charged.keys() & {*names}]
            tables += [f.values for term in steady.products for i, f in term.factors.items() if i in charged]
            if any(np.abs(np.diff(table)).max() > _WALL * self._fastest for table in tables):
                return "a high step"
        return ""
