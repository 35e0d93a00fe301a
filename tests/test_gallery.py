import sys

import pytest

from perf.gallery.__main__ import OF_THE_PAPER, main
from perf.gallery.runs import Runs, method

TINY = ["particles.x.grid=[-5,5,15]", "task.count=1"]


def test_a_run_is_computed_once_and_a_changed_one_again(tmp_path, capsys):
    first, again, other = (
        Runs("quick", tmp_path)("oscillator", *TINY, method(kind)) for kind in ("exact", "exact", "cis")
    )
    assert [" (cached)" in line for line in capsys.readouterr().out.splitlines() if " s" in line[:11]] == [
        False,
        True,
        False,
    ]
    assert again.energy == first.energy == pytest.approx(other.energy)


def test_an_unknown_figure_is_refused_with_the_known_ones(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gallery", "h3"])
    with pytest.raises(SystemExit):
        main()
    assert "h2-surfaces" in capsys.readouterr().err


class Shrunk(Runs):
    """Checks each job as it is, and runs a tiny one in its place."""

    def __call__(self, example, *settings):
        job = self.job(example, settings)
        smaller, given = [], job.tables["method"]
        for name, particle in job.system.particles.items():
            ends = [[max(a.first, -12), min(a.last, 12)] for a in particle.grid.axes]
            axes = [[*pair, 15 if len(ends) == 1 else 7] for pair in ends]
            smaller.append(f"particles.{name}.grid={axes if len(axes) > 1 else axes[0]}")
        smaller += [
            f"method.{key}={min(given[key], most)}"
            for key, most in (("samples", 6), ("repeats", 2))
            if key in given
        ]
        if job.task == "surfaces" and example != "berry":
            smaller.append("task.positions=[2,3,2]")
        smaller += ["task.until=2"] * (job.task in ("evolve", "spectrum"))
        return super().__call__(example, *settings, *smaller)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", OF_THE_PAPER)
def test_every_paper_size_job_is_valid_and_its_figure_is_drawn(name, tmp_path):
    picture = OF_THE_PAPER[name](Shrunk("paper", tmp_path))
    picture.save(tmp_path / "picture.png")
    assert picture.findings
    assert (tmp_path / "picture.png").stat().st_size > 3000
