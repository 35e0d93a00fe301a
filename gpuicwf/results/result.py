"""What every verb returns: named host arrays, their dimensions, and the record of the run."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuicwf.analysis.wavefunction import Wavefunction
from gpuicwf.errors import InputError
from gpuicwf.results.conversion import Units
from gpuicwf.results.dataset import FORMAT_VERSION, Dataset
from gpuicwf.results.formats import strict_json
from gpuicwf.results.formats.result_file import read, save
from gpuicwf.results.outcome import StoredStates
from gpuicwf.results.table import html_table, table

if TYPE_CHECKING:
    import xarray
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure


class Result(Dataset):
    """NumPy arrays by name, as `result["energy"]` or `result.energy`, in atomic units until converted.

    `dimensions` names each array's axes. An array whose only dimension is its own name is a coordinate.
    `units` names each array's unit.
    `meta` records the job, the backend that ran, the basis, the error estimate and the time taken.
    """

    def __init__(
        self,
        data: Mapping[str, np.ndarray],
        dimensions: Mapping[str, Sequence[str]],
        meta: Mapping[str, Any],
        *,
        units: Mapping[str, str] | None = None,
        measure: Callable[[Any], np.ndarray] | None = None,
        wavefunction: StoredStates | None = None,
    ) -> None:
        super().__init__(data, dimensions, meta, units)
        self._measure, self._wavefunction = measure, wavefunction

    @classmethod
    def _of(cls, dataset: Dataset) -> "Result":
        return cls(dict(dataset), dataset.dimensions, dataset.meta, units=dataset.units)

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or a result sent to another process, leaves the wavefunctions on their device."""
        return {**self.__dict__, "_measure": None, "_wavefunction": None}

    def __repr__(self) -> str:
        return table(self)

    def _repr_html_(self) -> str:
        return html_table(self)

    @property
    def backend(self) -> str:
        """The backend that really ran."""
        return self.meta["backend"]

    def expect(self, function: Any) -> np.ndarray:
        """The mean in each eigenstate of a function of the coordinates, written like a potential."""
        if self._measure is None:
            raise InputError(
                "This result holds no eigenstates: only one that `eigenstates` has just returned does. "
                'Ask for the quantity in the run itself, as in observe={"bond": "R"}.'
            )
        return self._measure(function)

    def wavefunction(self, index: int | None = None) -> Wavefunction:
        """An eigenstate, by default the lowest; or the state at a reported time, by default the last."""
        return self._stored()(index)

    def save_states(self, path: str | os.PathLike[str]) -> None:
        """Write the wavefunctions to a .npz file, from which `evolve` starts with initial={"file": path}."""
        self._stored().save(path)

    def _stored(self) -> StoredStates:
        if self._wavefunction is None:
            raise InputError(
                "This result holds no wavefunctions: only one that `eigenstates` or `evolve` has just "
                "returned does, and not a copy or a file. Analyse the state in the process that computes it."
            )
        return self._wavefunction

    def to_units(self, *units: str, **by_name: str) -> "Result":
        """A converted copy, as in `to_units("eV", "fs", "Å", dipole="debye")`. It holds no wavefunctions."""
        return Result._of(
            Units([*units, *(f"{name}={unit}" for name, unit in by_name.items())]).applied(self)
        )

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, only: str | Sequence[str] | None = None
    ) -> "Figure":
        """A panel for each array, or for those in `only`. `path` names a .png, .pdf or .svg file to write."""
        from gpuicwf.results.plots.figure import plot

        return plot(self, path, only)

    def animate(
        self, path: str | os.PathLike[str] | None = None, *, only: str | Sequence[str] | None = None
    ) -> "FuncAnimation":
        """The densities in motion. It plays in a notebook, and `path` names a .gif file to write."""
        from gpuicwf.results.plots.animation import animate

        return animate(self, path, only)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .nc, .json or .csv file that `gpuicwf.load` reads back."""
        save(self, path)

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays with their coordinates and units. The attribute `meta` holds the record as JSON text."""
        import xarray

        return xarray.Dataset(
            {name: (self.dimensions[name], self[name], {"units": self.units[name]}) for name in self},
            coords=self.meta.get("labels"),
            attrs={"format_version": FORMAT_VERSION, "meta": strict_json.dumps(self.meta)},
        )


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a .nc, .json or .csv file that gpuicwf wrote."""
    return Result._of(read(path))
