"""Checkpoints and ensemble folders of format version 1, which knew objects by the classes of release 0.1.0.

Its digests read a system's inner objects. Where those change, `view` must go on showing them as they were.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gpuicwf.analysis.observables import coherence_dimension
from gpuicwf.formula.units import DIMENSIONS, Dimension
from gpuicwf.methods.interface import Method
from gpuicwf.results.units import usual_dimension
from gpuicwf.system.grids.sinc import SincAxis
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System
from gpuicwf.tasks.resuming.checkpoint_file import Form, Leaf
from gpuicwf.tasks.resuming.fingerprint import chosen, fingerprint

_RELEASE = "0.1.0"
_SYSTEM = "parameters particles _families _declared groups _grids _fixed _terms field _given"
_PARTICLE = "grid mass charge guess absorber count statistics unpaired"
_MOVING = "samples seed accuracy threshold estimate"
_METHODS = {
    "static": "Static tolerance samples levels cutoff seed products route threshold "
    "max_products max_seconds estimate",
    "dynamic": f"Dynamic {_MOVING} mirror levels cutoff velocities route",
    "relaxed": f"Relaxed {_MOVING} tolerance cutoff",
    "hermitian": f"Hermitian {_MOVING} mirror",
    "exact": "Exact accuracy",
    "hartree-fock": "HartreeFock restricted threshold accuracy",
    "cis": "CIS restricted threshold",
    "ehrenfest": "Ehrenfest restricted threshold samples classical quantum seed accuracy",
}
# A verb counted by its defaults, which later releases may add to.
_COMMON: dict[str, Any] = {
    "method": None,
    "repeats": 1,
    "members": False,
    "executor": None,
    "folder": None,
    "checkpoint": None,
    "checkpoint_every": 60.0,
    "resume": False,
    "backend": "auto",
    "strict": None,
    "progress": None,
}
_EVOLVE: dict[str, Any] = {"every": None, "step": None, "densities": (), "populations": None}
_EVOLVE |= dict.fromkeys(["trajectories", "autocorrelation", "keep"], False)
_POSITIONAL = ("count", "initial")
_VERBS = {
    "eigenstates": ((1,), {"observe": None} | _COMMON),
    "surfaces": ((1,), {"observe": None} | _COMMON),
    "spectrum": (None, _COMMON),
    "evolve": (("ground",), _EVOLVE | {"observe": None} | _COMMON),
}
_FORMS = {
    "Held": "stored states",
    "_Means": "eigenstate means",
    "GridStates": "full grid",
    "ProductStates": "sum of products",
    "State": "mean field",
    "DenseFrame": "dense orthogonaliser",
    "TriangularFrame": "cholesky orthogonaliser",
    "NestedBasis": "nested basis",
    "Factors": "site factors",
    "PairGate": "pair gate",
    "SeriesGate": "series gate",
    "_Factorised": "factorised gate",
    "Narrowed": "truncated gate",
}
_RENAMED = {"doubts": "warnings", "_length": "dt", "_narrowed": "truncated", "_dipoles": "means"}


class _Run(NamedTuple):
    verb: Callable[..., Any]
    system: System
    arguments: Mapping[str, Any]
    method: Method


def view(value: Any) -> tuple[str, Any] | None:
    """The class name and the parts by which release 0.1.0 digested a value, where today's differ."""
    if isinstance(value, System):
        guesses = {name: own for name in value.particles if (own := value.guess(name)) is not None}
        magnetic = {name: tuple(own) for name, own in value._magnetic.items()}
        parts = {name: getattr(value, name) for name in _SYSTEM.split()}
        return "System", [parts | {"_magnetic": magnetic, "_guesses": guesses}]
    if isinstance(value, Particle):
        return "Particle", [[getattr(value, name) for name in _PARTICLE.split()]]
    if isinstance(value, SincAxis):
        return "Axis", [value.describe()]
    if isinstance(value, Method) and value.kind in _METHODS:
        name, *settings = _METHODS[value.kind].split()
        return name, [[getattr(value, setting) for setting in settings]]
    if isinstance(value, _Run):
        return "Run", [list(value)]
    if (
        inspect.isfunction(value)
        and value.__module__.startswith("gpuicwf.tasks.")
        and value.__name__ in _VERBS
    ):
        return "function", [*_VERBS[value.__name__], value.__name__]
    return None


def member_digest(run: Any, start: Any) -> str:
    # Arguments that later releases added count only if they are set.
    counted = {*_VERBS[run.verb.__name__][1], *chosen(run.verb, run.arguments)}
    arguments = {key: value for key, value in run.arguments.items() if key in counted or key in _POSITIONAL}
    return fingerprint((_RELEASE, _Run(run.verb, run.system, arguments, run.method), start), view)


def migrated(entries: dict[str, Any], system: System, job: Mapping[str, Any]) -> dict[str, Any]:
    """The entries in today's format. `job` has the observables and the task, which gave the units."""

    def converted(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: converted(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(converted, value))
        if not isinstance(value, Form):
            return value
        fields = _keys(converted(value.fields))
        if value.name == "Expansion":
            plain = {"bases": {}, "groups": (), "orthonormal": fields.pop("schmidt")}
            column = Leaf(fields.pop("weights").array[:, None])
            products = Form("products", fields | plain)
            return Form("sum of products", {"products": products, "coefficients": column, "norms": None})
        if value.name == "Products":
            fields |= {"known_grams": {}, "orthonormal": False}
        if value.name == "Coupling":
            fields["factors"] = {i: Form("diagonal", {"values": f}) for i, f in fields["factors"].items()}
        if value.name == "Outcome":
            data, fields["arrays"] = fields.pop("data"), {}
            for name, axes in fields.pop("dimensions").items():
                array = {"values": data[name], "axes": axes, "dimension": _dimension(name, axes, system, job)}
                fields["arrays"][name] = Form("quantity", array)
        return Form(_FORMS.get(value.name, value.name.lower()), fields)

    return dict(_entry(key, converted(entry)) for key, entry in entries.items())


def _entry(key: str, entry: Any) -> tuple[str, Any]:
    """A finished part becomes [its value, the object that it changed]. A loop lists its objects."""
    scope, _, name = key.rpartition("/")
    if name.startswith("search with"):
        # The space could be written at a later restart than the rest, so only its Ritz vectors are trusted.
        block, (space, image, small) = int(name.split()[2]), (leaf.array for leaf in entry[0]["arrays"][:3])
        arrays = {"space": space[:0], "image": image[:0], "small": small[:0, :0]}
        arrays |= {"fresh": space[:block], "applied": image[:block]}
        fields = {"done": entry[0]["done"], "previous": None} | {k: Leaf(a) for k, a in arrays.items()}
        return f"{scope}/search", [{block: Form("davidson restart", fields)}]
    if not scope and name != "carried":
        return key, [entry[0], _keys(entry[1])]
    match name:
        case "carried" | "reports" | "signal":
            return key, entry
        case "context":
            return key, [_keys(entry[0])]
        case "recording":
            return key, [_keys(entry[0]), _grid_limits(entry[1])]
        case "surface":
            return key, [_grid_limits(entry[0]), entry[1]]
        case "steps":
            return key, _steps(*entry)
        case "rounds for the lowest":
            return key, [entry[0], _keys(entry[1])]
        case "rounds in time":
            return key, [entry[0], _keys(entry[1]) | {"grower": _keys(entry[1]["grower"])}]
        case "ground state" if scope.endswith("grown"):
            return key, [None, _keys(entry)]
        case "diagonalised":
            parts = zip(["products", "orthogonaliser", "energies", "vectors"], entry, strict=True)
            return key, [Form("eigenbasis", dict(parts)), None]
    return key, [entry, None]


def _steps(at: dict[str, Any], *objects: dict[str, Any]) -> list[Any]:
    """The loop in time of a moving basis, of the exact method, or of a mean field."""
    if len(objects) == 3:
        motion, stepper, account = map(_keys, objects)
        if "drifts" in stepper:
            stepper["drifts"] = {name: _keys(drift) for name, drift in stepper["drifts"].items()}
        # The operator that a field drives is the dipole's negative.
        return [at, motion, stepper, account | {"means": [Leaf(-leaf.array) for leaf in account["means"]]}]
    steps: dict[str, Any] = {"steps": 0, "error": 0.0} | _keys(objects[0])
    if "held" in at:
        # The exact method's length was that of two steps.
        steps |= {"state": at["state"], "time": at["time"], "dt": steps["dt"] / 2}
        return [{"states": at["held"]}, steps]
    state, time, _ = steps.pop("within")
    return [at if "changes" in at else {"state": at["first"]}, steps | {"state": state, "time": time}]


def _grid_limits(watch: dict[str, Any]) -> dict[str, Any]:
    return {"edges": watch["_largest"], "momenta": watch["_momenta"]["_largest"]}


def _keys(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {_RENAMED.get(name, name.lstrip("_")): value for name, value in attributes.items()}


def _dimension(name: str, axes: tuple[str, ...], system: System, job: Mapping[str, Any]) -> Dimension | None:
    if name in job["the observables"]:
        return system.dimension_of(job["the observables"][name])
    if name == "coherence":
        return coherence_dimension(system, job["populations"]["of"])
    return usual_dimension(name, axes) or DIMENSIONS["length"]
