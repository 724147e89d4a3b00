"""`jaxmag levels` from a molecule's name, and with measurements."""

import json
import re

import numpy as np
import pytest

import jaxmag as jm
from tests.diatomics import morse, morse_levels
from tests.support import DATA, approx

CO = f"levels {DATA / 'co_surface.json'}"
MEASURED = f"--measured {DATA / 'co_lines.csv'}"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("levels CO", "add --basis"),
        ("levels H2O --basis sto-3g", "two atoms"),
        (f"{CO} --basis sto-3g", "--basis does not apply to a surface"),
        (f"{CO} --bond-lengths 1:3", "--bond-lengths does not apply to a surface"),
        (f"{CO} --energy-unit eV", "without --potential"),
        ("levels CO --basis sto-3g --potential heh.csv", "--length-unit"),
        ("levels CO --basis sto-3g --measured rare.csv", "--isotopes"),
        ("levels CO --basis sto-3g --measured missing.par", "No such file"),
    ],
)
def test_mistakes_show_before_the_work(line, cause, command, tmp_path):
    (tmp_path / "rare.csv").write_text("wavenumber,line,isotopologue\n2100,1-0 R(0),13C16O\n")
    code, printed = command(line)
    assert code == 1 and cause in printed
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_measured_lines(command, tmp_path):
    code, printed = command(f"{CO} {MEASURED} --g -0.2689 --fields 0,30T --out co")
    assert code == 0 and "Warning" not in printed, printed
    assert re.search(r"1-0 R\(5\) +2165\.6010 ", printed)
    assert "meets 22 measured lines" in printed and "measured g = -0.2689" in printed
    assert "5 to 15%" not in printed
    read_back = jm.read_lines(tmp_path / "co/residuals.csv")
    assert read_back.names == jm.read_lines(DATA / "co_lines.csv").names

    code, printed = command("levels co/model.json --fields 10T --temperature 20 --out again")
    assert code == 0 and re.search(r"1-0 R\(1\) +2150\.8560 ", printed)
    for other in (
        "run co/model.json --field 10T --duration 5fs --temperature 300 --out run.h5md",
        "modes co/model.json --fields 0,30T --out modes",
    ):
        code, printed = command(other)
        assert code == 0, printed


@pytest.mark.slow
def test_a_curve_of_ones_own(command, tmp_path):
    lengths = np.linspace(1.4, 4.0, 60)
    np.savetxt(tmp_path / "co.dat", np.column_stack([lengths, morse(lengths)]))
    units = "--length-unit bohr --energy-unit hartree"
    code, printed = command(f"{CO} --potential co.dat {units} --fields 0,10T --temperature 20")
    assert code == 0 and "as good as the curve in co.dat" in printed
    assert f"{morse_levels(1) - morse_levels(0):.3f}"[:-1] in printed
    assert isinstance(jm.load_surface(tmp_path / "results/levels/model.json"), jm.Composite)


@pytest.mark.slow
def test_from_a_name_to_lines(command, tmp_path):
    line = "levels HD --basis 6-31g --method fci --fields 0,10T --out hd"
    code, printed = command(line)
    assert code == 0 and "Warning" not in printed, printed
    surface = jm.load_surface(tmp_path / "hd/surface.json")
    assert surface.evaluations < 100
    direct = jm.levels(jm.FCI("H D", "6-31g"), surface.geometry, field=0.0).wavenumbers
    assert np.asarray(jm.levels(surface, field=0.0).wavenumbers) == approx(direct, abs=0.1)
    provenance = json.loads((tmp_path / "hd/levels.provenance.json").read_text())
    assert "surface.json" in provenance["sha256"]

    assert "resume it" in command(line)[1]
    code, printed = command(f"{line} --resume")
    assert code == 0 and jm.load_surface(tmp_path / "hd/surface.json").errors == surface.errors
