"""The `gpuicwf` command. Its `main` turns errors into messages and an exit status."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from gpuicwf.cli.arguments import parser
from gpuicwf.cli.messages import say, warnings_as_lines
from gpuicwf.errors import InputError, RunError
from gpuicwf.stopping import terminable

_FAILED, _BAD_INPUT, _INTERRUPTED, _TERMINATED = 1, 2, 130, 143


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:
        # The process is ours, and its last collection would take as long as a small job.
        atexit.register(gc.freeze)
    options = vars(parser().parse_args(argv))
    try:
        with warnings_as_lines(), terminable(_stopped, interrupts=True):
            options.pop("command")(**options)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), _BAD_INPUT)
    except RunError as error:
        return _fail(str(error), _FAILED)
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        return _fail(f"Out of memory{detail}. Use fewer samples, levels or grid points.", _FAILED)
    except KeyboardInterrupt as stop:
        return _stopped(stop)
    except SystemExit as stop:
        if stop.code != _TERMINATED:
            raise
        return _stopped(stop)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python flushes once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    return 0


def _stopped(stop: BaseException) -> int:
    is_ctrl_c, saved = isinstance(stop, KeyboardInterrupt), getattr(stop, "__notes__", [])
    how, status = ("Interrupted.", _INTERRUPTED) if is_ctrl_c else ("Terminated.", _TERMINATED)
    return _fail(" ".join([how, *saved, "Continue it with --resume."]) if saved else how, status)


def _fail(message: str, status: int) -> int:
    say("error", message)
    return status
