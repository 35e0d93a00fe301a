"""The methods: small frozen objects that choose and configure a solver."""

from typing import Any

from gpuicwf.backend import Backend
from gpuicwf.errors import InputError, shown
from gpuicwf.methods.auto.method import Auto
from gpuicwf.methods.exact.method import Exact
from gpuicwf.methods.interface import IN_TIME, Method, Request
from gpuicwf.methods.limits import check_start, refusal, unsupported
from gpuicwf.methods.mean_field.cis import CIS
from gpuicwf.methods.mean_field.ehrenfest import Ehrenfest
from gpuicwf.methods.mean_field.hartree_fock import HartreeFock
from gpuicwf.methods.moving.dynamic import Dynamic, Hermitian
from gpuicwf.methods.moving.relaxed import Relaxed
from gpuicwf.methods.static.method import Static
from gpuicwf.methods.tree.method import Tree
from gpuicwf.system.system import System

_ALL = (Auto, Static, Tree, Dynamic, Relaxed, Hermitian, Exact, HartreeFock, CIS, Ehrenfest)
METHODS: dict[str, type[Method]] = {method.kind: method for method in _ALL}
# What earlier releases ran where no method was given: the second for `evolve` away from the ground state.
FORMER_DEFAULTS = (Static(), Relaxed(tolerance=1e-3))


def checked_method(method: Any, verb: str, system: System) -> Method:
    """`method`, or Auto() for None, if it can do the verb on the system. An error names those that can."""
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        examples = ", ".join(f"{known.__name__}()" for known in METHODS.values())
        raise InputError(f"method must be one of {examples}, not {shown(method)}.")
    if (reason := refusal(method, verb, system)) is None:
        return method
    if method.chooses and refusal(Auto(), verb, system) is None:
        raise InputError(reason)
    others = [known() for known in METHODS.values() if not (known.chooses or refusal(known(), verb, system))]
    is_size = unsupported(method, verb, system) is None
    able = [other.kind for other in others if not is_size or _begins(other, verb, system)]
    if able:
        raise InputError(f"{reason} These can: {', '.join(able)}.")
    raise InputError(reason if method.chooses else f"{reason} No method can. Simplify the system.")


def _begins(method: Method, verb: str, system: System) -> bool:
    """Whether the method passes its own first checks, as for a classical particle or enough memory."""
    try:
        if verb != "surfaces":
            check_start(method, Backend(), system, Request(in_time=verb in IN_TIME), verb == "evolve")
    except InputError:
        return False
    return True
