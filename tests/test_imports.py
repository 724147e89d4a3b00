"""The package's modules import each other in one direction only, wherever the import stands."""

import ast
import graphlib
import importlib.util
import subprocess
import sys

import pytest

from tests.support import ROOT

# The parts of the engine, from the bottom up. Each imports only itself and those before it.
ENGINE_LAYERS = [
    "arrays",
    "threads",
    "kernels",
    "basis_sets",
    "molecule",
    "calculation",
    "integrals",
    "observables",
    "scf",
    "correlation",
    "methods",
]


def imported_modules(source, package, known):
    """Those of the `known` modules that a source names, in functions and for type checkers too."""
    imported = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{origin}.{alias.name}"
                imported.add(submodule if submodule in known else origin)
    return imported & set(known)


@pytest.fixture(scope="module")
def imports():
    """For each module of the package, the others that it imports."""
    paths = {}
    for path in sorted((ROOT / "jaxmag").rglob("*.py")):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        paths[name.removesuffix(".__init__")] = path

    graph = {}
    for name, path in paths.items():
        package = ".".join(path.parent.relative_to(ROOT).parts)
        graph[name] = imported_modules(path.read_text(encoding="utf-8"), package, paths)
    return graph


def test_imports_are_found_wherever_they_stand():
    source = """
import numpy, top.a
from top.b import name
if TYPE_CHECKING:
    from top import c
def function():
    from . import d
"""
    used = {"top.a", "top.b", "top.c", "top.d"}
    assert imported_modules(source, "top", used | {"top", "top.unused"}) == used


def test_no_modules_import_each_other_in_a_circle(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))


def test_the_parts_of_the_engine_import_downwards(imports):
    def layer(module):
        return ENGINE_LAYERS.index(module.split(".")[2])

    engine = {module for module in imports if module.startswith("jaxmag.london.")}
    upwards = [
        (module, imported)
        for module in engine
        for imported in imports[module] & engine
        if layer(imported) > layer(module)
    ]
    assert not upwards


def test_importing_the_package_does_not_import_numba():
    script = "import sys, jaxmag; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
