"""Where `backend="auto"` runs a job: on a GPU only if the job is large enough to gain from one."""

import dataclasses
from collections.abc import Callable
from typing import cast

from gpuicwf.backend import Backend, select_backend
from gpuicwf.backend.dispatch import may_have_gpu
from gpuicwf.errors import InputError
from gpuicwf.methods import Auto
from gpuicwf.methods.auto.forecasts import RATE
from gpuicwf.methods.interface import Method, Work
from gpuicwf.methods.limits import demanded_bytes
from gpuicwf.methods.thresholds import pair_threshold

# A solver's seconds on a nominal CPU. A GPU spends about as long on starting and on a small job's launches.
_SMALL = 2.0
_NOTE = 'The job is too small to gain from a GPU, so it stays on the CPU. The backend "cupy" overrides that.'


def placed(
    strict: bool | None, method: Method, verb: str, work: Callable[[Backend], Work]
) -> tuple[Backend, list[str]]:
    """The backend, and a note if a GPU is passed over. `work` finds the first solver's task."""
    if may_have_gpu() and _is_small(method, verb, work(host := Backend()), host):
        return host, [_NOTE]
    return select_backend("auto", strict), []


def _is_small(method: Method, verb: str, work: Work, host: Backend) -> bool:
    try:
        if method.chooses:
            return cast(Auto, method).choose(host, verb, work).seconds < _SMALL
        work = dataclasses.replace(work, threshold=pair_threshold(method, work.system), rate=RATE)
        return method.cost(work, demanded_bytes(method, host, work), None).seconds.likely < _SMALL
    except InputError:
        # The run itself says what is wrong, if the device's memory does not put it right.
        return False
