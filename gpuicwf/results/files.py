"""Checks on the paths of outputs, and atomic writing, which never damages an earlier file."""

import hashlib
import os
import secrets
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gpuicwf.errors import InputError, RunError, shown

STILL = (".png", ".pdf", ".svg")
MOVING = (".gif",)


def check_place(path: str | os.PathLike[str]) -> None:
    """Refuse a path at which no file of any format could be written."""
    try:
        target = real_path(path)
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(target.stat().st_mode):
                raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
            if not os.access(target, os.W_OK):
                raise InputError(f"Cannot write {path}: the file is read-only. Choose another name.")
        if not target.parent.exists():
            raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def picture_format(path: Any, suffixes: tuple[str, ...]) -> str:
    """The format of a picture, such as "png". An unwritable path or another suffix is refused."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the path of a picture, not {shown(path)}.")
    if (suffix := Path(path).suffix.lower()) not in suffixes:
        raise InputError(f"Cannot draw to {path}. End its name with one of {', '.join(suffixes)}.")
    check_place(path)
    return suffix[1:]


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file beside `path`, which replaces `path` once it is complete and on the disk."""
    try:
        target = real_path(path)
        temporary = target.with_name(f"{_stem(target)}-{secrets.token_hex(8)}.part")
        try:
            temporary.touch(exist_ok=False)
            with suppress(OSError):
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"Writing {path} failed: {error.strerror or error}. Any earlier file of that name is unchanged."
        ) from error


def clear_leftovers(path: str | os.PathLike[str]) -> None:
    """Remove the temporary files of runs that were killed while they wrote `path`."""
    target = real_path(path)
    with suppress(OSError):
        for leftover in list(target.parent.glob(f"{_stem(target)}-*.part")):
            leftover.unlink()


def real_path(path: str | os.PathLike[str]) -> Path:
    """The path with links followed, so that saving replaces the file and keeps the link."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _stem(target: Path) -> str:
    return f".gpuicwf-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
