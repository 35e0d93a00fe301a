"""A proton passes a conical intersection, and the Berry phase leaves a node behind it."""

import numpy as np

import gpuicwf as gw
from perf.gallery.drawing import SERIES, Picture, in_one_norm
from perf.gallery.runs import Runs, dynamic, method

_X, _Y, _ENERGY = "proton x (bohr)", "proton y (bohr)", "energy (hartree)"
_QUICK = ["particles.r.grid=[[-4.55,4.55,15],[-3.9,5.2,15]]", "particles.R.grid=[[-1,1,21],[-1,1,21]]"]
# Behind the intersection, where the two halves of the packet meet.
_BEHIND = -0.2


def _run(runs: Runs, setting: str) -> gw.Result:
    return runs("berry", *runs.pick(_QUICK, []), "task.every=360", setting)


def _exact(runs: Runs) -> gw.Result:
    return _run(runs, method("exact", accuracy=runs.pick(0.9, 1e-3)))


def _dynamic(runs: Runs, samples: int) -> gw.Result:
    coarse = runs.pick({"accuracy": 0.1, "threshold": 1e-3}, {})
    return _run(runs, dynamic(samples, 1, mirror=["r.x", "R.x"], **coarse))


def main(runs: Runs) -> Picture:
    samples, trajectories = runs.pick((1024, 128), (2400, 2048))
    results = {
        "exact": _exact(runs),
        f"dynamic ICWF ({samples})": _dynamic(runs, samples),
        "relaxed ICWF (16)": _run(runs, method("relaxed", samples=16, estimate=False)),
        f"Ehrenfest ({trajectories})": _run(
            runs, method("ehrenfest", samples=trajectories, accuracy=runs.pick(0.9, 1e-2))
        ),
    }
    return _densities("The proton at t = 360 atomic units, after the intersection at +", results)


def convergence(runs: Runs) -> Picture:
    counts = runs.pick([256, 1024, 2400], [1024, 1600, 2400])
    results = {f"dynamic ICWF ({samples})": _dynamic(runs, samples) for samples in counts}
    picture = _densities(
        "The proton at t = 360 atomic units, with more and more samples", {"exact": _exact(runs)} | results
    )
    costs = [run.meta["seconds"]["propagating"] / run.meta["steps"] for run in results.values()]
    picture.findings["exponent of the time per step"] = (
        f"{np.polyfit(np.log(counts), np.log(costs), 1)[0]:.2f}"
    )
    return picture


def cone(runs: Runs) -> Picture:
    axis = np.linspace(-0.6, 0.6, runs.pick(13, 41))
    picture = Picture.titled("Surfaces 1 and 2 of the planar model meet in a cone", height=3.9, width=8.0)
    task = 'task={{kind="surfaces", clamp="R", count=3, positions=[[{0},-0.6],[{0},0.6],{1}]}}'
    settings = [*runs.pick(["particles.r.grid=[[-7,7,29],[-6,8,29]]"], []), method("exact")]
    # The model is its own mirror image in x.
    half = [
        runs("berry", *settings, task.format(round(x, 9), len(axis))).energy for x in axis[len(axis) // 2 :]
    ]
    energy = np.array(half[:0:-1] + half)
    cells = picture.figure.add_gridspec(1, 3, width_ratios=(10, 1, 8))
    axes, cut = picture.figure.add_subplot(cells[0], projection="3d"), picture.figure.add_subplot(cells[2])
    mesh = np.meshgrid(axis, axis, indexing="ij")
    for surface, (colour, _), dashes in zip((1, 2), SERIES, ("-", "--"), strict=False):
        # The steep corners would hide the rest.
        disc = np.where(np.hypot(*mesh) < 0.61, energy[:, :, surface], np.nan)
        axes.plot_wireframe(*mesh, disc, color=colour, linestyle=dashes, linewidth=0.7)
        cut.plot(axis, half[0][:, surface], dashes, color=colour, label=f"surface {surface}, exact")
    ticks = [-0.5, 0, 0.5]
    axes.set(xlabel=_X, ylabel=_Y, zlabel=_ENERGY, xticks=ticks, yticks=ticks, zticks=[-0.32, -0.28, -0.24])
    axes.zaxis.labelpad = 10
    axes.view_init(elev=8, azim=-35)
    axes.set_box_aspect(None, zoom=0.88)
    cut.set(xlabel=f"{_Y}, at x = 0", ylabel=_ENERGY)
    cut.legend(frameon=False)
    cut.yaxis.set_label_position("right")
    cut.yaxis.tick_right()
    centre = energy[len(axis) // 2, len(axis) // 2]
    picture.findings = {"at the origin": f"energy {centre[1]:.5f}, gap {centre[2] - centre[1]:.1e}"}
    return picture


def _densities(title: str, results: dict[str, gw.Result]) -> Picture:
    picture, exact = Picture.titled(title, height=5.6, width=6.6), results["exact"]
    panels = picture.figure.subplots(2, 2, sharex=True, sharey=True)
    x, y, reference = exact["R.x"], exact["R.y"], exact.density_R[-1]
    half = (x[1] - x[0]) / 2
    extent = x[0] - half, x[-1] + half, y[0] - half, y[-1] + half
    for axes, (label, found) in zip(panels.flat, results.items(), strict=True):
        density = found.density_R[-1]
        image = axes.imshow(
            density.T, vmin=0, vmax=reference.max(), extent=extent, origin="lower", interpolation="bicubic"
        )
        axes.plot(0, 0, "w+")
        axes.set(xlabel=_X, ylabel=_Y, aspect="equal", xlim=(-1, 1), ylim=(-1, 1))
        axes.set_title(label, fontsize="medium")
        axes.label_outer()
        behind = density[:, y < _BEHIND].sum(axis=1)
        node = behind[np.abs(x).argmin()] / behind.max()
        picture.findings[label] = (
            f"error {in_one_norm(density, reference)}, {node:.2f} of the peak on the node"
        )
    picture.colours = 128
    picture.figure.colorbar(image, ax=panels, label="proton density (1/bohr²)", shrink=0.8, extend="max")
    return picture
