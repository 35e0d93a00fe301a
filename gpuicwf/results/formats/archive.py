"""A NumPy .npz file of plain arrays with one JSON record, for checkpoints and states. It has checksums."""

import json
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf.errors import InputError

_RECORD = "record.json"


def write(path: Path, record: str, arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    """Write the arrays one at a time, so that only one has to be on the host at once."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(_RECORD, record)
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                # A transposed view keeps its order, on which the last bit of a product can depend.
                laid_out = array if array.flags.forc else array.copy(order="K")
                np.lib.format.write_array(file, laid_out, allow_pickle=False)


class Archive:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.record: Mapping[str, Any] = json.loads(archive.read(_RECORD))

    def __getitem__(self, name: str) -> np.ndarray:
        with self._archive.open(f"{name}.npy") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            if file.read(1) or array.dtype.kind not in "biufc":
                raise ValueError(f"{name} is not an array of numbers")
        return array


@contextmanager
def opened(path: str | os.PathLike[str], kind: str, newest: int, fix: str) -> Iterator[Archive]:
    """Open an archive of this `kind`. Any error while it is open is reported as damage, with `fix`."""
    if not os.path.isfile(path):
        raise InputError(f"Cannot read the {kind} {path}: there is no such file.")
    try:
        with zipfile.ZipFile(path) as file:
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in file.infolist()):
                raise ValueError("it is compressed")
            archive = Archive(file)
            if archive.record["format"] != f"gpuicwf {kind}":
                raise ValueError(f"it is a {str(archive.record['format'])[:40]!r}")
            check_version(path, int(archive.record["format_version"]), newest)
            yield archive
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}.") from None
    # Each parser has exceptions of its own, and a damaged header can ask for any amount of memory.
    except Exception as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"{path} is damaged, or is not a gpuicwf {kind} ({cause}). {fix}") from error


def check_version(path: str | os.PathLike[str], version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this gpuicwf reads up to version {newest}. "
            "Upgrade gpuicwf."
        )
