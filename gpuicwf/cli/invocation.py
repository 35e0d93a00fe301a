"""What `run` and `compare` share: check the outputs, compute, and save the result or rescue it."""

import json
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuicwf.cli.messages import progress_display, say
from gpuicwf.errors import InputError, RunError
from gpuicwf.jobs import Job, load_job
from gpuicwf.results.files import MOVING, STILL, clear_leftovers, picture_format
from gpuicwf.results.formats.result_file import check_writable
from gpuicwf.results.outcome import check_states_path
from gpuicwf.results.result import Result
from gpuicwf.tasks.ensembles.cluster import joined_client, local_client
from gpuicwf.tasks.ensembles.store import discard, removed_if_empty
from gpuicwf.tasks.resuming.checkpoint import EVERY, Place, named_place


@dataclass(frozen=True)
class Invocation:
    """The flags of `run` and `compare`."""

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
        """The job, once all the files that it will write have been checked."""
        job = load_with_units(self.path, self.overrides, self.units)
        if self.output is not None:
            if os.path.exists(self.output) and self.output.samefile(self.path):
                raise InputError(f"The output {self.output} is the job file. Choose another name.")
            check_writable(self.output)
        if self.picture is not None:
            check_picture(self.picture, self.path)
            moves = any(map(job.arguments.get, ("densities", "momenta", "density_matrices")))
            if self.picture.suffix.lower() == ".gif" and not (moves and job.task == "evolve"):
                raise InputError(
                    "A .gif animates densities, and the job has none in time. Add task.densities or use .png."
                )
        if self.states is not None:
            self._check_states(job, self.states)
        others = [os.path.realpath(p) for p in (self.path, self.output, self.picture, self.states) if p]
        if self.checkpoint and os.path.realpath(self.checkpoint) in others:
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
        if (method := job.arguments.get("method")) is not None and not method.has_wavefunction:
            raise InputError(f"The method {method.kind!r} has no wavefunction for --states. Use another.")

    def carry_out(self, compute: Callable[..., Result], notes: Sequence[str], several: bool) -> None:
        """Compute and deliver. `notes` are known beforehand, and `several` says that it is an ensemble."""
        self._note(*notes)
        if self.workers is not None and not several:
            self._note("The job is a single run, so it needs no workers. Repeats and scans use them.")
        # The checkpoint or the members stay beside the output until that is written.
        place, scratch = None, None
        if not several and not self.folder:
            usual = Path(f"{self.output or self.path.stem}.checkpoint")
            place = named_place(self.checkpoint) if self.checkpoint else Place(usual)
            place.lingers = True
        elif not self.folder and (self.checkpoint or self.output or self.resume):
            scratch = Path(f"{self.checkpoint or self.output or self.path.stem}.members")
        for written in filter(None, (self.output, self.states)) if self.resume else ():
            clear_leftovers(written)
        every = EVERY if self.checkpoint_every is None else self.checkpoint_every
        with (
            removed_if_empty(scratch),
            self._client(several) as client,
            nullcontext() if self.quiet else progress_display() as progress,
        ):
            options = {"backend": self.backend, "strict": self.strict, "progress": progress}
            saving = {"checkpoint": place, "checkpoint_every": every, "resume": self.resume}
            result = compute(executor=client, folder=self.folder or scratch, **saving, **options)
        self._note(*(note for note in result.meta["notes"] if note not in notes))
        self._deliver(result, scratch, place)

    def _client(self, several: bool) -> AbstractContextManager[Any]:
        if self.scheduler is not None:
            return joined_client(self.scheduler)
        return local_client(self.workers) if self.workers is not None and several else nullcontext()

    def _deliver(self, result: Result, scratch: Path | None, place: Place | None) -> None:
        # Saving comes first, so that a closed pipe cannot cost the result.
        unsaved = None if self.output is None else _save_or_rescue(result, self.output)
        try:
            if self.states is not None:
                result.save_states(self.states)
        except (InputError, RunError) as error:
            unsaved = unsaved or str(error)
        if scratch and not unsaved:
            discard(scratch)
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


def load_with_units(path: Path, overrides: Sequence[str], units: str | None) -> Job:
    more = [] if units is None else [f"output.units={json.dumps(units, ensure_ascii=False)}"]
    return load_job(path, [*overrides, *more])


def check_picture(picture: Path, source: Path) -> None:
    if os.path.exists(picture) and picture.samefile(source):
        raise InputError(f"The picture {picture} would replace {source}. Choose another name.")
    picture_format(picture, STILL + MOVING)


def draw(result: Result, picture: Path, only: list[str] | None = None, log: list[str] | None = None) -> None:
    (result.animate if picture.suffix.lower() in MOVING else result.plot)(picture, only=only, log=log)


def _save_or_rescue(result: Result, output: Path) -> str | None:
    """Save the result. Return None, or a message that says what failed and where the result went instead."""
    try:
        result.save(output)
    except Exception as error:  # whatever the cause, the computation must not be lost
        rescued = _rescue(result)
        fate = f"The result is in {rescued} instead." if rescued else "No copy could be written either."
        return f"Saving {output} failed: {str(error).rstrip('.')}. {fate}"
    return None


def _rescue(result: Result) -> Path | None:
    """Save in the working or the temporary folder as JSON, which needs no library that might be at fault."""
    for folder in (os.curdir, None):
        with suppress(OSError):
            handle, name = tempfile.mkstemp(prefix="gpuicwf-rescued-", suffix=".json", dir=folder)
            os.close(handle)
            try:
                result.save(name)
            except Exception:
                os.unlink(name)
            else:
                return Path(name).absolute()
    return None
