"""The methods: small frozen objects that choose and configure a solver."""

from typing import Any

from gpuicwf.errors import InputError
from gpuicwf.methods.exact.method import Exact
from gpuicwf.methods.interface import Method
from gpuicwf.methods.mean_field.cis import CIS
from gpuicwf.methods.mean_field.ehrenfest import Ehrenfest
from gpuicwf.methods.mean_field.hartree_fock import HartreeFock
from gpuicwf.methods.moving.dynamic import Dynamic, Hermitian
from gpuicwf.methods.moving.relaxed import Relaxed
from gpuicwf.methods.static.method import Static
from gpuicwf.system.system import System

_ALL = (Static, Dynamic, Relaxed, Hermitian, Exact, HartreeFock, CIS, Ehrenfest)
METHODS: dict[str, type[Method]] = {method.kind: method for method in _ALL}


def usual_method(system: Any, initial: Any = "ground") -> Method:
    """The default for `evolve`: a static basis near the ground state, and a moving one otherwise."""
    stays = isinstance(initial, str) and not (isinstance(system, System) and system.absorbers)
    return Static() if stays else Relaxed(tolerance=1e-3)


def checked_method(method: Any, verb: str, system: System) -> Method:
    """`method`, if it supports the verb and the system. Otherwise an error names the methods that do."""
    if not isinstance(method, Method):
        examples = ", ".join(f"{known.__name__}()" for known in METHODS.values())
        raise InputError(f"method must be one of {examples}, not {method!r}.")
    features = system.features(verb)
    lacking = [text for feature, text in features.items() if feature not in method.supports(verb)]
    if verb in method.verbs and not lacking:
        return method
    candidates = [known() for known in METHODS.values() if verb in known.verbs]
    able = [other.kind for other in candidates if set(features) <= set(other.supports(verb))]
    reason = f" with {' and '.join(lacking)}" if verb in method.verbs else ""
    advice = f"These can: {', '.join(able)}." if able else "No method can. Simplify the system."
    raise InputError(f"The method {method.kind!r} cannot do {verb}{reason}. {advice}")
