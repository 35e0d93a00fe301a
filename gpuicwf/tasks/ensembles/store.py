"""A folder of finished members, each an ordinary result file."""

import os
import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuicwf.errors import InputError, RunError
from gpuicwf.results.formats.result_file import check_writable
from gpuicwf.results.result import Result, load
from gpuicwf.tasks.ensembles.plan import Run
from gpuicwf.tasks.initial import identified
from gpuicwf.tasks.resuming.checkpoint import Place
from gpuicwf.tasks.resuming.fingerprint import fingerprint
from gpuicwf.version import __version__

# Digests of the scanned values and of the whole run there, then the seed.
_NAME = re.compile(r"member-(?P<tag>(?P<point>[0-9a-f]{12})-[0-9a-f]{16})-\d+\.(json|nc|checkpoint)")
# Up to this many numbers, JSON is the quicker to write.
_FEW = 10_000


def tag(point: Mapping[str, str], run: Run) -> str:
    start = identified(run.system, run.arguments.get("initial"))
    return f"{fingerprint(sorted(point.items()))[:12]}-{fingerprint((__version__, run, start))[:16]}"


class Store:
    """Making it refuses a folder that cannot be written, or whose members are another job's."""

    def __init__(self, folder: Any, tags: Collection[str]) -> None:
        if not isinstance(folder, str | os.PathLike) or "\0" in str(folder):
            raise InputError(f"folder must be the path of a folder for the members, not {folder!r}.")
        self.folder = Path(folder).expanduser()
        try:
            self.folder.mkdir(exist_ok=True)
            found = [match for name in os.listdir(self.folder) if (match := _NAME.fullmatch(name))]
        except OSError as error:
            raise InputError(f"Cannot keep members in {folder}: {error.strerror}. Choose another.") from None
        check_writable(self.folder / "member.nc")
        wanted = {own.partition("-")[0]: own for own in tags}
        same = [match["tag"] == wanted[match["point"]] for match in found if match["point"] in wanted]
        if found and not (same and all(same)):
            raise InputError(
                f"The members in {folder} come from a different job, or another version of gpuicwf. "
                "Undo the change to continue them, or delete the folder or choose another to start afresh."
            )

    def load(self, tag: str, seed: int | None) -> Result | None:
        """None if the member is missing or damaged, and so has to be computed."""
        for suffix in (".json", ".nc"):
            with suppress(InputError):
                return load(self._path(tag, seed, suffix))
        return None

    def save(self, tag: str, seed: int | None, result: Result) -> bool:
        suffix = ".json" if sum(result[name].size for name in result) <= _FEW else ".nc"
        try:
            result.save(self._path(tag, seed, suffix))
        except (InputError, RunError):
            message = f"Some members could not be saved in {self.folder}, so a rerun would repeat them."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            return False
        return True

    def checkpoint(self, tag: str, seed: int | None) -> Place:
        """Where a member saves itself while it runs."""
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
