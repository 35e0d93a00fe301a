"""What every verb returns: named host arrays, their dimensions, and the record of the run."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuicwf.analysis.wavefunction import Wavefunction
from gpuicwf.errors import InputError
from gpuicwf.results.conversion import Units
from gpuicwf.results.dataset import FORMAT_VERSION, Dataset
from gpuicwf.results.formats import json_file
from gpuicwf.results.formats.result_file import read, save
from gpuicwf.results.outcome import Coarseness, StoredStates
from gpuicwf.results.table import html_table, table

if TYPE_CHECKING:
    import xarray
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None


class Result(Dataset):
    """NumPy arrays by name, as `result["energy"]` or `result.energy`, in atomic units until converted.

    `data` maps names to arrays. `dimensions` names each array's axes; an array whose only dimension is its
    own name is a coordinate. `units` names each array's unit, by default the atomic unit that is usual for
    its name. `meta` records the job, the backend that ran, the basis, the error estimate and the time taken.
    The verbs also pass `measure`, the function behind `expect`, and `wavefunction`, the stored states.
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
        self._coarseness = Coarseness({}, 0.0)

    @classmethod
    def _of(cls, dataset: Dataset) -> "Result":
        return cls(dict(dataset), dataset.dimensions, dataset.meta, units=dataset.units)

    def __getstate__(self) -> dict[str, Any]:
        """The state for a copy or a pickle, without the wavefunctions, which stay on their device."""
        return {**self.__dict__, "_measure": None, "_wavefunction": None}

    def __repr__(self) -> str:
        return table(self)

    def _repr_html_(self) -> str:
        return html_table(self)

    @property
    def backend(self) -> str:
        """The backend that ran: "numpy", "cupy", or "cupy+numpy" if the members of an ensemble differed."""
        return self.meta["backend"]

    def expect(self, function: Any) -> np.ndarray:
        """The mean of `function`, which is written like a potential, in each eigenstate: an array [state]."""
        if self._measure is None:
            raise InputError(
                "This result holds no eigenstates: only one that `eigenstates` has just returned does. "
                'Ask for the quantity in the run itself, as in observe={"bond": "R"}.'
            )
        return self._measure(function)

    def wavefunction(self, index: int | None = None) -> Wavefunction:
        """The stored state `index`, counted from 0, as a Wavefunction.

        After `eigenstates` it is an eigenstate, by default the lowest. After `evolve` it is the state at a
        reported time, by default the last; the others need keep=True.
        """
        return self._stored()(index)

    def save_states(self, path: str | os.PathLike[str]) -> None:
        """Write the stored states to the .npz file `path`, for `evolve` with initial={"file": path}."""
        self._stored().save(path)

    def _stored(self) -> StoredStates:
        if self._wavefunction is None:
            raise InputError(
                "This result holds no wavefunctions: only one that `eigenstates` or `evolve` has just "
                "returned does, and not a copy or a file. Analyse the state in the process that computes it."
            )
        return self._wavefunction

    def to_units(self, *units: str, **by_name: str) -> "Result":
        """A converted copy without wavefunctions, as in `to_units("eV", "fs", "Å", dipole="debye")`.

        Each of `units` applies to all arrays of its dimension, and `by_name` gives the unit of single arrays.
        """
        named = [f"{name}={unit}" for name, unit in by_name.items()]
        return Result._of(Units([*units, *named]).applied(self))

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, only: Names = None, log: Names | bool = None
    ) -> "Figure":
        """A Matplotlib figure with a panel for each array, or for those named in `only`.

        With `path`, it is also written to that .png, .pdf or .svg file. Harmonics, the spectra of fluxes,
        occupations and the densities of an ionising run have a logarithmic scale. `log` names more arrays
        for one, or is True for all densities and False for none at all.
        """
        from gpuicwf.results.plots.figure import plot

        return plot(self, path, only, log)

    def animate(
        self, path: str | os.PathLike[str] | None = None, *, only: Names = None, log: Names | bool = None
    ) -> "FuncAnimation":
        """A Matplotlib animation of the densities, or of those named in `only`, which plays in a notebook.

        With `path`, it is also written to that .gif file. `log` is as for `plot`.
        """
        from gpuicwf.results.plots.figure import animate

        return animate(self, path, only, log)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the arrays and `meta` to `path`, a .nc, .json or .csv file that `gpuicwf.load` reads back."""
        save(self, path)

    def to_xarray(self) -> "xarray.Dataset":
        """An xarray Dataset of the arrays, coordinates and units, with `meta` as JSON in an attribute."""
        import xarray

        return xarray.Dataset(
            {name: (self.dimensions[name], self[name], {"units": self.units[name]}) for name in self},
            coords=self.meta.get("labels"),
            attrs={"format_version": FORMAT_VERSION, "meta": json_file.dumps(self.meta)},
        )


def load(path: str | os.PathLike[str]) -> Result:
    """The Result in `path`, a .nc, .json or .csv file that gpuicwf wrote. It holds no wavefunctions."""
    return Result._of(read(path))
