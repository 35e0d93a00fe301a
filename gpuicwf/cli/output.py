"""The files that a command writes: checked before the work, and the result rescued if it cannot be saved."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from gpuicwf.errors import InputError
from gpuicwf.results.files import MOVING, STILL, picture_format
from gpuicwf.results.formats.result_file import check_writable
from gpuicwf.results.result import Result


def check_output(output: Path, job: Path) -> None:
    if os.path.exists(output) and output.samefile(job):
        raise InputError(f"The output {output} is the job file. Choose another name.")
    check_writable(output)


def check_picture(picture: Path, source: Path) -> None:
    if os.path.exists(picture) and picture.samefile(source):
        raise InputError(f"The picture {picture} would replace {source}. Choose another name.")
    picture_format(picture, STILL + MOVING)


def draw(result: Result, picture: Path, only: list[str] | None = None) -> None:
    (result.animate if picture.suffix.lower() in MOVING else result.plot)(picture, only=only)


def save_or_rescue(result: Result, output: Path) -> str | None:
    """Nothing if the result is in `output`; otherwise what went wrong and where the result went."""
    try:
        result.save(output)
    except Exception as error:  # whatever the cause, the computation must not be lost
        rescued = _rescue(result)
        fate = f"The result is in {rescued} instead." if rescued else "No copy could be written either."
        return f"Saving {output} failed: {str(error).rstrip('.')}. {fate}"
    return None


def _rescue(result: Result) -> Path | None:
    """JSON holds everything, and needs no library that might be the cause."""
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
