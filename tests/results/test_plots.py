import io

import numpy as np
import pytest
from matplotlib import colors, pyplot
from PIL import Image

import gpuicwf as gw
from gpuicwf.results.plots.style import COLOURS
from tests.tasks.ensembles.systems import ROUGH, pair, well

TIME, X = np.arange(4.0), np.linspace(-1, 1, 5)
TITLE = r"$\nonsense{ 5$ [b] <i>"


def result_of(meta=(), **arrays):
    data = {name: values for name, (_, values) in arrays.items()}
    return gw.Result(data, {name: axes.split() for name, (axes, _) in arrays.items()}, dict(meta))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def band_of(axes, x):
    (band,) = axes.collections
    heights = [y for at, y in band.get_paths()[0].vertices if at == x]
    return min(heights), max(heights)


def test_surfaces_are_a_line_each_with_units():
    result = gw.surfaces(pair(), "y", (-1, 1, 3), count=2, method=gw.Exact()).to_units("eV", "Å")
    (axes,) = result.plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("position (Å)", "energy (eV)")
    assert legend_of(axes) == ["state 0", "state 1"]
    np.testing.assert_array_equal(axes.lines[1].get_xydata().T, [result.position, result.energy[:, 1]])


@pytest.mark.parametrize(
    ("meta", "width", "caption"),
    [
        ({"repeats": 5, "error_estimate": {"a": 0.5}}, 0.25, "standard deviation of 5 repeats"),
        (
            {"error_estimate": {"a": 0.5}, "missed_tolerance": True},
            0.5,
            "estimated error. The tolerance was not",
        ),
    ],
)
def test_the_band_is_the_deviation_or_else_the_estimate(meta, width, caption):
    figure = result_of(meta, time=("time", TIME), a=("time", TIME), a_std=("time", TIME / 8)).plot(only="a")
    assert band_of(figure.axes[0], 2) == (2 - width, 2 + width)
    assert caption in figure.get_supxlabel()


def test_scanned_eigenstates_are_drawn_against_the_scanned_value():
    result = gw.scan(gw.eigenstates, well, {"omega": [2, 1], "route": ["fast"]}, method=ROUGH, repeats=2)
    (axes,) = result.plot().axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 0.5], [2, 1]], atol=1e-6)
    assert legend_of(axes) == ["route = fast"]


def test_a_comparison_is_overlaid_and_shows_the_differences_in_energy():
    result = gw.compare(gw.eigenstates, pair(), {"_$x": ROUGH, "exact": "exact"})
    overlay, errors = (figure := result.plot()).axes
    figure.savefig(io.BytesIO())
    assert legend_of(overlay) == ["_$x", "exact"]
    assert [line.get_ydata()[0] for line in overlay.lines] == result.energy[:, 0].tolist()
    assert (errors.get_yscale(), errors.lines[0].get_ydata()) == ("log", result.energy_error[0])


def test_titles_are_not_read_as_mathtext_or_html(tmp_path):
    result = result_of({"job": {"title": TITLE + "\x1b"}}, a=("n", [1.0, 2.0]))
    assert result.plot(tmp_path / "a.png").get_suptitle().strip() == TITLE
    assert Image.open(tmp_path / "a.png").format == "PNG"
    assert not pyplot.get_fignums()
    assert "&lt;i&gt;</p>" in result._repr_html_().replace("<br>atomic units", "")
    assert "<td>2.000000</td>" in result._repr_html_()
    assert str(result).splitlines()[0] == TITLE


def test_a_density_of_three_axes_is_integrated_over_the_last():
    values = np.ones((4, 5, 5, 5)) * TIME[:, None, None, None] * (2 + X)[:, None, None]
    result = result_of(
        time=("time", TIME), x=("x", X), y=("y", X), z=("z", X), density_r=("time x y z", values)
    )
    (mesh,) = result.plot().axes[0].collections
    np.testing.assert_allclose(mesh.get_array(), np.tile(3 * 2.5 * (2 + X), (5, 1)))


def test_densities_on_different_grids_are_drawn_on_their_own():
    def system(points):
        return gw.System({name: gw.Particle((-6, 6, points)) for name in "xy"}, "x**2/2 + y**2/2")

    options = {"until": 0.1, "densities": ["x", ["x", "y"]], "method": gw.Exact()}
    profile, first, second, *_ = gw.scan(gw.evolve, system, {"points": [20, 24]}, **options).plot().axes
    assert [len(line.get_xdata()) for line in profile.lines] == [20, 24]
    assert [axes.collections[0].get_array().shape for axes in (first, second)] == [(20, 20), (24, 24)]


def test_an_animation_has_a_frame_for_each_time(tmp_path):
    line = np.exp(-((X - TIME[:, None] / 3) ** 2))
    densities = {"density_x": ("time x", line), "density_x_y": ("time x y", line[:, :, None] * line[:, None])}
    result = result_of(time=("time", TIME), x=("x", X), y=("y", X), **densities)
    movie = result.animate(tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 4
    np.testing.assert_array_equal(movie._fig.axes[0].lines[0].get_ydata(), line[-1])
    assert [path.name for path in tmp_path.iterdir()] == ["a.gif"]


def test_what_cannot_be_drawn_is_refused(tmp_path):
    result = result_of(energy=("state", [1.0]))
    for call, message in [
        (lambda: result.plot(only="enrgy"), "Did you mean 'energy'"),
        (lambda: result.plot(tmp_path / "a.doc"), "End its name with"),
        (lambda: result.plot(tmp_path / "no" / "a.png"), "does not exist"),
        (result.animate, "no density"),
    ]:
        with pytest.raises(gw.InputError, match=message):
            call()


# Viénot, Brettel and Mollon (1999), on linear RGB.
@pytest.mark.parametrize(
    "vision",
    [
        [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
        [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
    ],
    ids=["protanopia", "deuteranopia"],
)
def test_colours_stay_apart_without_red_or_green(vision):
    def least_distance(palette):
        seen = (colors.to_rgba_array(palette)[:, :3] ** 2.2 @ np.transpose(vision)).clip(0) ** (1 / 2.2)
        return np.linalg.norm(seen[:, None] - seen, axis=2)[np.triu_indices(len(seen), 1)].min()

    assert least_distance(COLOURS) > 0.15 > least_distance([f"C{k}" for k in range(len(COLOURS))])
