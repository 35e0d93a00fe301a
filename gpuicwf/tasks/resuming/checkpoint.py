"""A run's checkpoint: when it is read, refused, written and removed."""

import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from gpuicwf import checks
from gpuicwf.context import Context
from gpuicwf.errors import InputError, RunError, shown
from gpuicwf.methods import Auto, Method, former_defaults
from gpuicwf.results.files import check_place, clear_leftovers, writing
from gpuicwf.stopping import terminable
from gpuicwf.system.system import System
from gpuicwf.tasks.resuming import checkpoint_file, version_1
from gpuicwf.tasks.resuming.fingerprint import as_given, fingerprint
from gpuicwf.tasks.resuming.format import Snapshots
from gpuicwf.version import __version__

EVERY = 60.0  # seconds
# Kept beside the job's digests, and not compared.
_SHAPES = "the shapes"
_NOTED = ("the version of gpuicwf", _SHAPES)


class OutOfTime(RunError):
    """`max_seconds` have passed. The run is saved, as for an interruption."""


@dataclass
class Place:
    """Where a checkpoint goes that nobody has named, so that an unwritable one only warns when it is due.

    One that `lingers` outlasts the run, for a caller that has yet to save the result.
    """

    path: Path
    lingers: bool = False
    # A digest of the job, from a caller that has one.
    job: str | None = None
    # Whether the file is this run's own: it has written it, or continued from it.
    used: bool = False

    def __fspath__(self) -> str:
        return str(self.path)

    def clear(self) -> None:
        with suppress(OSError):
            if self.used:
                self.path.unlink()
                self.used = False


class Checkpoint:
    """A verb's three keywords about its checkpoint, checked."""

    def __init__(self, path: Any, every: Any, resume: Any) -> None:
        self._every, self._resume = checks.real(every, "checkpoint_every"), checks.flag(resume, "resume")
        if self._every < 0:
            raise InputError(f"checkpoint_every is a number of seconds, 0 or more, not {shown(every)}.")
        if path is None and self._resume:
            raise InputError('resume needs the checkpoint to continue, as in checkpoint="run.checkpoint".')
        self.place = path if path is None or isinstance(path, Place) else named_place(path)
        self.notes: list[str] = []
        self._warned = False

    def begun_by(self, method: Method) -> Method:
        """`method`, or an earlier release's default if the run that is to continue began with that."""
        if self._resume and method == Auto() and self.place and os.path.exists(self.place.path):
            version, _, found = checkpoint_file.read_record(self.place.path)
            for former in former_defaults():
                if fingerprint(former, version_1.view if version == 1 else as_given) == found.get(
                    "the method"
                ):
                    return former
        return method

    def shapes(self) -> dict[str, list[int]] | None:
        """Each particle's counts in the run that is to continue. An earlier release did not note them."""
        if not (self._resume and self.place and os.path.exists(self.place.path)):
            return {}
        noted = checkpoint_file.read_record(self.place.path)[2].get(_SHAPES)
        return None if noted is None else json.loads(noted)

    def begun_on(self, system: System) -> System:
        """`system`, with its steps at their point values if the run began so, under an earlier release."""
        return system.sampled() if self.shapes() is None else system

    @contextmanager
    def kept(self, context: Context, system: System, job: Mapping[str, Any]) -> Iterator[None]:
        """Open the context's journal. `job` names all else that decides the numbers."""
        if (place := self.place) is None:
            yield
            return
        parts = {"the system": system, **job} if place.job is None else {"the job": place.job}
        digests = {name: fingerprint(part) for name, part in parts.items()}
        if not system.tabulator.sampled:
            digests[_SHAPES] = json.dumps({name: p.grid.shape for name, p in system.particles.items()})
        backend, journal = context.backend, context.journal
        journal.open(
            Snapshots({"backend": backend, "system": system}, backend.to_device),
            self._read(place, parts, partial(version_1.migrated, system=system, job=job)),
            lambda entries: self._write(place, digests, entries, context),
            self._every,
        )

        def save(stop: BaseException) -> None:
            journal.write()
            if place.used and os.path.exists(place.path):
                stop.add_note(f"The run is saved in {place.path}.")

        try:
            with terminable(save):
                yield
        except (KeyboardInterrupt, SystemExit, OutOfTime) as stop:
            save(stop)
            raise
        finally:
            journal.close()
        if not place.lingers:
            place.clear()

    def _read(self, place: Place, parts: Mapping[str, Any], migrate: Callable[[Any], Any]) -> dict[str, Any]:
        path = place.path
        if self._resume:
            clear_leftovers(path)
        if not os.path.exists(path):
            self.notes += [f"There was no checkpoint {path}, so the run began afresh."] * self._resume
            return {}
        version, writer, found = checkpoint_file.read_record(path)
        if not self._resume:
            warnings.warn(
                f"{path} holds an unfinished run, and this one begins afresh. To continue the other, stop "
                f"and resume; otherwise delete it. It becomes {path.name}.previous if this run saves.",
                RuntimeWarning,
                stacklevel=1,
            )
            return {}
        found = {name: digest for name, digest in found.items() if name not in _NOTED}
        view = version_1.view if version == 1 else as_given
        digests = {name: fingerprint(part, view) for name, part in parts.items()}
        if changed := [name for name in {**digests, **found} if digests.get(name) != found.get(name)]:
            raise InputError(
                f"The checkpoint {path} comes from a different job. What has changed: {', '.join(changed)}. "
                "Undo the change to continue it, or delete it to start afresh."
            )
        entries, place.used = checkpoint_file.read_entries(path, migrate if version == 1 else dict), True
        self.notes.append(f"The run was continued from {path}.")
        if writer != __version__:
            self.notes.append(
                "Another release of gpuicwf wrote the checkpoint. The run went on from its stored state, "
                "and may differ from an unbroken one within the method's accuracy."
            )
        return entries

    def _write(
        self, place: Place, digests: Mapping[str, str], entries: Mapping[str, Any], context: Context
    ) -> None:
        try:
            with writing(place.path) as temporary:
                checkpoint_file.write(temporary, digests, entries, context.backend)
                if not place.used and os.path.exists(place.path):
                    os.replace(place.path, f"{place.path}.previous")
                # Set first, or a signal just after the replacement would take the new file for another run's.
                place.used = True
        except RunError as error:  # the run may well finish without it
            if not self._warned:
                self._warned = True
                warnings.warn(f"No checkpoint could be saved. {error}", RuntimeWarning, stacklevel=1)


def named_place(path: Any) -> Place:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f'checkpoint must be the path of a file, as in "run.checkpoint", not {shown(path)}.')
    check_place(path)
    return Place(Path(os.path.realpath(os.path.expanduser(path))))
