"""The methods' settings that are energies: a user's own in hartree, and defaults that follow the system."""

from typing import Any

from gpuicwf import checks
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import quantity
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.system.system import System


class Relative(float):
    """A default: so many times the system's energy scale, where a plain number is so many hartree."""


# Checkpoints and ensemble folders know a setting by its type's name, and the stored ones have floats.
Relative.__name__ = "float"


DEFAULT_TOLERANCE = Relative(1e-5)
# The default tolerance of results in time.
RELATIVE = 1e-3
# Rounding hides an energy's changes below this share of the potential's constant.
_CONSTANT_ROUNDING = 1e-16


def reachable(context: Context, tolerance: float, floor: float, constant: float) -> float:
    """The tolerance, raised with a warning to rounding's `floor`. A large `constant` also warns."""
    if tolerance < (least := max(floor, _CONSTANT_ROUNDING * abs(constant))):
        cause = "Raise the tolerance." if least == floor else "Take the large constant out of the potential."
        context.facts["missed_tolerance"] = True
        context.warn(
            f"The tolerance of {tolerance:.3g} is beyond rounding, which for this system is about "
            f"{least:.1g} hartree. {cause}"
        )
    context.record(energy_tolerance=max(tolerance, floor))
    return max(tolerance, floor)


def read_energy(given: Any, what: str) -> float:
    """A positive energy, from a number or from text such as "1 Hz"."""
    if isinstance(given, Relative):
        return given
    return checks.positive(quantity(given, {}, what, "energy"), what)


def has_unit(given: Any) -> bool:
    """Whether a valid energy was given with one."""
    try:
        quantity(given, {}, "tolerance")
    except InputError:
        return True
    return False


def in_hartree(setting: Any, system: System) -> float:
    return setting * system.energy_scale if isinstance(setting, Relative) else float(setting)


def pair_threshold(method: Any, system: System) -> float | None:
    """The least singular value that `method` keeps of a pair's table, in hartree. None uses it whole."""
    return method._threshold(system) if hasattr(method, "_threshold") else None


def checked_threshold(context: Context, system: System, threshold: float) -> float:
    """The pairs' `threshold`, in hartree, which goes on record."""
    scale = system.energy_scale
    context.record(energy_scale=scale, pair_threshold=threshold)
    if threshold > 2 * scale and system.potential.pairs:
        context.warn(
            f"The threshold of {threshold:.2g} hartree exceeds the system's own energies, about {scale:.1g}, "
            "so it may drop much of the interaction. Lower it, or leave it out."
        )
    return threshold


def tables(context: Context, system: System, threshold: float) -> Hamiltonian:
    """The Hamiltonian with its pairs factorised to `threshold`."""
    checked_threshold(context, system, threshold)
    with context.stage("tables"):
        return Hamiltonian(context.backend, system, threshold, centre=not context.keeps_offsets)


def paper_step(scale: float, energy: float) -> float:
    """The default Runge-Kutta step for a state that moves with this `energy`: for H₂, the paper's 0.01."""
    return 0.01 / max(3.5 * scale, energy)
