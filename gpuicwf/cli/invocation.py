"""What `run` and `compare` share: check the outputs, compute where the flags say, and deliver the result."""

import json
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuicwf.cli.messages import say
from gpuicwf.cli.output import check_output, check_picture, draw, save_or_rescue
from gpuicwf.cli.progress import progress_display
from gpuicwf.errors import InputError, RunError
from gpuicwf.jobs import Job, load_job
from gpuicwf.methods import Ehrenfest, Hermitian
from gpuicwf.results.files import clear_leftovers
from gpuicwf.results.outcome import check_states_path
from gpuicwf.results.result import Result
from gpuicwf.tasks.ensembles.cluster import joined_client, local_client
from gpuicwf.tasks.ensembles.store import discard
from gpuicwf.tasks.resuming.checkpoint import EVERY, Place, named_place, terminable


@dataclass(frozen=True)
class Invocation:
    path: Path
    output: Path | None
    picture: Path | None
    units: str | None
    overrides: Sequence[str]
    backend: str
    strict: bool | None
    quiet: bool
    workers: int | None
    scheduler: str | None
    folder: Path | None
    resume: bool
    checkpoint: Path | None
    checkpoint_every: float | None
    states: Path | None = None

    def job(self) -> Job:
        units = [] if self.units is None else [f"output.units={json.dumps(self.units, ensure_ascii=False)}"]
        job = load_job(self.path, [*self.overrides, *units])
        if self.output is not None:
            check_output(self.output, self.path)
        if self.picture is not None:
            check_picture(self.picture, self.path)
            if self.picture.suffix.lower() == ".gif" and not job.arguments.get("densities"):
                raise InputError(
                    "A .gif animates densities, and the job has none. Add task.densities, or use .png."
                )
        if self.states is not None:
            self._check_states(job, self.states)
        others = (self.path, self.output, self.picture, self.states)
        if self.checkpoint and os.path.realpath(self.checkpoint) in (
            os.path.realpath(p) for p in others if p
        ):
            raise InputError(
                f"The checkpoint {self.checkpoint} is also the job or an output. Choose another name."
            )
        return job

    def _check_states(self, job: Job, path: Path) -> None:
        check_states_path(path)
        if job.task not in ("eigenstates", "evolve"):
            raise InputError(f"--states needs the task eigenstates or evolve, and this is {job.task}.")
        if job.is_ensemble or job.output.members or self.folder or self.scheduler:
            raise InputError(
                "--states needs a single run in this process. Leave out repeats, scans and members."
            )
        if isinstance(method := job.arguments.get("method"), Hermitian | Ehrenfest):
            raise InputError(f"The method {method.kind!r} has no wavefunction for --states. Use another.")

    def carry_out(self, compute: Callable[..., Result], notes: Sequence[str], several: bool) -> None:
        """`notes` are those known beforehand, and `several` says that there is more than one member."""
        self._note(*notes)
        if self.workers is not None and not several:
            self._note("The job is a single run, so it needs no workers. Repeats and scans use them.")
        # What is finished waits beside the output until that is written.
        place, spare = None, None
        if not several and not self.folder:
            usual = Path(f"{self.output or self.path.stem}.checkpoint")
            place = (
                named_place(self.checkpoint, lingers=True) if self.checkpoint else Place(usual, lingers=True)
            )
        elif not self.folder and (self.checkpoint or self.output or self.resume):
            spare = Path(f"{self.checkpoint or self.output or self.path.stem}.members")
        for written in filter(None, (self.output, self.states)) if self.resume else ():
            clear_leftovers(written)
        every = EVERY if self.checkpoint_every is None else self.checkpoint_every
        try:
            with (
                terminable(),
                self._client(several) as client,
                nullcontext() if self.quiet else progress_display() as progress,
            ):
                options = {"backend": self.backend, "strict": self.strict, "progress": progress}
                saving = {"checkpoint": place, "checkpoint_every": every, "resume": self.resume}
                result = compute(executor=client, folder=self.folder or spare, **saving, **options)
        finally:
            with suppress(OSError):
                if spare:
                    spare.rmdir()  # only if empty
        self._note(*(note for note in result.meta["notes"] if note not in notes))
        self._deliver(result, spare, place)

    def _client(self, several: bool) -> AbstractContextManager[Any]:
        if self.scheduler is not None:
            return joined_client(self.scheduler)
        return local_client(self.workers) if self.workers is not None and several else nullcontext()

    def _deliver(self, result: Result, spare: Path | None, place: Place | None) -> None:
        # Saving comes first, so that a closed pipe cannot cost the result.
        unsaved = None if self.output is None else save_or_rescue(result, self.output)
        try:
            if self.states is not None:
                result.save_states(self.states)
        except (InputError, RunError) as error:
            unsaved = unsaved or str(error)
        if spare and not unsaved:
            discard(spare)
        if place and not unsaved:
            place.clear()
        if not self.quiet or self.output is None or unsaved:
            print(result, flush=True)
        if unsaved:
            raise RunError(unsaved)
        if self.picture is not None:
            draw(result, self.picture)
            self._note(f"The picture is in {self.picture}.")
        if result.meta.get("missed_tolerance"):
            kept = "" if self.output is None else f" The result is in {self.output} all the same."
            raise RunError(
                f"The run missed its tolerance. Loosen method.tolerance or allow a larger basis.{kept}"
            )

    def _note(self, *notes: str) -> None:
        for note in [] if self.quiet else notes:
            say("note", note)
