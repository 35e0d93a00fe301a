"""Example jobs, as `result.plot` draws them."""

from collections.abc import Callable

from matplotlib import pyplot

from perf.gallery.drawing import Picture
from perf.gallery.runs import Runs, method

_AUTO = method("auto")
_SHOWN = {
    **{name: [name] for name in ("atom-harmonics", "double-dot", "pyrazine-3", "rubidium-quench")},
    "helium": [
        "helium",
        "particles.e.grid=[-42, 42, 211]",
        "task={kind='eigenstates', count=7, oscillator_strengths=true, matrix_elements=['dipole']}",
        "task.orbitals=['e']",
        "task.occupations=['e']",
        "observe={dipole='sum(e)'}",
        "output={units=['eV'], only=['oscillator_strength', 'dipole_matrix', 'occupation_e', 'orbital_e']}",
        _AUTO,
    ],
    "couplings": [
        "shin-metiu-packet",
        "title=Shin-Metiu: surfaces and nonadiabatic couplings",
        "task={kind='surfaces', clamp='R', positions=[-6, 6, 241], count=3, couplings=true}",
        "observe={}",
        _AUTO,
    ],
}


def _drawn(example: str, *settings: str) -> Callable[[Runs], Picture]:
    def draw(runs: Runs) -> Picture:
        pyplot.close(figure := runs(example, *settings).plot())
        return Picture(figure, colours=128, dots_per_inch=85)

    return draw


FIGURES = {name: _drawn(*job) for name, job in _SHOWN.items()}
