"""An ensemble of runs and its options: check every point, compute the missing members, and combine them."""

import inspect
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gpuicwf import checks, clock
from gpuicwf.backend import Backend
from gpuicwf.context import Progress
from gpuicwf.errors import AccuracyWarning, InputError, RunError, shown
from gpuicwf.results.dataset import MEMBERS, STD
from gpuicwf.results.result import Result
from gpuicwf.tasks.ensembles.combining import MergedRecord, Statistics, joined
from gpuicwf.tasks.ensembles.execution import Finished, Member, as_completed, check_executor
from gpuicwf.tasks.ensembles.plan import MOST_MEMBERS, Plan, Run, Scanned
from gpuicwf.tasks.ensembles.store import ForeignMembers, Store, Tags, discard, removed_if_empty
from gpuicwf.tasks.resuming.checkpoint import EVERY, Checkpoint

_MOST_QUOTED = 10
_Function = TypeVar("_Function", bound=Callable[..., Any])

_REPEATS_TEXT = """\
`repeats` averages so many runs with independent seeds and adds NAME_std; `members` also keeps each run's own.
"""
_OPTIONS_TEXT = """\
`backend` is "numpy", "cupy", or "auto" for a GPU if one works and the job is large enough to gain from it.
`strict` makes a fallback from the GPU an error; None reads GPUICWF_STRICT.
`progress` is called with the current stage and its finished share, or None if that is unknown.
The run saves itself in the file `checkpoint` every `checkpoint_every` seconds (60
by default), and `resume` continues from there. The members of an ensemble run on `executor`, a Dask client
or a concurrent.futures executor, or else in this process. `folder` keeps each finished member, so that a
rerun computes only the missing ones."""


@dataclass(frozen=True)
class Options:
    """The keywords of a verb that say how it runs, and not what it computes."""

    repeats: int = 1
    members: bool = False
    executor: Any = None
    folder: str | os.PathLike[str] | None = None
    backend: str | Backend = "auto"
    strict: bool | None = None
    progress: Progress | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = EVERY
    resume: bool = False

    @classmethod
    def taken_from(cls, keywords: dict[str, Any]) -> "Options":
        """The options among `keywords`, which are removed from it."""
        return cls(**{f.name: keywords.pop(f.name) for f in fields(cls) if f.name in keywords})


def with_options(function: _Function) -> _Function:
    """Append the description of the keywords in `Options` to a docstring."""
    if function.__doc__:  # None under python -OO
        repeats = _REPEATS_TEXT * ("repeats" in inspect.signature(function).parameters)
        function.__doc__ = f"{inspect.cleandoc(function.__doc__)}\n\n{repeats}{_OPTIONS_TEXT}"
    return function


def is_ensemble(repeats: Any, members: Any, executor: Any, folder: Any) -> bool:
    several = checks.whole(repeats, "repeats") > 1
    return checks.flag(members, "members") or several or executor is not None or folder is not None


def repeated(verb: Callable[..., Result], keywords: Mapping[str, Any]) -> Result:
    """The result of `verb` as an ensemble. `keywords` holds all of the verb's arguments by name."""
    arguments = dict(keywords)
    system, options = arguments.pop("system"), Options.taken_from(arguments)
    return Ensemble(lambda _: Run.of(verb, system, arguments), [], options).run()


class _Point(NamedTuple):
    values: dict[str, Any]
    labels: dict[str, str]
    seed: int | None
    tags: Tags


class Ensemble:
    """The repeats at every point of a scan. The constructor checks every point before any is computed."""

    def __init__(self, plan: Plan, axes: Sequence[Scanned], options: Options) -> None:
        # A folder's members are always reused, so `resume` needs no checkpoint beside one.
        resume = checks.flag(options.resume, "resume") and options.folder is None
        place = Checkpoint(options.checkpoint, options.checkpoint_every, resume).place
        self._scratch = Path(f"{place.path}.members") if place and options.folder is None else None
        options = replace(options, folder=self._scratch) if self._scratch else options
        self._axes, self._options = axes, options
        self._repeats = checks.whole(options.repeats, "repeats")
        checks.flag(options.members, "members")
        check_executor(options.executor)
        if (count := math.prod(len(axis.values) for axis in axes) * self._repeats) > MOST_MEMBERS:
            raise InputError(
                f"{count} members are more than {MOST_MEMBERS}. Lower repeats, or split the scan."
            )
        self._raised: dict[str, Warning] = {}
        self._failures: dict[int, Exception] = {}
        self._finished = self._saved = 0
        try:
            self._lay_out(plan)
        except ForeignMembers as error:
            # An ensemble that an earlier release began goes on by that release's default method.
            for may_move in (True, False):
                with suppress(ForeignMembers):
                    self._lay_out(partial(_formerly, plan, may_move))
                    return
            raise InputError(str(error)) from None

    def _lay_out(self, plan: Plan) -> None:
        axes, folder, self._plan = self._axes, self._options.folder, plan
        self._members: list[tuple[_Point, int | None]] = []
        self._notes: dict[str, None] = {}
        for entries in itertools.product(*(zip(axis.values, axis.labels, strict=True) for axis in axes)):
            self._add_point({axis.key: entry for axis, entry in zip(axes, entries, strict=True)})
        self._store = None if folder is None else Store(folder, {point.tags for point, _ in self._members})

    def run(self) -> Result:
        with removed_if_empty(self._scratch):
            result = self._combined()
        if self._scratch:
            discard(self._scratch)
        return result

    def _combined(self) -> Result:
        start, record, results = clock.now(), MergedRecord(), []
        seed = next((point.seed for point, _ in self._members if point.seed is not None), None)
        repeats = 1 if seed is None else self._repeats
        for _, group in itertools.groupby(self._in_order(), lambda entry: id(self._members[entry[0]][0])):
            statistics = Statistics(repeats > 1, self._options.members)
            for index, result, saved in group:
                statistics.add(result)
                record.add(result.meta, self._members[index][0].labels, self._where(index), saved)
            results.append(statistics.result())
        meta = record.merged(seed, repeats, clock.now() - start)
        meta["notes"] += self._notes
        if self._axes:
            meta["job"]["scan"] = {axis.key: list(axis.labels) for axis in self._axes}
        for warning in [*self._raised.values(), *map(AccuracyWarning, meta["warnings"])]:
            warnings.warn(warning, stacklevel=5)
        return joined(results, self._axes, meta)

    def _add_point(self, entries: Mapping[str, tuple[Any, str]]) -> None:
        values, labels = ({key: entry[k] for key, entry in entries.items()} for k in (0, 1))
        try:
            run = self._plan(values)
        except InputError as error:
            raise InputError(f"With {_listed(labels)}: {error}") if labels else error from None
        if self._repeats > 1 or self._options.members:
            check_observables(run, (STD, MEMBERS), "member")
        if self._repeats > 1 and run.seed is None:
            self._notes[f"The {run.method.kind} method draws no random numbers, so it ran once."] = None
        tags = Tags("", "") if self._options.folder is None else Tags.of(labels, run)
        point = _Point(values, labels, run.seed, tags)
        self._members += [(point, seed) for seed in run.seeds(self._repeats)]

    def _in_order(self) -> Iterator[tuple[int, Result, bool]]:
        """Yield each member's index, its result, and whether that was read from the folder."""
        count, options = len(self._members), self._options
        missing = [index for index in range(count) if self._load(index) is None]
        self._finished = self._saved = count - len(missing)
        if self._saved:
            self._notes[f"{self._saved} of {count} members were read from {options.folder}."] = None
        waiting: dict[int, Result | None] = {}
        wanted, progress = set(missing), options.progress and self._advance
        self._advance("", None)
        with closing(as_completed(self._built(missing), options.executor, progress)) as outcomes:
            for index in range(count):
                while index in wanted and index not in waiting:
                    arrived, outcome = next(outcomes)
                    waiting[arrived] = self._received(arrived, outcome)
                result = waiting.pop(index) if index in wanted else self._load(index)
                if result is not None:
                    yield index, result, index not in wanted
                elif index not in wanted:
                    self._failures[index] = RunError("Its file vanished during the run.")
        if self._failures:
            raise self._failure()

    def _built(self, indices: Sequence[int]) -> Iterator[Member]:
        for _, group in itertools.groupby(indices, lambda index: id(self._members[index][0])):
            same = list(group)
            run = self._plan(self._members[same[0]][0].values)
            for index in same:
                (point, seed), how = self._members[index], self._options
                place = self._store.checkpoint(point.tags, seed) if self._store else None
                yield Member(index, run.seeded(seed), how.backend, how.strict, place, how.checkpoint_every)

    def _load(self, index: int) -> Result | None:
        point, seed = self._members[index]
        return None if self._store is None else self._store.load(point.tags, seed)

    def _received(self, index: int, outcome: Finished | Exception) -> Result | None:
        if isinstance(outcome, Exception):
            self._failures[index] = outcome
            # Going on helps only if the others are kept, and if their input is not just as bad.
            if self._store is None or (isinstance(outcome, InputError) and not self._finished):
                raise self._failure()
            return None
        point, seed = self._members[index]
        self._saved += bool(self._store and self._store.save(point.tags, seed, outcome.result))
        self._raised |= {str(warning): warning for warning in outcome.raised}
        self._finished += 1
        self._advance("", None)
        return outcome.result

    def _advance(self, stage: str, share: float | None) -> None:
        if self._options.progress is not None:
            text, count = f"{self._finished} of {len(self._members)} members done", len(self._members)
            self._options.progress(f"{text}: {stage}" if stage else text, self._finished / count)

    def _where(self, index: int) -> str:
        point, seed = self._members[index]
        return _listed(point.labels | ({} if seed is None else {"seed": str(seed)})) or "the job as given"

    def _failure(self) -> Exception:
        """One error that names every failed member. It is an InputError if all their errors are."""
        failed = [(self._where(index), self._failures[index]) for index in sorted(self._failures)]
        lines = [f"{len(failed)} of {len(self._members)} members failed, so there is no result."]
        for where, error in failed[:_MOST_QUOTED]:
            prefix = "" if isinstance(error, InputError | RunError) else f"{type(error).__name__}: "
            lines.append(f"With {where}: {prefix}{error}".rstrip(".") + ".")
        if others := [where for where, _ in failed[_MOST_QUOTED:]]:
            lines.append(f"The others: {'; '.join(others)}.")
        if self._saved:
            folder = self._options.folder
            lines.append(f"{self._saved} are saved in {folder}, and a rerun computes only the rest.")
        kind = InputError if all(isinstance(error, InputError) for _, error in failed) else RunError
        combined = kind("\n".join(lines))
        combined.__cause__ = failed[0][1]
        return combined


def check_observables(run: Run, suffixes: tuple[str, ...], reserved: str) -> None:
    """Refuse observables whose names would clash with arrays of the combined result."""
    observe = run.arguments.get("observe")
    for name in observe if isinstance(observe, Mapping) else ():
        if name == reserved or str(name).endswith(suffixes):
            raise InputError(
                f"The observable name {name!r} would clash with the arrays that combine several runs. Choose "
                f"one that is not {shown(reserved)} and does not end in {' or '.join(suffixes)}."
            )


def _formerly(plan: Plan, may_move: bool, values: Mapping[str, Any]) -> Run:
    return plan(values).as_formerly(may_move)


def _listed(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{key} = {label}" for key, label in labels.items())
