"""What a checkpoint keeps of each object. These two tables are the format.

A file holds the forms' names and the keys, and nothing of the code: "key=attribute" says where a key's value
now lives. So classes and attributes may be renamed freely, while a changed name, key or meaning here needs a
new format version and a migration.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.linalg.eigensolvers import Restart
from gpuicwf.methods.exact.steps import GridSteps
from gpuicwf.methods.mean_field.motion import MeanFieldState
from gpuicwf.methods.moving.bohmian import GuidedMotion, IndependentMotion, RungeKutta
from gpuicwf.methods.moving.gates import FactorisedGate, PairGate, SeriesGate, TruncatedGate
from gpuicwf.methods.moving.motion import Drift
from gpuicwf.methods.moving.relaxed import RefittedMotion
from gpuicwf.methods.moving.solver import EnergyAccount
from gpuicwf.methods.moving.stepper import GaussStepper
from gpuicwf.methods.moving.trajectories import Trajectories
from gpuicwf.methods.split_steps import SplitSteps
from gpuicwf.methods.static.by_sites import BySites
from gpuicwf.methods.static.contracted import Factors, Sites
from gpuicwf.methods.static.grid_factors import GridFactors, SiteState
from gpuicwf.methods.static.grower import Grower, History, LowestGrowth
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.methods.static.on_grid import OnGrid
from gpuicwf.methods.static.refinement import ByProducts, TimeGrowth
from gpuicwf.methods.static.rest_grid import RestGrid
from gpuicwf.methods.static.routes import Eigenbasis
from gpuicwf.methods.tree.convergence import Convergence
from gpuicwf.methods.tree.group import GroupNode
from gpuicwf.methods.tree.motion.flows import Stiffness
from gpuicwf.methods.tree.motion.group import Shared
from gpuicwf.methods.tree.motion.ranks import Ranks
from gpuicwf.methods.tree.motion.steps import Stepping
from gpuicwf.methods.tree.motion.tours import Tours
from gpuicwf.methods.tree.sweeps import Sweeps
from gpuicwf.primitives.pseudoinverse import CholeskyOrthogonaliser, DenseOrthogonaliser
from gpuicwf.results.outcome import EigenstateMeans, Outcome, StoredStates
from gpuicwf.results.units import Quantity
from gpuicwf.states.grid import GridStates
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.shape import Shape
from gpuicwf.states.tree.space import Space
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import Coupling, Diagonal
from gpuicwf.tasks.recording import Recording
from gpuicwf.tasks.resuming.checkpoint_file import Form, Leaf

# Values, which are built again. Keys that the class takes as arguments go there, and the rest are then set.
FORMS: dict[str, tuple[type, str]] = {
    "outcome": (Outcome, "arrays measure wavefunction landmarks unshared"),
    "quantity": (Quantity, "values axes dimension"),
    "stored states": (StoredStates, "system count usual states"),
    "eigenstate means": (EigenstateMeans, "backend system states"),
    "group": (Group, "names sign"),
    "diagonal": (Diagonal, "values"),
    "coupling": (Coupling, "factors"),
    "full grid": (GridStates, "backend sizes amplitudes"),
    "products": (Products, "backend bases slices groups known_grams orthonormal"),
    "sum of products": (ProductStates, "products coefficients norms"),
    "tree": (TreeStates, "network order"),
    "network": (Network, "backend shape tensors slices spaces"),
    "tree shape": (Shape, "sites children"),
    "occupation space": (Space, "backend site caps"),
    "shared slices": (Shared, "slices space"),
    "stiffness": (Stiffness, "strengths age halvings"),
    "mean field": (MeanFieldState, "orbitals amplitude positions momenta"),
    "davidson restart": (Restart, "done space image small previous fresh applied"),
    "dense orthogonaliser": (DenseOrthogonaliser, "backend transform"),
    "cholesky orthogonaliser": (CholeskyOrthogonaliser, "backend lower"),
    "eigenbasis": (Eigenbasis, "products orthogonaliser energies vectors"),
    "nested basis": (NestedBasis, "products transform matrix"),
    "site factors": (Factors, "slow sites rest span"),
    "rest grid": (RestGrid, "backend system slow alike"),
    "grid factors": (GridFactors, "rest sites span"),
    "state at sites": (SiteState, "factors amplitudes order"),
    "sites": (Sites, "functions fast"),
    "history": (History, "efforts values"),
    "pair gate": (
        PairGate,
        "backend coupling threshold factorised=_factorised table=_table "
        "last_core=_last_core truncated=_truncated",
    ),
    "series gate": (SeriesGate, "backend coupling"),
    "factorised gate": (FactorisedGate, "reach threshold factors reducers potential"),
    "truncated gate": (TruncatedGate, "factors core envelopes error"),
}

# The changing parts of objects that every run builds for itself. They are restored in this order.
PARTS: dict[type, str] = {
    Context: "warnings facts estimates",
    Recording: "done=_done first=_first landmarks=_landmarks states=_states",
    GridLimits: "edges momenta",
    SplitSteps: "state time dt steps error",
    GridSteps: "state time dt steps error",
    Grower: "grown=basis random records first_estimate=_first_estimate",
    LowestGrowth: "histories tried",
    TimeGrowth: "history recipes=bases",
    ByProducts: "grower",
    # The point comes first, since the grower's basis belongs to the Hamiltonian there.
    BySites: "point grower density=_density reach=_reach places=_places surfaces=_surfaces local=_local",
    OnGrid: "grower span elements=_elements density=_density reach=_reach goal=_goal centre=_centre "
    "ceiling=_ceiling levels=_levels seeded=_seeded",
    Convergence: "threshold records kept",
    Sweeps: "tensors environments levels energies",
    GroupNode: "slices caps missing proposals shares capped",
    Tours: "tensors shared stiffness environments efforts amplitudes expected drift",
    Stepping: "tours time count unchecked gap length lengths",
    Ranks: "held lost is_frozen bytes",
    GuidedMotion: "state survival lost paths",
    RefittedMotion: "state survival lost random=_random",
    IndependentMotion: "slices amplitudes=_amplitudes survival paths",
    Trajectories: "places",
    GaussStepper: "steps drifts dt=_dt owed=_owed next_trial=_next_trial next_mean_field=_next_mean_field",
    Drift: "remainder modes inseparable",
    RungeKutta: "steps",
    EnergyAccount: "expected checks drift kinetic times means",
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
        kind = next((kind for kind in type(value).__mro__ if kind in _NAMES or kind in PARTS), None)
        if kind is None:
            raise TypeError(f"{type(value).__name__} cannot be saved")
        keys = _keys(PARTS[kind] if kind in PARTS else FORMS[_NAMES[kind]][1])
        fields = {key: self.snapshot(getattr(value, name), kind is Quantity) for key, name in keys.items()}
        return fields if kind in PARTS else Form(_NAMES[kind], fields)

    def revive(self, entry: Any, into: Any = None) -> Any:
        """The value again. Parts, dictionaries and random generators change in place: others share them."""
        if isinstance(into, np.random.Generator):
            into.bit_generator.state = entry
        elif kind := next((kind for kind in type(into).__mro__ if kind in PARTS), None):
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
        kind, keys = FORMS[form.name]
        values = {name: self.revive(form.fields[key]) for key, name in _keys(keys).items()}
        parameters = inspect.signature(kind).parameters.values()
        taken = [p.name for p in parameters if p.name in values or p.default is p.empty]
        built = kind(**{name: values.pop(name, None) for name in taken})
        for name, value in values.items():
            setattr(built, name, value)
        return built


@cache
def _keys(listed: str) -> dict[str, str]:
    """Each key, and its attribute."""
    return {word.partition("=")[0]: word.rpartition("=")[2] for word in listed.split()}
