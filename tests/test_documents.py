"""The code in the README, the docs and the examples runs."""

import os
import pkgutil
import pydoc
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import distrare as dr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOLVERS = {"bracket.py": "ccx", "memory_cell.py": "ngspice", "memory_column.py": "ngspice"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name(path):
    return path.name


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_a_pages_code_runs_without_doubts(page, recwarn):
    Path("page.py").write_text("\n".join(blocks(page, "python")))
    runpy.run_path("page.py", run_name="__main__")
    assert not [warning for warning in recwarn if warning.filename == "page.py"]


def test_the_readme_shows_its_examples_real_output(capsys):
    exec(blocks(PAGES[0], "python")[0], {})

    def form(text):
        # Later digits may differ between processors.
        return re.sub(r"\d[\d,.]*(e\+\d+)?", "#", text)

    assert form(capsys.readouterr().out) == form(blocks(PAGES[0], "text")[0])


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=name)
def test_an_example_runs(example, capfd, monkeypatch):
    if (solver := SOLVERS.get(example.name)) and not shutil.which(solver):
        pytest.skip(f"the solver {solver} is not installed")
    monkeypatch.setattr(sys, "argv", [os.fspath(example)])
    runpy.run_path(os.fspath(example), run_name="__main__")
    assert capfd.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_architecture_names_functions_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"^\|[^|]*\| `([\w.]+)`[^|]*\| `([\w.]+)` \|$", page, re.MULTILINE)
    assert len(rows) > 20
    for algorithm, driver in rows:
        assert callable(pkgutil.resolve_name(f"distrare.algorithms.{algorithm}"))
        assert callable(pkgutil.resolve_name(f"distrare.methods.{driver}"))


def test_the_api_page_has_every_public_name():
    listed = re.findall(r":: distrare\.(\w+)", (ROOT / "docs/api.rst").read_text())
    assert sorted(listed) == sorted(dr.__all__)


@pytest.mark.parametrize(
    "verb",
    [
        dr.estimate,
        dr.quantile,
        dr.expect,
        dr.count,
        dr.minimize,
        dr.maximize,
        dr.sensitivity,
        dr.design,
    ],
)
def test_a_verbs_help_is_whole(verb):
    text = pydoc.render_doc(verb)
    for part in ("rel_error: ", "workers: ", "Examples\n", "References\n"):
        assert part in text
