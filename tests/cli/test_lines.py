"""`jaxmag modes`, `jaxmag levels` and `jaxmag properties`."""

import json
import re

import ase.io
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.harmonic import scan
from tests.support import approx

LIH = "modes lih.xyz --basis 6-31G --fields 0,0.15,0.3 --orientation fixed"


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, deletechars="")


def test_modes_keeps_each_field_and_resumes(command, tmp_path, monkeypatch, drawn):
    (tmp_path / "lih.xyz").write_text("2\n\nLi 0 0 0\nH 0 0 1.6\n")
    real, folder = scan.small_oscillations, tmp_path / "results/modes"

    def interrupted(model, point, *others):
        if point.field[2] > 0.2:
            raise KeyboardInterrupt
        return real(model, point, *others)

    with monkeypatch.context() as patch:
        patch.setattr(scan, "small_oscillations", interrupted)
        code, printed = command(LIH)
    assert code == 130 and "--resume" in printed and len(table(folder / "modes.csv")) == 2
    kept = json.loads((folder / "modes.json").read_text())["results"]
    for old, new, cause in (
        ("6-31G", "sto-3g", "method"),
        ("0.15", "0.1", "fields"),
        ("fixed", "free", "orientation"),
    ):
        assert f"differs in the {cause}" in command(f"{LIH.replace(old, new)} --resume")[1]
    code, printed = command(f"{LIH} --resume")
    assert (
        code == 0
        and "1.58891" in printed
        and json.loads((folder / "modes.json").read_text())["results"][:2] == kept
    )
    assert table(folder / "modes.csv")["wavenumber_cm-1"][-1] == approx(1521.8, abs=0.06)
    assert ase.io.read(folder / "modes.xyz").get_distance(0, 1) == approx(1.58891, abs=1e-5)
    (stretch,) = drawn[-1].axes[0].lines
    assert stretch.get_xdata() == approx([0.0, 0.15, 0.3])
    assert stretch.get_ydata() == approx(table(folder / "modes.csv")["wavenumber_cm-1"])
    assert "already exists" in command(f"{LIH} --out {folder}")[1]


def test_modes_of_a_surface_tells_when_a_gas_would_tumble(command, tmp_path, unoptimized):
    code, printed = command("modes water --fields 0:10T:2 --isotopes O,D,D")
    assert code == 0 and re.search(r"At 10 T the molecule is aligned by only \S+e-0\d K", printed)
    heavy = jm.load_surface("water").with_masses("O D D")
    expected = jm.normal_modes(heavy, heavy.geometry, field=0.0).wavenumbers[-3:]
    np.testing.assert_allclose(
        table(tmp_path / "results/modes/modes.csv")["wavenumber_cm-1"][-3:], expected, atol=0.01
    )


@pytest.mark.slow
def test_levels_writes_labelled_levels_and_lines(command, tmp_path, unoptimized, drawn):
    code, printed = command(
        "levels HeH+ --fields 0:0.5:2 --rotations 2 --temperature 10 --isotopes He,D"
    )
    folder = tmp_path / "results/levels"
    levels, lines = (table(folder / f"{name}.csv") for name in ("levels", "lines"))
    assert code == 0 and len(levels) == 2 * 2 * 9
    assert "Taking the shipped HeH+-wide" in printed
    assert "HeD+, fit of FCI/unc-cc-pVTZ with the DBOC" in drawn[1].get_suptitle()

    level_curves = [curve.get_ydata() for curve in drawn[0].axes[0].lines]
    assert np.sort(np.ravel(level_curves)) == approx(np.sort(levels["wavenumber_cm-1"]))
    for panel in drawn[1].axes:
        low, high = panel.get_ylim()
        in_panel = lines[(lines["wavenumber_cm-1"] > low) & (lines["wavenumber_cm-1"] < high)]
        strongest = in_panel[in_panel["intensity_km/mol"].argmax()]
        ends = np.reshape(panel.collections[0].get_segments(), (-1, 2))
        assert (
            np.isclose(ends, [strongest["field_B0"], strongest["wavenumber_cm-1"]])
            .all(axis=1)
            .any()
        )

    places = {
        (row["field_B0"], row["v"], row["J"], row["M"]): row["wavenumber_cm-1"] for row in levels
    }
    assert places[0, 1, 0, 0] == approx(2310.49, abs=2.0)  # measured
    for row in lines:
        lower, upper = (
            places[row["field_B0"], *(row[f"{x}_{end}"] for x in "vJM")]
            for end in ("lower", "upper")
        )
        assert row["wavenumber_cm-1"] == approx(upper - lower, abs=1e-6)
        assert row["polarization"] == row["M_upper"] - row["M_lower"]

    code, printed = command(
        f"levels H2-wide --fields 10T --rotations 4 --temperature 10 --out {folder} --overwrite"
    )
    assert code == 0 and "no dipole lines" in printed
    assert drawn[-1].get_suptitle().endswith("in 10 T")
    assert not (folder / "lines.png").exists()
    assert json.loads((folder / "levels.provenance.json").read_text())["model"]["molecule"] == "H2"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("levels H2 --fields 0.1 --vibrations 12", "reaches past the model's range"),
        ("levels water --fields 0.1", "two atoms"),
        ("levels --fields 23505", "23505T?"),
        ("modes CH4", "add --basis"),
        ("modes water --method mp2", "--method does not apply"),
        ("modes water --orientation held", "free"),
        ("properties H2O --basis sto-3g --field 10000", "10000T?"),
        ("run water --field 23505 --steps 2 --out a.h5md", "23505T?"),
        ("infrared C6H6", "jaxmag modes"),
    ],
)
def test_mistakes(command, line, cause, unoptimized):
    code, printed = command(line)
    assert code == 1 and cause in printed


def test_properties_leaves_a_saddle_and_gives_the_weak_field_tensors(command, tmp_path):
    (tmp_path / "linear.xyz").write_text("3\n\nO 0 0 0\nH 0 0 0.95\nH 0 0 -0.95\n")
    code, printed = command("properties linear.xyz --basis sto-3g --optimize")
    assert (
        code == 0
        and "-74.96590" in printed
        and "Rotational g tensor" in printed
        and "Magnetizability" in printed
    )
    assert "H2O, RHF/STO-3G" in printed
    assert re.findall(r"^ +([OH]\d) ", printed, re.MULTILINE) == ["O1", "H2", "H3"]


def test_a_run_goes_on_from_a_file_in_its_electronic_state(command, tmp_path, unoptimized):
    assert (
        command("run h2.xyz --basis sto-3g --multiplicity 3 --field 0.1 --steps 2 --out t.extxyz")[
            0
        ]
        == 0
    )
    assert (
        command("run t.extxyz --frame -1 --basis sto-3g --field 0.1 --steps 2 --out on.h5md")[0]
        == 0
    )
    first, second = jm.load(tmp_path / "t.extxyz"), jm.load(tmp_path / "on.h5md")
    assert second.multiplicity == 3 and second.total_energy[0] == approx(
        float(first.total_energy[-1]), abs=1e-7
    )
    assert "--resume" in command("run on.h5md --field 0.1 --steps 2 --out again.h5md")[1]


def test_help_has_whole_summaries(command):
    printed = " ".join(command("--help")[1].split())
    assert "For example" not in printed and all(
        name in printed for name in ("modes", "levels", "infrared")
    )
