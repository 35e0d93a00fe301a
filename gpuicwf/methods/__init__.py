"""The methods: small frozen objects that choose and configure a solver."""

from typing import Any

from gpuicwf.errors import InputError, shown
from gpuicwf.methods.auto.method import Auto
from gpuicwf.methods.exact.method import Exact
from gpuicwf.methods.interface import Method
from gpuicwf.methods.mean_field.cis import CIS
from gpuicwf.methods.mean_field.ehrenfest import Ehrenfest
from gpuicwf.methods.mean_field.hartree_fock import HartreeFock
from gpuicwf.methods.moving.dynamic import Dynamic, Hermitian
from gpuicwf.methods.moving.relaxed import Relaxed
from gpuicwf.methods.static.method import Static
from gpuicwf.system.system import System

_ALL = (Auto, Static, Dynamic, Relaxed, Hermitian, Exact, HartreeFock, CIS, Ehrenfest)
METHODS: dict[str, type[Method]] = {method.kind: method for method in _ALL}
# What earlier releases ran where no method was given: the second for `evolve` away from the ground state.
FORMER_DEFAULTS = (Static(), Relaxed(tolerance=1e-3))


def checked_method(method: Any, verb: str, system: System) -> Method:
    """`method`, or Auto() for None, if it can do the verb on the system. An error names those that can."""
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        examples = ", ".join(f"{known.__name__}()" for known in METHODS.values())
        raise InputError(f"method must be one of {examples}, not {shown(method)}.")
    if (refusal := method.refusal(verb, system)) is None:
        return method
    if method.chooses and Auto().refusal(verb, system) is None:
        raise InputError(refusal)
    able = [kind for kind, known in METHODS.items() if not (known.chooses or known().refusal(verb, system))]
    advice = f"These can: {', '.join(able)}." if able else "No method can. Simplify the system."
    raise InputError(f"{refusal} {advice}")
