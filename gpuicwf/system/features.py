"""What a system has beyond plain potentials on even grids. Each method says which of these it supports."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

from gpuicwf.formula.text import quoted
from gpuicwf.system.assembly import Assembler
from gpuicwf.system.contacts import contacts_of
from gpuicwf.system.particle import Particle
from gpuicwf.system.terms import Term

Feature = Literal["absorber", "vector potential", "levels", "uneven grid", "matrix term", "coupled drive"]
FEATURES: tuple[Feature, ...] = get_args(Feature)


def features_of(
    declared: Mapping[str, Particle], terms: Sequence[Term], assembler: Assembler, is_magnetic: bool
) -> dict[Feature, str]:
    """Each with its description for a message."""

    def having(test: Callable[[Particle], Any]) -> str:
        return ", ".join(name for name, particle in declared.items() if test(particle))

    fluxes = any(not own.phases for own in assembler.magnetic.values())
    matrices = [term for term in terms if term.operators and not term.has_contact]
    matrices += [own.terms[0][0] for own in contacts_of(terms, assembler) if not own.is_diagonal]
    coupled = next((term for term in terms if term.has_time and len(term.particles) > 1), None)
    uneven = having(lambda p: not all(axis.even or axis.discrete for axis in p.grid.axes))
    found: dict[Feature, Any] = {
        "absorber": (names := having(lambda p: p.absorber)) and f"the absorber of {names}",
        "vector potential": is_magnetic and "a vector potential",
        "levels": (names := having(lambda p: p.grid.is_discrete)) and f"the levels of {names}",
        "uneven grid": uneven and f"the uneven grid of {uneven}",
        "matrix term": f"the operator in {quoted(matrices[0].text)}"
        if matrices
        else fluxes and "a flux through a ring",
        "coupled drive": coupled and f"the coupling in time {quoted(coupled.text)}",
    }
    return {feature: text for feature, text in found.items() if text}
