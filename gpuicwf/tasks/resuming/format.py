"""What a checkpoint keeps of each object. These two tables are the format.

A file holds the forms' names and the keys, and nothing of the code: "key=attribute" says where a key's value
now lives. So classes and attributes may be renamed freely, while a changed name, key or meaning here needs a
new format version and a migration. Classes go by their place in the package, so that a run
imports only its own.
"""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.tasks.resuming.checkpoint_file import Form, Leaf

# Values, which are built again. Keys that the class takes as arguments go there, and the rest are then set.
FORMS: dict[str, tuple[str, str]] = {
    "outcome": ("results.outcome.Outcome", "arrays measure wavefunction landmarks unshared"),
    "quantity": ("results.units.Quantity", "values axes dimension"),
    "stored states": ("results.outcome.StoredStates", "system count usual states"),
    "eigenstate means": ("results.outcome.EigenstateMeans", "backend system states"),
    "group": ("system.groups.Group", "names sign"),
    "diagonal": ("system.operator.Diagonal", "values"),
    "coupling": ("system.operator.Coupling", "factors"),
    "full grid": ("states.grid.GridStates", "backend sizes amplitudes"),
    "products": ("states.products.Products", "backend bases slices groups known_grams orthonormal"),
    "sum of products": ("states.sum_of_products.ProductStates", "products coefficients norms"),
    "tree": ("states.tree.states.TreeStates", "network order"),
    "network": ("states.tree.network.Network", "backend shape tensors slices spaces"),
    "tree shape": ("states.tree.shape.Shape", "sites children"),
    "occupation space": ("states.tree.space.Space", "backend site caps"),
    "shared slices": ("methods.tree.motion.group.Shared", "slices space"),
    "stiffness": ("methods.tree.motion.flows.Stiffness", "strengths age halvings"),
    "mean field": ("methods.mean_field.motion.MeanFieldState", "orbitals amplitude positions momenta"),
    "davidson restart": ("linalg.eigensolvers.Restart", "done space image small previous fresh applied"),
    "dense orthogonaliser": ("primitives.pseudoinverse.DenseOrthogonaliser", "backend transform"),
    "cholesky orthogonaliser": ("primitives.pseudoinverse.CholeskyOrthogonaliser", "backend lower"),
    "eigenbasis": ("methods.static.routes.Eigenbasis", "products orthogonaliser energies vectors"),
    "nested basis": ("methods.static.nested.NestedBasis", "products transform matrix"),
    "site factors": ("methods.static.contracted.Factors", "slow sites rest span"),
    "rest grid": ("methods.static.rest_grid.RestGrid", "backend system slow alike"),
    "grid factors": ("methods.static.grid_factors.GridFactors", "rest sites span"),
    "state at sites": ("methods.static.grid_factors.SiteState", "factors amplitudes order"),
    "sites": ("methods.static.contracted.Sites", "functions fast"),
    "history": ("methods.static.grower.History", "efforts values"),
    "pair gate": (
        "methods.moving.gates.PairGate",
        "backend coupling threshold factorised=_factorised table=_table "
        "last_core=_last_core truncated=_truncated",
    ),
    "series gate": ("methods.moving.gates.SeriesGate", "backend coupling"),
    "factorised gate": ("methods.moving.gates.FactorisedGate", "reach threshold factors reducers potential"),
    "truncated gate": ("methods.moving.gates.TruncatedGate", "factors core envelopes error"),
}

# The changing parts of objects that every run builds for itself. They are restored in this order.
PARTS: dict[str, str] = {
    "context.Context": "warnings facts estimates",
    "tasks.recording.Recording": "done=_done first=_first landmarks=_landmarks states=_states",
    "analysis.grid_limits.GridLimits": "edges momenta",
    "methods.split_steps.SplitSteps": "state time dt steps error",
    "methods.exact.steps.GridSteps": "state time dt steps error",
    "methods.static.grower.Grower": "grown=basis random records first_estimate=_first_estimate",
    "methods.static.grower.LowestGrowth": "histories tried",
    "methods.static.refinement.TimeGrowth": "history recipes=bases",
    "methods.static.refinement.ByProducts": "grower",
    # The point comes first, since the grower's basis belongs to the Hamiltonian there.
    "methods.static.by_sites.BySites": "point grower density=_density reach=_reach "
    "places=_places surfaces=_surfaces local=_local",
    "methods.static.on_grid.OnGrid": "grower span elements=_elements density=_density reach=_reach "
    "goal=_goal centre=_centre ceiling=_ceiling levels=_levels seeded=_seeded",
    "methods.tree.convergence.Convergence": "threshold records kept",
    "methods.tree.sweeps.Sweeps": "tensors environments levels energies",
    "methods.tree.group.GroupNode": "slices caps missing proposals shares capped",
    "methods.tree.motion.tours.Tours": "tensors shared stiffness environments "
    "efforts amplitudes expected drift",
    "methods.tree.motion.steps.Stepping": "tours time count unchecked gap length lengths",
    "methods.tree.motion.ranks.Ranks": "held lost is_frozen bytes",
    "methods.moving.bohmian.GuidedMotion": "state survival lost paths",
    "methods.moving.relaxed.RefittedMotion": "state survival lost random=_random",
    "methods.moving.bohmian.IndependentMotion": "slices amplitudes=_amplitudes survival paths",
    "methods.moving.trajectories.Trajectories": "places",
    "methods.moving.stepper.GaussStepper": "steps drifts dt=_dt owed=_owed "
    "next_trial=_next_trial next_mean_field=_next_mean_field",
    "methods.moving.motion.Drift": "remainder modes inseparable",
    "methods.moving.bohmian.RungeKutta": "steps",
    "methods.moving.solver.EnergyAccount": "expected checks drift kinetic times means",
}
_NAMES = {kind: name for name, (kind, _) in FORMS.items()}


@dataclass(frozen=True)
class Snapshots:
    """The journal's `Keeper`. `given` names what a continuing run has for itself, such as its backend."""

    given: Mapping[str, Any]
    to_device: Callable[[np.ndarray], Array]

    def snapshot(self, value: Any, on_host: bool) -> Any:
        """Arrays return to the device unless `on_host`, since NumPy's do not show where they belong."""
        if value is None or isinstance(value, str | int | float | complex | np.generic):
            return value
        if hasattr(type(value), "dtype") and hasattr(type(value), "shape"):
            return Leaf(value, on_host)
        if type(value) in (list, tuple):
            return type(value)(self.snapshot(item, on_host) for item in value)
        if isinstance(value, dict):
            return {key: self.snapshot(item, on_host) for key, item in value.items()}
        if isinstance(value, np.random.Generator):
            return value.bit_generator.state
        if name := next((name for name, known in self.given.items() if value is known), None):
            return Form(name, {})
        kind = next((kind for kind in _lineage(type(value)) if kind in _NAMES or kind in PARTS), None)
        if kind is None:
            raise TypeError(f"{type(value).__name__} cannot be saved")
        keys = _keys(PARTS[kind] if kind in PARTS else FORMS[_NAMES[kind]][1])
        on_host = _NAMES.get(kind) == "quantity"
        fields = {key: self.snapshot(getattr(value, name), on_host) for key, name in keys.items()}
        return fields if kind in PARTS else Form(_NAMES[kind], fields)

    def revive(self, entry: Any, into: Any = None) -> Any:
        """The value again. Parts, dictionaries and random generators change in place: others share them."""
        if isinstance(into, np.random.Generator):
            into.bit_generator.state = entry
        elif kind := next((kind for kind in _lineage(type(into)) if kind in PARTS), None):
            for key, name in _keys(PARTS[kind]).items():
                setattr(into, name, self.revive(entry[key], getattr(into, name)))
        elif isinstance(entry, dict):
            into = into if isinstance(into, dict) else {}
            revived = {key: self.revive(item, into.get(key)) for key, item in entry.items()}
            into.clear()
            into.update(revived)
        elif isinstance(entry, Leaf):
            if not entry.on_host and entry.on_device is None:
                entry.on_device = self.to_device(entry.array)
            return entry.array if entry.on_host else entry.on_device
        elif isinstance(entry, Form):
            return self.given[entry.name] if entry.name in self.given else self._built(entry)
        else:
            return type(entry)(map(self.revive, entry)) if isinstance(entry, list | tuple) else entry
        return into

    def _built(self, form: Form) -> Any:
        place, keys = FORMS[form.name]
        kind = class_at(place)
        values = {name: self.revive(form.fields[key]) for key, name in _keys(keys).items()}
        parameters = inspect.signature(kind).parameters.values()
        taken = [p.name for p in parameters if p.name in values or p.default is p.empty]
        built = kind(**{name: values.pop(name, None) for name in taken})
        for name, value in values.items():
            setattr(built, name, value)
        return built


def class_at(place: str) -> Any:
    return pkgutil.resolve_name("gpuicwf." + ":".join(place.rsplit(".", 1)))


def _lineage(kind: type) -> list[str]:
    """The places of a class and its bases."""
    return [f"{base.__module__}.{base.__name__}".removeprefix("gpuicwf.") for base in kind.__mro__]


@cache
def _keys(listed: str) -> dict[str, str]:
    """Each key, and its attribute."""
    return {word.partition("=")[0]: word.rpartition("=")[2] for word in listed.split()}
