"""The gallery's command."""

import argparse
from collections.abc import Callable
from pathlib import Path

from perf.gallery import berry, examples, h2_response, h2_states, scattering, shin_metiu
from perf.gallery.drawing import Picture
from perf.gallery.runs import Runs

OF_THE_PAPER: dict[str, Callable[[Runs], Picture]] = {
    "h2-surfaces": h2_states.surfaces,
    "h2-spectrum": h2_response.spectrum,
    "h2-laser": h2_response.laser,
    "scattering": scattering.main,
    "shin-metiu": shin_metiu.main,
    "berry": berry.main,
    "h2-surfaces-convergence": h2_states.surfaces_convergence,
    "h2-ground-convergence": h2_states.ground_convergence,
    "h2-spectrum-convergence": h2_response.spectrum_convergence,
    "h2-laser-convergence": h2_response.laser_convergence,
    "scattering-convergence": scattering.convergence,
    "shin-metiu-convergence": shin_metiu.convergence,
    "berry-cone": berry.cone,
    "berry-convergence": berry.convergence,
}
FIGURES = examples.FIGURES | OF_THE_PAPER


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m perf.gallery", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(FIGURES)}")
    parser.add_argument("--size", choices=("quick", "paper"), default="quick")
    parser.add_argument("--cache", type=Path, default=Path("build/gallery/cache"), help="for finished runs")
    parser.add_argument("--pictures", type=Path, help="where to draw; by default build/gallery/SIZE")
    parser.add_argument("--backend", choices=("auto", "numpy", "cupy"), default="auto")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in FIGURES]:
        parser.error(f"no figure is named {', '.join(unknown)}. Choose from: {', '.join(FIGURES)}")
    folder = options.pictures or Path("build/gallery") / options.size
    folder.mkdir(parents=True, exist_ok=True)
    runs = Runs(options.size, options.cache, options.backend)
    for name in options.names or FIGURES:
        print(f"\n{name}", flush=True)
        picture = FIGURES[name](runs)
        picture.save(folder / f"{name}.png")
        print(*(f"  {what}: {value}" for what, value in picture.findings.items()), sep="\n")
    print(f"\nThe pictures are in {folder}. Their runs cost {sum(runs.seconds.values()):.0f} s of CPU time.")


if __name__ == "__main__":
    main()
