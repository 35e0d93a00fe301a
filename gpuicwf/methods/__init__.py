"""The methods: small frozen objects that choose and configure a solver."""

import importlib
from collections import ChainMap
from collections.abc import Iterator, Mapping, MutableMapping
from typing import TYPE_CHECKING, Any, cast

from gpuicwf.backend import Backend
from gpuicwf.errors import InputError, shown
from gpuicwf.methods.auto.method import Auto
from gpuicwf.methods.interface import IN_TIME, Method, Request
from gpuicwf.methods.limits import check_start, refusal, unsupported
from gpuicwf.system.system import System

if TYPE_CHECKING:
    from gpuicwf.methods.exact.method import Exact as Exact
    from gpuicwf.methods.mean_field.cis import CIS as CIS
    from gpuicwf.methods.mean_field.ehrenfest import Ehrenfest as Ehrenfest
    from gpuicwf.methods.mean_field.hartree_fock import HartreeFock as HartreeFock
    from gpuicwf.methods.moving.dynamic import Dynamic as Dynamic
    from gpuicwf.methods.moving.dynamic import Hermitian as Hermitian
    from gpuicwf.methods.moving.relaxed import Relaxed as Relaxed
    from gpuicwf.methods.static.method import Static as Static
    from gpuicwf.methods.tree.method import Tree as Tree

# Each kind's class and its module, which is imported at its first use: most runs need one or two.
_KINDS = {
    "auto": ("Auto", "auto.method"),
    "static": ("Static", "static.method"),
    "tree": ("Tree", "tree.method"),
    "dynamic": ("Dynamic", "moving.dynamic"),
    "relaxed": ("Relaxed", "moving.relaxed"),
    "hermitian": ("Hermitian", "moving.dynamic"),
    "exact": ("Exact", "exact.method"),
    "hartree-fock": ("HartreeFock", "mean_field.hartree_fock"),
    "cis": ("CIS", "mean_field.cis"),
    "ehrenfest": ("Ehrenfest", "mean_field.ehrenfest"),
}


class _ByKind(Mapping[str, type[Method]]):
    def __getitem__(self, kind: str) -> type[Method]:
        return __getattr__(_KINDS[kind][0])

    def __iter__(self) -> Iterator[str]:
        return iter(_KINDS)

    def __len__(self) -> int:
        return len(_KINDS)


METHODS: MutableMapping[str, type[Method]] = ChainMap({}, cast(Any, _ByKind()))


def __getattr__(name: str) -> Any:
    if (home := dict(_KINDS.values()).get(name)) is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)


def former_defaults() -> tuple[Method, Method]:
    """What earlier releases ran where no method was given: the second for `evolve` away from the ground."""
    return __getattr__("Static")(), __getattr__("Relaxed")(tolerance=1e-3)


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
