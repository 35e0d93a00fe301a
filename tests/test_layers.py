"""The floor plan: which way imports point, and who may know what."""

import ast
import collections
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gpuicwf as gw
from gpuicwf.jobs import write_example
from gpuicwf.methods import METHODS
from gpuicwf.states.interface import States
from gpuicwf.tasks.resuming import format
from tests.release import surface

PACKAGE = Path(__file__).parents[1] / "gpuicwf"
TOP_DOWN = "__main__ cli __init__ jobs models tasks results analysis methods primitives states linalg system"
TOP_DOWN = [*TOP_DOWN.split(), "formula", "context", "journal", "backend", "stopping"]
TOP_DOWN += ["clock", "starting", "checks", "errors", "version"]
HEAVY = {"scipy", "xarray", "pandas", "h5py", "h5netcdf", "rich", "matplotlib", "cupy", "dask"}
# A module is known by its path in the package, such as ("system", "grids", "__init__").
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imported_names(source):
    """Dotted names, also from inside functions, from under TYPE_CHECKING and from `import_module("...")`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (name.value for name in node.args[:1] if isinstance(name, ast.Constant))


def edges(sources):
    """Each module with each one that it imports."""
    for module, source in sources.items():
        for top, *parts in (name.split(".") for name in imported_names(source)):
            heads = [tuple(parts[:k]) for k in range(len(parts), -1, -1)] if top == "gpuicwf" else []
            found = [m for head in heads for m in (head, (*head, "__init__")) if m in sources]
            yield from ((module, target) for target in found[:1] if target != module)


def cycle_in(sources):
    """Among the files and subfolders of any one folder, or None."""
    graph = collections.defaultdict(set)
    for module, target in edges(sources):
        depth = 1 + next(k for k, (a, b) in enumerate(zip(module, target, strict=False)) if a != b)
        graph[module[:depth]].add(target[:depth])
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def holding(pattern):
    return {"/".join(module) for module, source in SOURCES.items() if re.search(pattern, source)}


def test_every_module_has_a_place_in_the_order():
    assert {module[0] for module in SOURCES} == set(TOP_DOWN)


def test_imports_point_only_downwards():
    assert [edge for edge in edges(SOURCES) if TOP_DOWN.index(edge[1][0]) < TOP_DOWN.index(edge[0][0])] == []


def test_no_folder_holds_an_import_cycle():
    assert cycle_in(SOURCES) is None


@pytest.mark.parametrize(
    ("module", "addition"),
    [
        (("results", "table"), "def late():\n    from gpuicwf.results.result import Result"),
        (("states", "products"), "if TYPE_CHECKING:\n    import gpuicwf.states.grid"),
        (("methods", "static", "sampling"), "from gpuicwf.methods.moving import fitting"),
    ],
)
def test_a_cycle_would_be_seen(module, addition):
    assert cycle_in(SOURCES | {module: f"{SOURCES[module]}\n{addition}"})


def test_only_the_backend_imports_cupy():
    importers = {
        m[0] for m, source in SOURCES.items() if any(n.startswith("cupy") for n in imported_names(source))
    }
    assert importers == {"backend"}


def test_nothing_asks_a_state_or_a_method_for_its_class():
    def family(kind):
        return [kind.__name__, *(name for child in kind.__subclasses__() for name in family(child))]

    for module in (m for m in SOURCES if m[0] in ("states", "methods")):
        importlib.import_module(".".join(["gpuicwf", *module]).removesuffix(".__init__"))
    kinds = [*family(States), *family(gw.Exact.__base__)[1:]]
    assert {"GridStates", "BohmianEnsemble", "Static"} <= set(kinds)
    assert holding(rf"(isinstance|issubclass|type)\(.*\b({'|'.join(kinds)})\b") == set()
    assert holding(r"__class__|vars\([\w.]*method\)") == set()


def test_only_the_driver_of_a_loop_knows_of_checkpoints():
    drivers = {name for name in holding(r"(?i)\bjournal\b") if not name.startswith("tasks/")}
    families = "exact/method mean_field/motion moving/options moving/solver "
    families += "static/fixed_basis static/growth static/method tree/levels tree/motion/solver"
    assert drivers == {"context", "journal", *(f"methods/{name}" for name in families.split())}


def test_no_two_classes_share_a_name():
    trees = (ast.parse(source) for source in SOURCES.values())
    names = collections.Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


PUBLIC = surface.callables()


@pytest.mark.parametrize("name", PUBLIC)
def test_help_explains_every_argument(name):
    text = inspect.getdoc(PUBLIC[name]) or ""
    arguments = set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    assert text
    assert {argument for argument in arguments if f"`{argument}`" not in text} == set()


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import gpuicwf", HEAVY),
        ("from gpuicwf.cli.arguments import parser; parser().format_help()", HEAVY | {"numpy"}),
    ],
    ids=["library", "help"],
)
def test_starting_loads_no_heavy_package(code, unwanted):
    script = f"{code}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=PACKAGE.parent).split()
    assert unwanted.intersection(loaded) == set()


def test_a_small_job_loads_only_what_it_runs(tmp_path):
    job = write_example("helium", tmp_path / "job.toml")
    script = (
        f"from gpuicwf.cli import main; main(['run', {str(job)!r}, '-q']); import sys; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=tmp_path).split()
    families = (f"gpuicwf.methods.{name}" for name in ("moving", "mean_field", "tree.motion"))
    assert "gpuicwf.methods.static.growth" in loaded
    assert {"scipy.linalg", *families}.intersection(loaded) == set()


def test_whatever_is_named_for_a_later_import_is_there():
    places = [*(place for place, _ in format.FORMS.values()), *format.PARTS]
    assert [format._lineage(format.class_at(place))[0] for place in places] == places
    assert [method.kind for method in METHODS.values()] == list(METHODS)


def test_every_factorisation_goes_through_the_backend():
    """Called directly, CuPy's return nonsense where they fail."""
    direct = {m: re.findall(r"(?:xp|cupy)\.linalg\.(?!norm)\w+", source) for m, source in SOURCES.items()}
    assert {module for module, found in direct.items() if found} == {("backend", "probe")}
