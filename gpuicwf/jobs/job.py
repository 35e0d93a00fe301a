"""A job, read and ready to run."""

import copy
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuicwf.context import Progress
from gpuicwf.errors import InputError, unknown
from gpuicwf.jobs.keys import check_plain, table
from gpuicwf.jobs.overrides import with_overrides
from gpuicwf.jobs.reading import read_tables
from gpuicwf.jobs.scan_table import at_point, read_scan
from gpuicwf.jobs.tables import (
    Output,
    read_method,
    read_output,
    read_repeats,
    read_system,
    read_task,
    with_method,
)
from gpuicwf.results.result import Result
from gpuicwf.system.system import System
from gpuicwf.tasks import VERBS
from gpuicwf.tasks.ensembles.ensemble import Ensemble, Options, is_ensemble
from gpuicwf.tasks.ensembles.plan import Plan, Run, Scanned
from gpuicwf.tasks.ensembles.scans import compared
from gpuicwf.tasks.evolve import _usual_method
from gpuicwf.tasks.resuming.checkpoint import EVERY

_TOP_LEVEL = (
    "title",
    "parameters",
    "particles",
    "hamiltonian",
    "task",
    "observe",
    "method",
    "scan",
    "output",
)
# Commas part the methods of a comparison, except inside a list.
_ENTRY = re.compile(r"(?:\[[^\]]*\]|[^,])+")
# Keywords of the verbs that are no part of a task.
_ELSEWHERE = {
    "repeats": "Put it in [method].",
    "members": "Put it in [output].",
    "executor": "Use --workers or --scheduler.",
    "folder": "Use --folder.",
    "checkpoint": "Use --checkpoint.",
    "checkpoint_every": "Use --checkpoint-every.",
    "resume": "Use --resume.",
}


@dataclass(frozen=True)
class Job:
    """One call of a verb, or with `axes` a scan that begins with this call.

    `tables` is the job as read, and `notes` name what the call leaves unused.
    """

    tables: dict[str, Any]
    system: System
    task: str
    arguments: dict[str, Any]
    notes: list[str]
    repeats: int
    axes: list[Scanned]
    output: Output

    @property
    def is_ensemble(self) -> bool:
        """Whether there is more than one run to compute."""
        return bool(self.axes) or (self.repeats > 1 and hasattr(self.arguments["method"], "seed"))

    def run(
        self,
        *,
        executor: Any = None,
        folder: str | os.PathLike[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = EVERY,
        resume: bool = False,
        backend: str = "auto",
        strict: bool | None = None,
        progress: Progress | None = None,
    ) -> Result:
        notes = dict.fromkeys(self.notes)
        repeats = self.repeats if self.is_ensemble else 1
        how: dict[str, Any] = {"backend": backend, "strict": strict, "progress": progress}
        if checkpoint is not None or resume or checkpoint_every != EVERY:
            how |= {"checkpoint": checkpoint, "checkpoint_every": checkpoint_every, "resume": resume}
        if self.is_ensemble or is_ensemble(repeats, self.output.members, executor, folder):
            options = Options(repeats, self.output.members, executor, folder, **how)
            result = Ensemble(self._plan(notes), self.axes, options).run()
        else:
            verb = VERBS[self.task]
            result = verb(self.system, **self.arguments, **how)
        # The method's defaults stay in the record, since a later version may have others.
        method = result.meta["job"]["method"] | self.tables.get("method", {})
        return self._finished(result, {"method": method}, notes)

    def compare(
        self,
        methods: Sequence[str],
        *,
        reference: str | None = None,
        executor: Any = None,
        folder: str | os.PathLike[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = EVERY,
        resume: bool = False,
        backend: str = "auto",
        strict: bool | None = None,
        progress: Progress | None = None,
    ) -> Result:
        """This job by each of `methods`: a kind, and any settings of its own, as in "relaxed:samples=8"."""
        if any(axis.key == "method.kind" for axis in self.axes):
            raise InputError("A comparison chooses the kinds itself. Take method.kind out of [scan].")
        labels = [
            label.strip() for label in (_ENTRY.findall(methods) if isinstance(methods, str) else methods)
        ]
        kinds = [label.partition(":")[0].strip().lower() for label in labels]
        notes: dict[str, None] = {}
        options = Options(
            self.repeats,
            self.output.members,
            executor,
            folder,
            backend,
            strict,
            progress,
            checkpoint,
            checkpoint_every,
            resume,
        )
        result = compared(
            self._plan(notes), Scanned("method", labels, labels), kinds, self.axes, reference, options
        )
        return self._finished(result, {"scan": {"method": labels} | self.tables.get("scan", {})}, notes)

    def _plan(self, notes: dict[str, None]) -> Plan:
        def plan(point: Mapping[str, Any]) -> Run:
            tables = at_point(self.tables, {key: value for key, value in point.items() if key != "method"})
            tables.get("method", {}).pop("repeats", None)
            if "method" in point:
                tables, dropped = with_method(tables, point["method"])
                notes.update(dict.fromkeys(dropped))
            system, task, arguments, own = _call(tables)
            notes.update(dict.fromkeys(own))
            if task == "evolve" and "method" not in arguments:
                arguments["method"] = _usual_method(system, arguments.get("initial", "ground"))
            return Run.of(VERBS[task], system, arguments)

        return plan

    def _finished(self, result: Result, changes: dict[str, Any], notes: Iterable[str]) -> Result:
        ran, job = result.meta["job"], copy.deepcopy(self.tables | changes)
        for name, entry in job.get("parameters", {}).items():
            _keep_digest(entry, ran.get("parameters", {}).get(name))
        _keep_digest(job["task"].get("initial"), ran.get("task", {}).get("initial"))
        result.meta["job"] = job
        result.meta["notes"] = list(dict.fromkeys([*notes, *result.meta["notes"]]))
        try:
            converted = result if self.output.units is None else Result._of(self.output.units.applied(result))
        except InputError as error:  # a scanned name can turn out to be taken, which must not cost the run
            warnings.warn(f"The result stays in atomic units. {error}", stacklevel=3)
            return result
        converted._wavefunction = result._wavefunction
        return converted


def load_job(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Job:
    """Read a job file and apply overrides such as "method.samples=128", without solving anything."""
    tables = with_overrides(read_tables(Path(path)), overrides)
    for name in tables:
        if name not in _TOP_LEVEL:
            raise unknown("table or key at the top of the job:", name, _TOP_LEVEL)
    check_plain(tables)
    if "title" in tables:
        tables["title"] = _title(tables["title"])
    axes = read_scan(tables)
    first = at_point(tables, {axis.key: axis.values[0] for axis in axes}) if axes else tables
    system, task, arguments, notes = _call(first)
    repeats = read_repeats(table(tables, "method"), system.parameters)
    output = read_output(tables, task, list(arguments.get("observe", ())), axes)
    return Job(tables, system, task, arguments, notes, repeats, axes, output)


def run_job(path: str | os.PathLike[str], overrides: Iterable[str] = (), **options: Any) -> Result:
    """What `gpuicwf run` computes, with the options of `Job.run`. Unused keys leave meta["notes"]."""
    return load_job(path, overrides).run(**options)


def _call(tables: Mapping[str, Any]) -> tuple[System, str, dict[str, Any], list[str]]:
    for key in table(tables, "task").keys() & _ELSEWHERE.keys():
        raise InputError(f"The key {key!r} does not belong in [task]. {_ELSEWHERE[key]}")
    system = read_system(tables)
    task, arguments, notes = read_task(tables)
    if "method" in tables:
        arguments["method"], method_notes = read_method(table(tables, "method"), system.parameters)
        notes += method_notes
    return system, task, arguments, notes


def _keep_digest(given: Any, ran: Any) -> None:
    """The record says which content a file had. In a scan over files, `ran` may be another's."""
    if (
        isinstance(given, dict)
        and isinstance(ran, dict)
        and "sha256" in ran
        and given.get("file") == ran["file"]
    ):
        given["sha256"] = ran["sha256"]


def _title(given: Any) -> str:
    """One line without control characters, so that printing a result cannot disturb a terminal."""
    if not isinstance(given, str):
        raise InputError(f"The title must be text in quotes, not {given!r}.")
    return " ".join("".join(" " if unicodedata.category(c) == "Cc" else c for c in given).split())
