"""The example jobs: every file in `examples/`."""

import os
from pathlib import Path

from gpuicwf.errors import InputError, unknown
from gpuicwf.jobs.reading import read_tables

_FOLDER = Path(__file__).with_name("examples")


def example_titles() -> dict[str, str]:
    """A dictionary from the name of each example job to its title."""
    return {name: read_tables(path).get("title", "") for name, path in _examples().items()}


def write_example(name: str, path: str | os.PathLike[str] | None = None) -> Path:
    """Copy the example job `name` to `path`, by default NAME.toml, and return that path.

    An existing file with other content is never replaced.
    """
    name, examples = name.removesuffix(".toml"), _examples()
    if name not in examples:
        raise unknown("example", name, examples)
    content = examples[name].read_bytes()
    target = Path(f"{name}.toml" if path is None else path)
    try:
        if not (target.is_file() and target.read_bytes() == content):
            with target.open("xb") as file:
                file.write(content)
    except FileExistsError:
        raise InputError(
            f"{target} exists and differs from the example. Move it away, or choose another name."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another place.") from error
    return target


def _examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}
