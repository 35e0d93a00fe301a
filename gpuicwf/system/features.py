"""What a system has that some method cannot do. Each method says which of these it supports."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

from gpuicwf.formula.text import quoted
from gpuicwf.system.assembly import Assembler
from gpuicwf.system.contacts import contacts_of
from gpuicwf.system.particle import Particle
from gpuicwf.system.terms import Term

Feature = Literal["absorber", "vector potential", "levels", "matrix term"]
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
    found: dict[Feature, Any] = {
        "absorber": (names := having(lambda p: p.absorber)) and f"the absorber of {names}",
        "vector potential": is_magnetic and "a vector potential",
        "levels": (names := having(lambda p: p.grid.is_discrete)) and f"the levels of {names}",
        "matrix term": f"the operator in {quoted(matrices[0].text)}"
        if matrices
        else fluxes and "a flux through a ring",
    }
    return {feature: text for feature, text in found.items() if text}
