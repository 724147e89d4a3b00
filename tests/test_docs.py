"""The code in the README, the manual, the notebooks and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re

import matplotlib.pyplot as plt
import nbformat
import pytest

import jaxmag as jm
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = [
    pytest.param(path, id=path.name, marks=[pytest.mark.slow] * ("fit_surface(" in path.read_text(encoding="utf-8")))
    for path in sorted((ROOT / "docs/notebooks").glob("*.ipynb"))
]
MODULES = [module.name for module in pkgutil.walk_packages(jm.__path__, "jaxmag.")]
LAYERS = [
    "aliases",
    "units checks xla",
    "status",
    "london",
    "models",
    "propagators",
    "simulation",
    "analysis",
    "tuning",
    "surfaces",
    "io plot",
    "cli",
]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def execute(monkeypatch, tmp_path, unoptimized):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXMAG_SMALL", "1")
    yield lambda sources, name: exec(compile("\n".join(sources), name, "exec"), {"__name__": __name__})
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_page_runs(page, execute):
    execute(blocks(page), page.name)


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_notebook_runs_and_stores_no_output(path, execute):
    nbformat.validate(notebook := nbformat.read(path, as_version=4))
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    execute([cell.source for cell in cells], path.name)


def test_docstrings():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 5 and not any(result.failed for result in results)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert not [name for name in jm.__all__ if not re.search(rf"`{name}\b", text)]


def test_imports_point_down():
    depth = {room: index for index, rooms in enumerate(LAYERS) for room in rooms.split()}
    for path in (ROOT / "jaxmag").rglob("*.py"):
        if (room := path.relative_to(ROOT / "jaxmag").parts[0].removesuffix(".py")) in depth:
            for imported in re.findall(r"from jaxmag\.(\w+)", path.read_text(encoding="utf-8")):
                assert depth[imported] <= depth[room], (path.name, imported)
