"""Runs the manual. A page's blocks run in order, in one empty folder and one Python namespace.

`python` blocks are executed and `sh` blocks are given to bash, less the lines that install. A `toml` block
is a whole job, which is saved under the file name in its first comment. `text` is not run. A page that is
also a notebook is run as that, by a real kernel.
"""

import inspect
import os
import re
import subprocess
import sysconfig
from pathlib import Path

import jupytext
import pytest
from nbclient import NotebookClient

import gpuicwf as gw
from gpuicwf.jobs import example_titles, load_job, write_example
from gpuicwf.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^ *```$", re.MULTILINE | re.DOTALL)
INSTALLS = re.compile(r"pip install|\.ci/")
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_shell(code):
    script = "\n".join(line for line in code.splitlines() if not INSTALLS.search(line))
    # `-e` overlooks a failure to the left of `&&`.
    script = script.replace("&&", ";")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    done = subprocess.run(
        command, env={**os.environ, "PATH": path}, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, f"{script}\n{done.stderr}"
    assert "warning:" not in done.stderr


def save_job(code):
    heading, _, text = code.partition("\n")
    (path := Path(heading.removeprefix("# "))).write_text(text, encoding="utf-8")
    load_job(path)
    if path.stem in example_titles():
        assert write_example(path.stem, "shipped.toml").read_text(encoding="utf-8") == text


def run_notebook(page):
    notebook, written = jupytext.read(page.with_suffix(".ipynb")), jupytext.read(page)
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in written.cells]
    NotebookClient(notebook, kernel_name="python3").execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert "image/png" in outputs[-1]["data"]
    assert not any("AccuracyWarning" in output.get("text", "") for output in outputs)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
@pytest.mark.filterwarnings("ignore::gpuicwf.BackendWarning")
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (run_notebook if page.with_suffix(".ipynb").exists() else run_blocks)(page)
    if page.parent.name == "tutorials":
        picture = re.search(r"\(\.\./pictures/(.*)\)\n\Z", page.read_text(encoding="utf-8"))[1]
        assert Path(picture).stat().st_size > 10_000


def run_blocks(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code = re.sub(f"^{block['indent']}", "", block["code"], flags=re.MULTILINE)
        line = text.count("\n", 0, block.start("code"))
        match block["language"]:
            case "python":
                exec(compile("\n" * line + code, page, "exec"), namespace)
            case "sh":
                run_shell(code)
            case "toml":
                save_job(code)
            case language:
                assert language == "text", f"line {line}: mark it python, sh, toml or text"


@each_page
def test_relative_links_resolve(page):
    broken = []
    for path, anchor in LINK.findall(re.sub(r"`[^`]*`", "", prose(page))):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_overview_links_every_page():
    linked = {ROOT / "docs" / path for path, _ in LINK.findall(prose(ROOT / "docs/index.md"))}
    assert set(PAGES[1:]) - linked == {ROOT / "docs/index.md"}


def test_the_references_leave_out_no_public_name_or_key():
    api, jobs = (prose(ROOT / "docs" / name) for name in ("api.md", "jobs.md"))
    for module in (gw, gw.models, gw.primitives, gw.jobs):
        names = {name for name in module.__all__ if callable(getattr(module, name))}
        assert names - set(re.findall(r"(?:::: gpuicwf[.a-z]*|`gw)\.(\w+)", api)) == set()
    takers = [gw.Particle, gw.eigenstates, gw.surfaces, gw.spectrum, gw.evolve, *METHODS.values()]
    keys = {key for own in takers for key in inspect.signature(own).parameters}
    assert keys - set(re.findall(r"\w+", jobs)) <= {"system", "executor", "progress", "checkpoint_every"}
