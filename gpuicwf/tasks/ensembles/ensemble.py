"""Running an ensemble: check every point, compute the members that are missing, and combine them all."""

import itertools
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from gpuicwf import checks
from gpuicwf.backend import Backend
from gpuicwf.context import Progress
from gpuicwf.errors import AccuracyWarning, InputError, RunError
from gpuicwf.results.parts import MEMBERS, STD
from gpuicwf.results.result import Result
from gpuicwf.tasks.ensembles.combining import Record, Statistics, joined
from gpuicwf.tasks.ensembles.execution import Finished, Member, arrivals, check_executor
from gpuicwf.tasks.ensembles.plan import MOST_MEMBERS, Plan, Run, Scanned
from gpuicwf.tasks.ensembles.store import Store, Tags, discard
from gpuicwf.tasks.resuming.checkpoint import EVERY, Checkpoint

_MOST_QUOTED = 10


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
        return cls(
            **{field.name: keywords.pop(field.name) for field in fields(cls) if field.name in keywords}
        )


def is_ensemble(repeats: Any, members: Any, executor: Any, folder: Any) -> bool:
    several = checks.whole(repeats, "repeats") > 1
    return checks.flag(members, "members") or several or executor is not None or folder is not None


def repeated(verb: Callable[..., Result], keywords: Mapping[str, Any]) -> Result:
    """The ensemble that a verb's arguments, all given by name, ask for."""
    arguments = dict(keywords)
    system, options = arguments.pop("system"), Options.taken_from(arguments)
    return Ensemble(lambda _: Run.of(verb, system, arguments), [], options).run()


class _Point(NamedTuple):
    values: dict[str, Any]
    labels: dict[str, str]
    seed: int | None
    tags: Tags


class Ensemble:
    """Making it builds the run at every point once, so that a bad one is found before any is computed."""

    def __init__(self, plan: Plan, axes: Sequence[Scanned], options: Options) -> None:
        # Members are read from a folder with or without `resume`, which so needs no other checkpoint there.
        resume = checks.flag(options.resume, "resume") and options.folder is None
        place = Checkpoint(options.checkpoint, options.checkpoint_every, resume).place
        self._spare = Path(f"{place.path}.members") if place and options.folder is None else None
        options = replace(options, folder=self._spare) if self._spare else options
        self._plan, self._axes, self._options = plan, axes, options
        self._repeats = checks.whole(options.repeats, "repeats")
        checks.flag(options.members, "members")
        check_executor(options.executor)
        if (count := math.prod(len(axis.values) for axis in axes) * self._repeats) > MOST_MEMBERS:
            raise InputError(
                f"{count} members are more than {MOST_MEMBERS}. Lower repeats, or split the scan."
            )
        self._members: list[tuple[_Point, int | None]] = []
        self._notes: dict[str, None] = {}
        for entries in itertools.product(*(zip(axis.values, axis.labels, strict=True) for axis in axes)):
            self._add_point({axis.key: entry for axis, entry in zip(axes, entries, strict=True)})
        tags = {point.tags for point, _ in self._members}
        self._store = None if options.folder is None else Store(options.folder, tags)
        self._raised: dict[str, Warning] = {}
        self._failures: dict[int, Exception] = {}
        self._finished = self._saved = 0

    def run(self) -> Result:
        try:
            result = self._combined()
        finally:
            with suppress(OSError):
                if self._spare:
                    self._spare.rmdir()  # only if empty
        if self._spare:
            discard(self._spare)
        return result

    def _combined(self) -> Result:
        start, record, results = time.perf_counter(), Record(), []
        seed = next((point.seed for point, _ in self._members if point.seed is not None), None)
        repeats = 1 if seed is None else self._repeats
        for _, group in itertools.groupby(self._in_order(), lambda entry: id(self._members[entry[0]][0])):
            statistics = Statistics(repeats > 1, self._options.members)
            for index, result, saved in group:
                statistics.add(result)
                record.add(result.meta, self._members[index][0].labels, self._where(index), saved)
            results.append(statistics.result())
        meta = record.merged(seed, repeats, time.perf_counter() - start)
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
        point = _Point(
            values, labels, run.seed, Tags("", "") if self._options.folder is None else Tags.of(labels, run)
        )
        self._members += [(point, seed) for seed in run.seeds(self._repeats)]

    def _in_order(self) -> Iterator[tuple[int, Result, bool]]:
        """Each member's index, its result, and whether an earlier run saved it."""
        count, options = len(self._members), self._options
        missing = [index for index in range(count) if self._load(index) is None]
        self._finished = self._saved = count - len(missing)
        if self._saved:
            self._notes[f"{self._saved} of {count} members were read from {options.folder}."] = None
        waiting: dict[int, Result | None] = {}
        wanted, progress = set(missing), options.progress and self._advance
        self._advance("", None)
        with closing(arrivals(self._built(missing), options.executor, progress)) as outcomes:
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
                (point, seed), options = self._members[index], self._options
                place = self._store.checkpoint(point.tags, seed) if self._store else None
                yield Member(
                    index, run.seeded(seed), options.backend, options.strict, place, options.checkpoint_every
                )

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
        failed = [(self._where(index), self._failures[index]) for index in sorted(self._failures)]
        advice = f"{self._saved} are saved in {self._options.folder}, and a rerun computes only the rest."
        return failure(failed, len(self._members), advice if self._saved else "")


def check_observables(run: Run, suffixes: tuple[str, ...], reserved: str) -> None:
    """Refuse now the names that the combined result will need."""
    observe = run.arguments.get("observe")
    for name in observe if isinstance(observe, Mapping) else ():
        if name == reserved or str(name).endswith(suffixes):
            raise InputError(
                f"The observable name {name!r} would clash with the arrays that combine several runs. Choose "
                f"one that is not {reserved!r} and does not end in {' or '.join(suffixes)}."
            )


def _listed(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{key} = {label}" for key, label in labels.items())


def failure(failed: Sequence[tuple[str, Exception]], count: int, advice: str) -> Exception:
    """`failed` pairs each member's description with its exception. `count` is that of all members."""
    lines = [f"{len(failed)} of {count} members failed, so there is no result."]
    for where, error in failed[:_MOST_QUOTED]:
        cause = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
        lines.append(f"With {where}: {cause.rstrip('.')}.")
    if others := [where for where, _ in failed[_MOST_QUOTED:]]:
        lines.append(f"The others: {'; '.join(others)}.")
    kind = InputError if all(isinstance(error, InputError) for _, error in failed) else RunError
    combined = kind("\n".join([*lines, advice]).strip())
    combined.__cause__ = failed[0][1]
    return combined
