import dataclasses
import re
from typing import ClassVar

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.jobs import load_job, run_job
from gpuicwf.methods import METHODS
from gpuicwf.tasks import VERBS
from tests.jobs.samples import WELL


def test_a_job_is_the_same_call_as_in_python(well):
    system = gw.System({"x": gw.Particle((-6, 6, 48), charge=-1)}, "2 * x**2")
    called = gw.eigenstates(system, 2, observe={"spread": "x**2"}, method=gw.Exact())
    result = run_job(well)
    assert result.energy == pytest.approx([1, 3], abs=1e-6)
    assert result.energy == pytest.approx(called.energy, abs=1e-12)
    assert result.spread == pytest.approx(called.spread, abs=1e-12)


def test_the_result_records_the_job_with_its_overrides(well):
    result = run_job(well, ["parameters.omega=1"])
    assert result.energy == pytest.approx([0.5, 1.5], abs=1e-6)
    assert result.meta["job"]["parameters"] == {"omega": 1, "k": "omega**2"}
    assert result.meta["job"]["title"] == "A well"
    assert result.meta["notes"] == []


def test_a_job_without_a_method_takes_the_default(well):
    well.write_text(WELL.partition("[method]")[0])
    result = run_job(well)
    assert result.energy == pytest.approx([1, 3], abs=1e-6)
    assert result.meta["job"]["method"] == {"kind": "auto", **dataclasses.asdict(gw.Auto())}


def test_a_displaced_packet_swings_back_and_forth(well):
    task = 'task={kind="evolve", until="pi/omega", every="pi/4", initial={x="exp(-(x - 1)**2)"}}'
    assert run_job(well, [task, "observe.mean=x"]).mean == pytest.approx([1, 0, -1], abs=1e-4)


def test_any_number_may_be_a_formula(well):
    job = load_job(
        well,
        [
            'particles.x.grid=["-1 angstrom", "k", "(0.1 + 0.2)*100"]',
            "particles.x.mass=omega amu",
            "particles.x.charge=-omega",
            'particles.y.grid=[["-k", "k", "2*k"], [0, 1, 3]]',
            'method={kind="static", samples="2**k", cutoff="10**-k", seed="omega"}',
        ],
    )
    x, y = job.system.particles.values()
    assert dataclasses.astuple(x.grid.axes[0]) == pytest.approx((-1.8897261, 4, 30))
    assert (x.mass, x.charge, y.grid.shape) == (pytest.approx(3645.777), -2, (8, 3))
    assert job.arguments["method"] == gw.Static(samples=16, cutoff=1e-4, seed=2)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("methods.kind=exact", "Did you mean 'method'?"),
        ("method.sample=3", "Did you mean 'samples'?"),
        ("method.kind=statik", "Did you mean 'static'?"),
        ("method.kind=[1]", "Unknown method kind"),
        ("method=exact", "method must be a table"),
        ("method.accuracy=nan", "method.accuracy must be a finite number"),
        ("method.repeats=0", "method.repeats must be a whole number"),
        ("method={samples=2.5}", "samples must be a whole number"),
        ("task.cuont=3", "Did you mean 'count'?"),
        ("task.kind=eigenstate", "Did you mean 'eigenstates'?"),
        ("task.backend=cupy", "Unknown key in [task]"),
        ("task.until=3", "belongs to spectrum and evolve"),
        ('task={kind="spectrum", kick=1e-4}', "until, frequencies"),
        ("hamiltonian.potental=0", "Did you mean 'potential'?"),
        ("hamiltonian.potential=omga*x", "Did you mean 'omega'?"),
        ("particles.x.mas=2", "Did you mean 'mass'?"),
        ("particles.x.mass=0", "particles.x.mass must be greater than zero"),
        ("particles.x.mass=true", "particles.x.mass must be a finite real number"),
        ("particles.x.mass=2 fs", "takes a unit of mass"),
        ("particles.x.grid=[6, -6, 48]", "In [particles.x]: The grid is reversed"),
        ("particles.x.grid=[6]", "particles.x.grid must be [first, last, count]"),
        ('particles.x.grid=[-6, 6, "97/2"]', "whole number"),
        ("observe=x", "observe must be a table"),
        ("title=3", "title must be text"),
    ],
)
def test_a_bad_job_is_refused_on_loading(well, override, message):
    with pytest.raises(gw.InputError, match=re.escape(message)):
        load_job(well, [override])


def test_keys_of_another_method_give_a_note(well):
    overrides = ["method.samples=8", "method.tolerance=1e-4", "method.repeats=3"]
    assert run_job(well, overrides).meta["notes"] == [
        "The exact method does not use samples, tolerance, repeats."
    ]


def test_an_unused_field_gives_a_note(well):
    assert load_job(well, ["hamiltonian.field=t"]).notes == ["The eigenstates task does not use the field."]
    assert load_job(well, ["hamiltonian.field=t", 'task={kind="evolve", until=1}']).notes == []


def test_unused_observables_give_a_note(well):
    result = run_job(well, ['task={kind="spectrum", kick=1e-4, until=20, frequencies=[1, 3, 5]}'])
    assert result.meta["notes"] == ["The spectrum task does not use [observe]."]
    assert result.frequency[np.argmax(result.absorption)] == 2


def test_a_title_is_one_line_without_control_characters(well):
    assert load_job(well, ['title="[b]a\\u001b[2J\\nb"']).tables["title"] == "[b]a [2J b"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Toy:
    kind: ClassVar[str] = "toy"
    samples: int = 1
    width: float | None = None
    style: str = "k"


def test_a_new_method_and_verb_need_no_change_to_the_loader(well, monkeypatch):
    def probe(system, depth, *, method=None, backend="auto", strict=None, progress=None):
        seen = {"depth": depth, "method": method, "backend": backend, "strict": strict, "progress": progress}
        return gw.Result({}, {}, {"job": {"method": {}}, "notes": [], "seen": seen})

    monkeypatch.setitem(VERBS, "probe", probe)
    monkeypatch.setitem(METHODS, "toy", Toy)
    overrides = ['task={kind="probe", depth=3}', 'method={kind="toy", width="k/8", style="omega", repeats=1}']
    common = {"backend": "cupy", "strict": True, "progress": print}
    seen = run_job(well, overrides, **common).meta["seen"]
    assert seen == {"depth": 3, "method": Toy(width=0.5, style="omega"), **common}


@pytest.mark.parametrize("kind", ["dynamic", "hermitian"])
def test_a_tolerance_for_a_basis_of_fixed_size_points_to_relaxed(well, kind):
    with pytest.raises(gw.InputError, match='kind = "relaxed"'):
        load_job(well, [f'method={{kind="{kind}", tolerance=1e-3}}'])


def test_a_relaxed_tolerance_is_a_pure_number(well):
    assert (
        load_job(well, ['method={kind="relaxed", tolerance="1/100"}']).arguments["method"].tolerance == 0.01
    )
    with pytest.raises(gw.InputError, match=r"method\.tolerance"):
        load_job(well, ['method={kind="relaxed", tolerance="1 meV"}'])
