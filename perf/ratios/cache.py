"""What is slow to make and the same in every run: exact results, and the peers' environment."""

import hashlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

FOLDER = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gpuicwf-perf")
INSTALL = "python -m perf.ratios --install"

# Each peer's release, and what it imports besides NumPy and SciPy. iDEA would otherwise bring JupyterLab.
PEERS = {
    "iDEA": ("iDEA-latest==1.1.0", "tqdm"),
    "wavepacket": ("wavepacket==0.5", "matplotlib"),
    "Renormalizer": ("renormalizer==0.0.11", "h5py", "opt_einsum", "sympy", "print-tree2"),
    "block2": ("block2==0.5.4", "mkl==2024.2.2", "intel-openmp", "psutil"),
}
# A peer that cannot have our releases of NumPy and SciPy has these, in an environment of its own.
_PINNED = {"Renormalizer": ["numpy==1.26.4", "scipy<1.14", "threadpoolctl"]}


class NotMeasured(Exception):
    """A contestant is missing or failed. The message is the reason."""


def cached(name: str, inputs: Any, compute: Callable[[], T]) -> T:
    """The result of `compute`, kept for as long as the text of `inputs` stays the same."""
    path = FOLDER / f"{name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}.pickle"
    if not path.exists():
        print(f"Computing {name}, once, into {FOLDER}", file=sys.stderr, flush=True)
        content = pickle.dumps(compute())
        FOLDER.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(content)
        partial.replace(path)
    return pickle.loads(path.read_bytes())


def install_peers() -> None:
    """With our own releases of NumPy and SciPy where they can, so that they have the same BLAS."""
    shared = [f"{name}=={version(name)}" for name in ("numpy", "scipy", "threadpoolctl")]
    FOLDER.mkdir(parents=True, exist_ok=True)
    for peer, (release, *needs) in PEERS.items():
        pip = [str(python := python_of(peer)), "-m", "pip", "install", "--quiet"]
        commands = [[*pip, *_PINNED.get(peer, shared), *needs], [*pip, "--no-deps", release]]
        if not python.exists():
            commands.insert(0, [sys.executable, "-m", "venv", str(python.parents[1])])
        failure = ""
        for command in commands:
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                failure = f"{release} could not be installed: {last_line(done.stderr or done.stdout)}"
                break
        _outcome(peer).write_text(failure)
        print(failure or f"Installed {release}", file=sys.stderr, flush=True)


def python_of(peer: str) -> Path:
    return FOLDER / (peer if peer in _PINNED else "peers") / "bin" / "python"


def require(peer: str) -> None:
    if not (_outcome(peer).exists() and python_of(peer).exists()):
        raise NotMeasured(f"{peer} is not installed; run `{INSTALL}`")
    if failure := _outcome(peer).read_text():
        raise NotMeasured(failure)


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2] or "no message"


def _outcome(peer: str) -> Path:
    return FOLDER / f"{PEERS[peer][0]}.txt"
