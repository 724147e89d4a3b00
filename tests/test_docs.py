"""The code in the README, the manual, the notebooks and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import typer

import jaxmag as jm
from jaxmag.cli import app
from tests.support import DATA, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs/notebooks").glob("*.ipynb"))
# Each of these compiles for a quarter of a minute or more.
SLOW = (
    "choosing.md",
    "extending.md",
    "measured.md",
    "2_sweep_and_gradient.ipynb",
    "3_tuning.ipynb",
    "4_infrared.ipynb",
)
MODULES = [module.name for module in pkgutil.walk_packages(jm.__path__, "jaxmag.")]
LAYERS = [
    "aliases",
    "units field_units checks machine version waiting pacing compiler components",
    "status",
    "printing",
    "chemistry",
    "london",
    "models",
    "propagators",
    "simulation",
    "harmonic",
    "analysis",
    "rovibrational tuning",
    "fitting",
    "io plot",
    "workflows",
    "moved upgrades",
    "cli",
]


def blocks(page, fence="python"):
    return re.findall(
        rf"^```{fence}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def code_cells(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def cases(paths):
    return [
        pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.name in SLOW))
        for path in paths
    ]


@pytest.fixture
def execute(monkeypatch, tmp_path, unoptimized):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXMAG_SMALL", "1")
    yield lambda sources, name: exec(
        compile("\n".join(sources), name, "exec"), {"__name__": __name__}
    )
    plt.close("all")


@pytest.mark.parametrize("page", cases(filter(blocks, PAGES[1:])))
def test_page_runs(page, execute):
    execute(blocks(page), page.name)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning:jaxmag")
def test_the_readme_runs_as_it_stands(execute):
    check = """
differences = (mean_bond_lengths(fields + 1e-6) - mean_bond_lengths(fields - 1e-6)) / 2e-6
assert jnp.allclose(slopes(fields), differences, rtol=1e-3, atol=1e-7)
assert tuned.errors.energy[0] < tuned.given_errors.energy[0] / 5
"""
    execute([*blocks(PAGES[0]), check], "README.md")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning:jaxmag")
def test_the_study_of_water_runs_at_a_small_size(execute, tmp_path):
    """It is too long to run with its page, from which its fence `py` sets it apart."""
    (study,) = blocks(ROOT / "docs/spectra.md", "py")
    for full, small in {
        "cc-pVDZ": "STO-3G",
        "0.2, 21": "0.2, 2",
        "samples=32": "samples=4",
        "3200": "128",
    }.items():
        assert full in study
        study = study.replace(full, small)
    execute(
        [
            "import jax, jaxmag as jm",
            study,
            "assert not runs.status.any() and runs.energy_error.max() < 1e-4",
        ],
        "spectra.md",
    )
    assert (tmp_path / "water.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_studies_of_measured_lines_run(execute, tmp_path, capsys):
    """They need the files of the page's first command."""
    pytest.importorskip("pyscf")
    (tmp_path / "co").mkdir()
    shutil.copy(DATA / "co_surface.json", tmp_path / "co/surface.json")
    shutil.copy(DATA / "co_lines.csv", tmp_path / "co.csv")
    page = ROOT / "docs/measured.md"
    studies = "\n".join(blocks(page, "py"))
    check = """
mp2 = jm.MP2("O H H", "cc-pVDZ")
own = jm.normal_modes(mp2, scan.geometries[0], field=0.0, orientation="fixed")
assert np.abs(np.sort(scan.wavenumbers[0]) - np.sort(own.wavenumbers)).max() < 0.2
"""
    execute([studies, check], page.name)
    (field,) = re.findall(r"(\S+) \+- (\S+) T", capsys.readouterr().out)
    assert " ± ".join(field) + " T" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("path", cases(NOTEBOOKS))
def test_notebook_runs(path, execute):
    execute([cell.source for cell in code_cells(path)], path.name)


def assert_can_be_read(path):
    """It was run from top to bottom, and holds small pictures, its results, and nothing of the
    machine that ran it.
    """
    cells = code_cells(path)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        has_picture = any("image/png" in output.get("data", {}) for output in cell.outputs)
        assert has_picture == bool(re.search(r"plot\b", cell.source.replace("pyplot", ""))), (
            cell.source
        )
    outputs = [output for cell in cells for output in cell.outputs]
    assert any(output.output_type == "execute_result" for output in outputs)
    assert not [output for output in outputs if output.output_type == "error"]
    for output in outputs:
        text = output.get("text") or output.data["text/plain"]
        assert len(text.splitlines()) <= 12 and not re.search(
            r"Warning|/\w+/\w+/|0x\w{6}|% after|so far", text
        ), text
    assert path.stat().st_size < 250_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_holds_its_outputs(path):
    assert_can_be_read(path)


@pytest.mark.slow
def test_a_notebook_is_refreshed_in_a_real_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMAG_SMALL", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND")  # the kernel's own draws into the notebook
    copy = Path(shutil.copy(NOTEBOOKS[0], tmp_path))
    runpy.run_path(ROOT / "docs/notebooks/refresh.py")["refresh"](copy, tmp_path)
    assert_can_be_read(copy)
    assert "101 frames" in copy.read_text(encoding="utf-8")


def test_docstrings(unoptimized):
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 5
    assert not any(result.failed for result in results)


def test_every_command_that_is_shown_parses():
    """The commands of the pages and of --help, with the options that they have today."""
    commands = typer.main.get_command(app).commands
    pages = "\n".join(
        page.read_text(encoding="utf-8") for page in [*PAGES, ROOT / "jaxmag/data/README.md"]
    )
    shown = re.findall(
        r"^    (?:.*(?:&& |/))?jaxmag ([a-z]+ [^&#\n]*)", pages.replace("\\\n", ""), re.MULTILINE
    )
    shown += re.findall(
        r"`jaxmag ([a-z]+ [^`]+)`", " ".join(command.help for command in commands.values())
    )
    assert len(shown) > 10
    for name, *arguments in map(shlex.split, shown):
        commands[name].make_context(name, arguments)


def test_the_manual_lists_every_page():
    listed = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert not [
        page.name
        for page in PAGES[1:]
        if page.name not in listed or f"docs/{page.name}" not in readme
    ]


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_pages_that_the_code_names_exist():
    for folder in ("jaxmag", "tests", "experiments"):
        for path in (ROOT / folder).rglob("*.py"):
            for page in re.findall(r"docs/[\w-]+\.md", path.read_text(encoding="utf-8")):
                assert (ROOT / page).exists(), (path.name, page)


def test_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert not [name for name in jm.__all__ if not re.search(rf"`{name}\b", text)]


def test_imports_point_down():
    depth = {room: index for index, rooms in enumerate(LAYERS) for room in rooms.split()}
    for path in (ROOT / "jaxmag").rglob("*.py"):
        if (room := path.relative_to(ROOT / "jaxmag").parts[0].removesuffix(".py")) in depth:
            for imported in re.findall(r"from jaxmag\.(\w+)", path.read_text(encoding="utf-8")):
                assert depth[imported] <= depth[room], (path.name, imported)
