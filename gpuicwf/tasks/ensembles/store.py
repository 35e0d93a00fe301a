"""A folder of finished members, each an ordinary result file."""

import itertools
import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from gpuicwf.errors import InputError, RunError, shown
from gpuicwf.results.formats.result_file import check_writable
from gpuicwf.results.result import Result, load
from gpuicwf.tasks.ensembles.plan import Run
from gpuicwf.tasks.initial import identified
from gpuicwf.tasks.resuming import version_1
from gpuicwf.tasks.resuming.checkpoint import Place
from gpuicwf.tasks.resuming.fingerprint import chosen, fingerprint

# Digests of the scanned values and of the whole run there, then the seed.
_NAME = re.compile(r"member-(?P<tag>(?P<point>[0-9a-f]{12})-[0-9a-f]{16})-\d+\.(json|nc|checkpoint)")
# Up to this many numbers, JSON is the quicker to write.
_FEW = 10_000


class ForeignMembers(InputError):
    """The folder holds the members of another job."""


class Tags(NamedTuple):
    """The digests that name a point's member files, in the current format and in format version 1."""

    new: str
    old: str

    @classmethod
    def of(cls, point: Mapping[str, str], run: Run) -> "Tags":
        head = fingerprint(sorted(point.items()))[:12]
        start = identified(run.system, run.arguments.get("initial"))
        arguments = sorted(chosen(run.verb, run.arguments).items())
        digest = fingerprint((run.verb.__name__, run.system, arguments, run.method, start))
        return cls(f"{head}-{digest[:16]}", f"{head}-{version_1.member_digest(run, start)[:16]}")


class Store:
    """The member files in a folder. An unwritable folder, or one with another job's members, is refused."""

    def __init__(self, folder: Any, tags: Collection[Tags]) -> None:
        if not isinstance(folder, str | os.PathLike) or "\0" in str(folder):
            raise InputError(f"folder must be the path of a folder for the members, not {shown(folder)}.")
        self.folder = Path(folder).expanduser()
        try:
            self.folder.mkdir(exist_ok=True)
            found = [match for name in os.listdir(self.folder) if (match := _NAME.fullmatch(name))]
        except OSError as error:
            raise InputError(f"Cannot keep members in {folder}: {error.strerror}. Choose another.") from None
        check_writable(self.folder / "member.nc")
        wanted = {own.new.partition("-")[0]: own for own in tags}
        same = [match["tag"] in wanted[match["point"]] for match in found if match["point"] in wanted]
        if found and not (same and all(same)):
            raise ForeignMembers(
                f"The members in {folder} come from a different job. "
                "Undo the change to continue them, or delete the folder or choose another to start afresh."
            )

    def load(self, tags: Tags, seed: int | None) -> Result | None:
        """The saved member, or None if it is missing or damaged."""
        for tag, suffix in itertools.product(tags, (".json", ".nc")):
            with suppress(InputError):
                return load(self._path(tag, seed, suffix))
        return None

    def save(self, tags: Tags, seed: int | None, result: Result) -> bool:
        suffix = ".json" if sum(result[name].size for name in result) <= _FEW else ".nc"
        try:
            result.save(self._path(tags.new, seed, suffix))
        except (InputError, RunError):
            message = f"Some members could not be saved in {self.folder}, so a rerun would repeat them."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            return False
        return True

    def checkpoint(self, tags: Tags, seed: int | None) -> Place:
        """The place of a running member's checkpoint."""
        tag = tags.old if self._path(tags.old, seed, ".checkpoint").exists() else tags.new
        return Place(self._path(tag, seed, ".checkpoint").absolute(), job=f"{tag}-{seed}")

    def _path(self, tag: str, seed: int | None, suffix: str) -> Path:
        return self.folder / f"member-{tag}-{seed or 0}{suffix}"


def discard(folder: Path) -> None:
    """Remove the members, and the folder if it holds nothing else."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if _NAME.fullmatch(path.name) or path.match(".gpuicwf-*.part"):
                path.unlink()
        folder.rmdir()


@contextmanager
def removed_if_empty(folder: Path | None) -> Iterator[None]:
    try:
        yield
    finally:
        if folder:
            with suppress(OSError):
                folder.rmdir()
