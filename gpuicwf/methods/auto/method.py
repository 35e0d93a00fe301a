"""The `Auto` method: the quickest of the methods that can do a job and control their error."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gpuicwf import checks
from gpuicwf.backend import Backend
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import quantity
from gpuicwf.methods.auto.candidates import CANDIDATES, ENERGY_SHARE, Candidate, Goal, former
from gpuicwf.methods.interface import IN_TIME, Method, Request, Solver, Work
from gpuicwf.methods.limits import MOST_COUNTED, check_request, demanded_bytes, joint_points, refusal
from gpuicwf.methods.static.hard_cores import hard_cores
from gpuicwf.methods.thresholds import RELATIVE, has_unit
from gpuicwf.system.features import Feature
from gpuicwf.system.system import System

# Seconds that are worth spending to keep products away from a hard core, which the state may not even touch.
_CERTAINTY = 600


class Choice(NamedTuple):
    """The method that is to run, a sentence that says why, and its forecast on the nominal machine."""

    method: Method
    reason: str
    seconds: float


class _Offer(NamedTuple):
    candidate: Candidate
    method: Method
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: whichever of Exact, Tree and Static should be the quickest for the job.

    `tolerance` is about what is reported. For `eigenstates` and `surfaces` it is an energy, such as "1 meV",
    and by default 1e-5 of the system's zero-point energy. For `evolve` and `spectrum` it is relative, and by
    default 1e-3: to an observable's range, to 1 for probabilities and the autocorrelation, and in the 1-norm
    for densities and spectra. After `max_seconds` the run gives the best result that it has, or an error if
    it has none. `seed` fixes the random choices, and `estimate` allows work that only estimates the errors.
    The result's meta["method"] names the method that ran, and a note says why.
    """

    kind: ClassVar[str] = "auto"
    chooses: ClassVar[bool] = True
    _has_unit: ClassVar[bool] = False
    tolerance: float | None = None
    max_seconds: float | None = None
    seed: int = 0
    estimate: bool = True

    def __post_init__(self) -> None:
        self._set(
            seed=checks.whole(self.seed, "seed", least=0), estimate=checks.flag(self.estimate, "estimate")
        )
        if self.max_seconds is not None:
            self._set(max_seconds=checks.positive(self.max_seconds, "max_seconds"))
        if (given := self.tolerance) is not None:
            self._set(tolerance=checks.positive(quantity(given, {}, "tolerance", "energy"), "tolerance"))
            self._set(_has_unit=has_unit(given))

    def supports(self, verb: str) -> Collection[Feature]:
        return {feature for c in CANDIDATES if verb in c.kind.verbs for feature in c.kind().supports(verb)}

    def check(self, verb: str, system: System) -> None:
        if verb in IN_TIME and self.tolerance is not None and (self._has_unit or self.tolerance >= 1):
            raise InputError(f"For {verb} the tolerance is relative. Give a number below 1, without a unit.")
        refusals = {c.kind.kind: refusal(c.kind(), verb, system) for c in CANDIDATES if verb in c.kind.verbs}
        if all(refusals.values()):
            raise _none_can(refusals)

    def tolerance_for(self, verb: str, system: System) -> float:
        """The tolerance in force: an energy, or a relative one in time."""
        return self.tolerance or (RELATIVE if verb in IN_TIME else ENERGY_SHARE * system.energy_scale)

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        raise TypeError("Auto has no solver of its own. Use that of the method which `choose` returns.")

    def choose(self, backend: Backend, verb: str, work: Work) -> Choice:
        """The choice depends on the machine only where its memory rules a method out."""
        check_request(self, backend, work.system, work.request)
        offers, refusals = list[_Offer](), dict[str, str | None]()
        for candidate in (c for c in CANDIDATES if verb in c.kind.verbs):
            try:
                method = self.configured(candidate.kind.kind, work)
                if reason := refusal(method, verb, work.system):
                    raise InputError(reason)
                demanded_bytes(method, backend, work)
                offers.append(
                    _Offer(candidate, method, candidate.seconds(method, work, backend.free_bytes()))
                )
            except InputError as error:
                refusals[candidate.kind.kind] = str(error)
        if not offers:
            raise _none_can(refusals)
        suitable = [offer for offer in offers if offer.candidate.suits(work)]
        if not suitable and verb not in IN_TIME and self.tolerance and not self.max_seconds:
            raise _none_can(
                refusals | {o.method.kind: "It does not reach a tolerance at this size." for o in offers}
            )
        offers = sorted(suitable or offers, key=lambda o: o.seconds)
        best, points = offers[0], joint_points(work.system)
        size = f"{'about' if points < MOST_COUNTED else 'over'} 1e{math.log10(points):.0f}"
        grid = f"the full grid has {points if points < 10**6 else size} points"
        early = next((offer for offer in offers if offer.candidate.stops_early), best)
        limit = max(self.max_seconds or math.inf, 1.0)
        sure = [o for o in offers if not o.candidate.of_products and o.seconds <= min(limit, _CERTAINTY)]
        if early is not best and best.seconds > limit:
            why = f"{best.method.kind} would not end within max_seconds, and a basis can stop growing"
            best = early
        elif best.candidate.of_products and sure and (pair := next(hard_cores(work.system), None)):
            best, why = sure[0], f"products would not fit the hard wall between {pair}"
        elif len(offers) > 1:
            why = f"it should be quicker than {' and '.join(offer.method.kind for offer in offers[1:])}"
        else:
            why = f"{' and '.join(refusals)} cannot do this job" if refusals else "no other suits this job"
        reason = f"auto chose the {best.method.kind} method: {grid}, and {why}."
        if self.trial(best.method.kind, work):
            reason += " It tries a small basis first."
        return Choice(best.method, reason, best.seconds)

    def configured(self, kind: str, work: Work, tighter: float = 1.0) -> Method:
        """The method of that `kind` as `choose` sets it up, or for a tolerance so many times `tighter`."""
        goal = Goal(**self.settings())._replace(tolerance=self.tolerance and self.tolerance / tighter)
        return _candidate(kind).configured(goal, work)

    def trial(self, kind: str, work: Work, tighter: float = 1.0) -> Method | None:
        """Looser settings of that `kind` to try on the `work` first, or ones so many times `tighter`."""
        loosened, request = _candidate(kind).loosened, work.request
        # Kept states have no estimate, and a time limit is better spent on one run.
        if loosened and request.in_time and self.estimate and not (request.kept or self.max_seconds):
            return loosened(self.configured(kind, work), work, tighter)
        return None

    @staticmethod
    def stops_early(kind: str) -> bool:
        """Whether the method of that `kind` keeps to `max_seconds` by itself."""
        return _candidate(kind).stops_early


def _candidate(kind: str) -> Candidate:
    return next((candidate for candidate in CANDIDATES if candidate.kind.kind == kind), None) or former()


def _none_can(refusals: dict[str, str | None]) -> InputError:
    kinds = {
        text: " and ".join(kind for kind in refusals if refusals[kind] == text) for text in refusals.values()
    }
    reasons = " ".join(f"For {names}: {text}" for text, names in kinds.items())
    return InputError(f"No method that controls its error can do this job. {reasons}")
