"""The commands save figures, but `plot/` draws them."""

import ast

from tests.support import ROOT


def imported_packages(path):
    """The top-level packages that a file imports anywhere, also within its functions."""
    modules = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules.append(node.module or "")
    return {module.partition(".")[0] for module in modules}


def test_no_command_imports_matplotlib():
    assert "matplotlib" in imported_packages(ROOT / "jaxmag/plot/axes.py")
    sources = sorted((ROOT / "jaxmag/cli").glob("*.py"))
    assert sources
    assert [path.name for path in sources if "matplotlib" in imported_packages(path)] == []
