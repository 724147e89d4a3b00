"""Compiled kernels are kept under a digest of their folder, so nothing outside may enter them."""

import ast
import shutil

from jaxmag.london.kernels import compiled
from tests.support import ROOT

KERNELS = ROOT / "jaxmag" / "london" / "kernels"
# Numba reads no annotation, and `waiting` serves only the message while it compiles.
HARMLESS = {
    "jaxmag.london.arrays.Complexes",
    "jaxmag.london.arrays.Integers",
    "jaxmag.london.arrays.Reals",
    "jaxmag.waiting",
}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_kernels_import_nothing_that_the_digest_leaves_out():
    names = {name for path in KERNELS.rglob("*.py") for name in imported_names(path)}
    ours = {name for name in names if name.split(".")[0] == "jaxmag"}
    assert {name for name in ours if not name.startswith("jaxmag.london.kernels.")} <= HARMLESS


def test_nothing_is_compiled_outside_the_folder():
    for path in set((ROOT / "jaxmag").rglob("*.py")) - set(KERNELS.rglob("*.py")):
        for name in imported_names(path):
            assert not name.startswith(("numba", "jaxmag.london.kernels.compiled")), path


def test_the_digest_follows_every_file_of_the_folder_and_no_other(tmp_path, monkeypatch):
    folder = shutil.copytree(
        KERNELS, tmp_path / "kernels", ignore=shutil.ignore_patterns("*cache*")
    )
    monkeypatch.setattr(compiled, "__file__", str(folder / "compiled.py"))
    digests = [compiled._digest_of_this_folder()]

    (tmp_path / "methods.py").write_text("MAX_FCI = 1")
    assert compiled._digest_of_this_folder() == digests[0]

    for path in folder.glob("*.py"):
        path.write_bytes(path.read_bytes() + b"\n")
        digests.append(compiled._digest_of_this_folder())
    assert len(set(digests)) == len(digests) > 1
