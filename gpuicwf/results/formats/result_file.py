"""Saving and reading a result, in the format that the file's suffix names."""

import os
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from gpuicwf.errors import InputError, shown
from gpuicwf.results.dataset import FORMAT_VERSION, Dataset
from gpuicwf.results.files import check_place, real_path, writing
from gpuicwf.results.formats import csv_file, json_file, layout, netcdf_file
from gpuicwf.results.formats.archive import check_version

_FORMATS = {".nc": netcdf_file, ".json": json_file, ".csv": csv_file}


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a path that `save` could not write."""
    _format(path)
    check_place(path)


def save(result: Dataset, path: str | os.PathLike[str]) -> None:
    check_writable(path)
    described = {n: layout.describe(result[n], result.dimensions[n], result.units[n]) for n in result}
    record = {**result.meta, "format_version": FORMAT_VERSION, "layout": described}
    with writing(path) as temporary:
        _format(path).write({name: layout.to_stored(result[name]) for name in result}, record, temporary)


def read(path: str | os.PathLike[str]) -> Dataset:
    file_format, source = _format(path), real_path(path)
    try:
        source.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        stored, record = file_format.read(source, partial(_checked, path))
        described = record["layout"]
        return Dataset(
            {name: layout.from_stored(name, stored[name], entry) for name, entry in described.items()},
            {name: entry["dimensions"] for name, entry in described.items()},
            {key: value for key, value in record.items() if key != "layout"},
            units={name: str(entry["units"]) for name, entry in described.items() if "units" in entry},
        )
    except (InputError, ImportError, MemoryError):
        raise
    # Each parser has exceptions of its own for bytes that make no sense.
    except Exception as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).partition("\n")[0][:120]
        raise InputError(f"{path} is damaged, or is not a gpuicwf result ({cause}).") from error


def _format(path: Any) -> ModuleType:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the path of a result file, not {shown(path)}.")
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"Cannot tell the format of {path}. End its name with one of {', '.join(_FORMATS)}.")
    return _FORMATS[suffix]


def _checked(path: str | os.PathLike[str], record: Any) -> layout.Record:
    version = record.get("format_version") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("it has no format version")
    check_version(path, version, FORMAT_VERSION)
    return record
