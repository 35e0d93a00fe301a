"""`Job`: a job file that is read and ready to run, by its own method or by several."""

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
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.jobs.overrides import at_point, read_scan, with_overrides
from gpuicwf.jobs.reading import check_plain, read_tables, table
from gpuicwf.jobs.tables import Output, read_call, read_output, read_repeats, with_method
from gpuicwf.results.result import Result
from gpuicwf.system.system import System
from gpuicwf.tasks import VERBS
from gpuicwf.tasks.ensembles.ensemble import Ensemble, Options, is_ensemble, with_options
from gpuicwf.tasks.ensembles.plan import Plan, Run, Scanned
from gpuicwf.tasks.ensembles.scans import compared
from gpuicwf.tasks.resuming.checkpoint import EVERY

_TABLES = ("parameters", "particles", "hamiltonian", "task", "observe", "method", "scan", "output")
_TOP_LEVEL = ("title", *_TABLES)
# Commas separate the methods of a comparison, except inside a list.
_ENTRY = re.compile(r"(?:\[[^\]]*\]|[^,])+")


@dataclass(frozen=True)
class Job:
    """One call of a verb, or a scan of such calls, as `load_job` reads it from a file.

    `tables` holds the file's content with the overrides applied. `task` names the verb, which is called with
    `system` and the keywords `arguments`; in a scan these are the first point's. `axes` lists the scanned
    keys with their values, and `repeats` is the number of seeds at each point. `output` has the keys of
    [output], and `notes` name the parts of the job that the call does not use.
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

    @with_options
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
        """Compute the job, with its repeats and scan, and return its Result in the units of [output]."""
        notes = dict.fromkeys(self.notes)
        how: dict[str, Any] = {"backend": backend, "strict": strict, "progress": progress}
        if checkpoint is not None or resume or checkpoint_every != EVERY:
            how |= {"checkpoint": checkpoint, "checkpoint_every": checkpoint_every, "resume": resume}
        if self.is_ensemble or is_ensemble(1, self.output.members, executor, folder):
            result = self._ensemble(notes, executor=executor, folder=folder, **how).run()
        else:
            result = VERBS[self.task](self.system, **self.arguments, **how)
        # The method's defaults stay in the record, since a later version may have others.
        method = result.meta["job"]["method"] | self.tables.get("method", {})
        return self._finished(result, {"method": method}, notes)

    @with_options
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
        """Compute the job by each of `methods`, and return one Result like that of `gpuicwf.compare`.

        Each method is a kind with any settings of its own, as in "relaxed:samples=8". Errors are measured
        from the entry `reference`, by default the exact method if it is listed and otherwise the first.
        """
        options = Options.taken_from(locals() | {"repeats": self.repeats, "members": self.output.members})
        if any(axis.key == "method.kind" for axis in self.axes):
            raise InputError("A comparison chooses the kinds itself. Take method.kind out of [scan].")
        labels = [text.strip() for text in (_ENTRY.findall(methods) if isinstance(methods, str) else methods)]
        kinds = [label.partition(":")[0].strip().lower() for label in labels]
        notes: dict[str, None] = {}
        by_method = Scanned("method", labels, labels)
        result = compared(self._plan(notes), by_method, kinds, self.axes, reference, options)
        return self._finished(result, {"scan": {"method": labels} | self.tables.get("scan", {})}, notes)

    def _ensemble(self, notes: dict[str, None], **how: Any) -> Ensemble:
        options = Options(self.repeats if self.is_ensemble else 1, self.output.members, **how)
        return Ensemble(self._plan(notes), self.axes, options)

    def _plan(self, notes: dict[str, None]) -> Plan:
        def plan(point: Mapping[str, Any]) -> Run:
            tables = at_point(self.tables, {key: value for key, value in point.items() if key != "method"})
            tables.get("method", {}).pop("repeats", None)
            if "method" in point:
                tables, dropped = with_method(tables, point["method"])
                notes.update(dict.fromkeys(dropped))
            system, task, arguments, own = read_call(tables)
            notes.update(dict.fromkeys(own))
            return Run.of(VERBS[task], system, arguments)

        return plan

    def _finished(self, result: Result, changes: dict[str, Any], notes: Iterable[str]) -> Result:
        ran, job = result.meta["job"], copy.deepcopy(self.tables | changes)
        for name, entry in job.get("parameters", {}).items():
            _keep_digest(entry, ran.get("parameters", {}).get(name))
        _keep_digest(job["task"].get("initial"), ran.get("task", {}).get("initial"))
        for name, grid in ({} if "scan" in job else result.meta.get("grids", {})).items():
            job["particles"][name]["grid"] = grid[0] if len(grid) == 1 else grid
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
    """Read and check the TOML file `path`, without solving anything, and return its Job.

    Each of `overrides` changes one value, as in "method.samples=128".
    """
    tables = with_overrides(read_tables(Path(path)), overrides)
    for name in tables:
        if name not in _TOP_LEVEL:
            raise unknown("table or key at the top of the job:", name, _TOP_LEVEL)
    check_plain(tables)
    if "title" in tables:
        tables["title"] = _title(tables["title"])
    axes = read_scan(tables)
    first = at_point(tables, {axis.key: axis.values[0] for axis in axes}) if axes else tables
    system, task, arguments, notes = read_call(first)
    repeats = read_repeats(table(tables, "method"), system.parameters)
    output = read_output(tables, task, list(arguments.get("observe", ())), axes)
    return Job(tables, system, task, arguments, notes, repeats, axes, output)


@with_options
def run_job(path: str | os.PathLike[str], overrides: Iterable[str] = (), **options: Any) -> Result:
    """The Result of the job file `path` with `overrides` such as "method.samples=128", as by `gpuicwf run`.

    `options` are those that every verb takes. Unused parts of the job are listed in meta["notes"].
    """
    return load_job(path, overrides).run(**options)


def _keep_digest(given: Any, ran: Any) -> None:
    """Copy a file's digest from the run's record, unless a scan over files recorded another file there."""
    digested = isinstance(ran, dict) and "sha256" in ran
    if digested and isinstance(given, dict) and given.get("file") == ran["file"]:
        given["sha256"] = ran["sha256"]


def _title(given: Any) -> str:
    """The title as one line without control characters, which could disturb a terminal."""
    if not isinstance(given, str):
        raise InputError(f"The title must be text in quotes, not {shown(given)}.")
    return " ".join("".join(" " if unicodedata.category(c) == "Cc" else c for c in given).split())
