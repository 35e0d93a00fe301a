"""The tree's lowest states: its size is checked, it is begun in a mean field, and swept."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpuicwf import clock
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import block_size
from gpuicwf.methods.interface import Request
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.thresholds import Relative, in_hartree, reachable
from gpuicwf.methods.tree import layout, start
from gpuicwf.methods.tree.convergence import Bounds, Convergence
from gpuicwf.methods.tree.forecast import Guess, guessed
from gpuicwf.methods.tree.mean_field import MeanFields
from gpuicwf.methods.tree.model import Model, sites_of
from gpuicwf.methods.tree.sweeps import Sweeps
from gpuicwf.states.interface import States
from gpuicwf.states.tree.shape import Shape
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# The couplings may be changed by this share of the tolerance, or of that share of the energy scale.
_THRESHOLD_SHARE = 1e-3
# For each particle, rounding hides an energy's changes below this share of the energy scale.
_ROUNDING = 1e-12
# Without a tolerance, a group grows only while a visit to it takes about a minute.
_USUAL_FLOPS = 3e12


class Search(NamedTuple):
    """The settings of `Tree`."""

    tolerance: Any
    max_rank: int | None = None
    tree: Any = None
    max_seconds: float | None = None
    seed: int = 0
    estimate: bool = True

    def threshold(self, system: System) -> float:
        return _THRESHOLD_SHARE * min(
            in_hartree(self.tolerance, system), _THRESHOLD_SHARE * system.energy_scale
        )


class LevelSolver:
    def __init__(self, method: Search, context: Context, system: System, request: Request) -> None:
        self._method, self._context, self._system, self._request = method, context, system, request
        self._most = method.max_rank or 2**31
        # All the positions of a surface share one deadline.
        self._deadline = request.shared.setdefault("deadline", clock.now() + (method.max_seconds or math.inf))
        self.earlier: tuple[States, float] | None = None
        self._is_bounded = method.max_rank is not None or method.max_seconds is not None
        self._check_size()

    def _check_size(self) -> None:
        count, system = self._request.count, self._system
        if count > self._most:
            raise InputError(f"{count} states need a max_rank of {count} at least. Raise it, or lower count.")
        for site in sites_of(system):
            names, filled = site[0].names, Guess(0, 1).of(site, interacts=True)
            if filled + (count > 1) * (len(names) + len(site) > 2) > self._most:
                raise InputError(
                    f"The particles {names[0]} to {site[-1].names[-1]} need more slices than max_rank = "
                    f"{self._most}. Raise it."
                )
        least = Guess(2, 1, self._most) if self._is_bounded else Guess(1)
        fix = "Use fewer particles" + ", or lower count" * (count > 1)
        fix += (
            "." if self._is_bounded else ". Or give max_seconds or max_rank, to get what fewer slices reach."
        )
        what = f"The smallest tree that could give {count} state{'s' * (count > 1)}"
        self._context.require_memory(guessed(system, count, least, count).bytes, what, fix)

    def lowest(self, shape: Shape | None = None, unrest: float = math.inf) -> tuple[Array, TreeStates]:
        """On that `shape`, if any. At its ranks, the ground state may be `unrest` from a stationary one."""
        method, context, system, count = self._method, self._context, self._system, self._request.count
        threshold, random = method.threshold(system), np.random.default_rng(method.seed)
        # More states are followed than are wanted, and more again where their first order is unsure.
        followed = block_size(block_size(count) if count > 1 or system.groups else count)
        followed = min(followed, self._most)
        with context.stage("tables"):
            model = Model(context.backend, system, threshold, shape.sites if shape else None)
            floor = _ROUNDING * model.scale * len(system.particles)
            tolerance = reachable(context, in_hartree(method.tolerance, system), floor, model.constant)
            context.record(energy_scale=model.scale, pair_threshold=threshold)
        with context.stage("mean field"):
            fields = MeanFields(model, followed)
            if shape is None and method.tree is not None:
                shape = layout.given_shape(system, model.sites, method.tree)
            shape = shape or layout.chosen_shape(model, fields)
            gaps = (np.diff(own.energies[:4]).max(initial=0) for own in fields.levels)
            gap = 0.2 * min(max(min(gaps), 1e-2 * model.scale), 2 * model.scale)

        def advance(share: float) -> None:
            context.advance(share)
            convergence.check_time()

        with context.stage("sweeps"):
            sweeps = Sweeps(model, fields, shape, random, advance)
            convergence = Convergence(context, sweeps, self._bounds(tolerance, fields, gap))
            has_rivals = start.begin(sweeps, model, fields, followed, self._most, gap)
            if count == 1 and model.is_nodeless and not has_rivals:
                sweeps.keep(1)
            if len(sweeps.energies) < count:
                raise InputError(f"max_rank = {self._most} leaves fewer than {count} states. Raise it.")
            context.journal.loop("sweeps", convergence, sweeps, sweeps.groups, random)
            if math.isfinite(unrest):
                convergence.settle(max(gap * unrest**2, 1e-2 * floor))
        self._report(convergence, tolerance, model.constant)
        order, (energies, network) = list(system.particles), convergence.kept[-1]
        if method.estimate and (earlier := convergence.earlier()):
            self.earlier = TreeStates(earlier[0], order), earlier[1]
        return context.backend.to_device(np.array(energies) + model.constant), TreeStates(network, order)

    def _bounds(self, tolerance: float, fields: MeanFields, gap: float) -> Bounds:
        is_default = isinstance(self._method.tolerance, Relative) and not self._is_bounded
        return Bounds(
            count=self._request.count,
            tolerance=tolerance,
            max_rank=self._most,
            deadline=self._deadline,
            flops=_USUAL_FLOPS if is_default else math.inf,
            insists=not (is_default or self._is_bounded),
            # One product has no room for slices on trial.
            unseen=fields.entanglement()[1] if self._most == 1 else 0.0,
            scale=self._system.energy_scale,
            gap=gap,
        )

    def _report(self, convergence: Convergence, tolerance: float, constant: float) -> None:
        context, count, network = self._context, self._request.count, convergence.kept[-1][1]
        largest = max((own["bytes"] for own in convergence.records), default=16.0 * count * network.size)
        context.record(basis_size=network.size, rank=network.rank, array_bytes=largest)
        if convergence.estimate >= context.estimates.get("energy", 0.0):
            context.facts["tree"] = layout.as_lists(convergence.sweeps.shape)
            context.facts["history"] = []
            for own in convergence.records:
                error, energy = max(own["estimates"][:count]), own["energies"][0] + constant
                entry = {"products": own["size"], "rank": own["rank"], "energy": energy}
                context.facts["history"].append(entry | {"estimate": error if math.isfinite(error) else None})
        if is_known := math.isfinite(convergence.estimate):
            context.estimate("energy", convergence.estimate)
        context.facts.setdefault("missed_tolerance", False)
        if convergence.obstacle:
            context.facts["missed_tolerance"] = True
            error = f"an error of about {convergence.estimate:.2g}" if is_known else "an unknown error"
            context.warn(
                f"The tree stopped at rank {network.rank} with {error}, short of the tolerance of "
                f"{tolerance:.3g}. {convergence.obstacle}"
            )

    def evolve(self, schedule: Schedule) -> NoReturn:
        raise TypeError("This solver only finds levels.")

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> NoReturn:
        raise TypeError("This solver only finds levels.")
