"""Geometries, tables and scheme files as people save them."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from tests.support import DATA, approx, assert_identical

XYZ = "3\nwater, Ångström\nO 0.0 0.0 0.12\nH 0.0 0.76 -0.48\nH 0.0 -0.76 -4.8e-1\n"
WATER = np.array([[0, 0, 0.12], [0, 0.76, -0.48], [0, -0.76, -0.48]]) / 0.529177210903
TABLE = "".join((DATA / "heh_plus_B0.1.csv").read_text().splitlines(keepends=True)[8:30])
HEADER, *ROWS = TABLE.splitlines()

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"]
STYLES = {
    "delimiter": st.sampled_from([" ", "\t", ";", "   ", " ; "]),
    "decimal": st.sampled_from(".,"),
    "exponent": st.sampled_from("eED"),
    "case": st.sampled_from([str, str.upper, str.lower]),
    "newline": st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    "top": st.sampled_from(["", "# résumé\n", "My results, run 3\n\n"]),
    "encoding": st.sampled_from(ENCODINGS),
}


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def write(name, text, encoding="utf-8"):
        (folder / name).write_bytes(text.encode(encoding))
        return folder / name

    return write


def styled(rows, delimiter, decimal, exponent, case, newline, top, encoding):
    def cell(value):
        return (
            value
            if isinstance(value, str)
            else f"{value:.15e}".replace("e", exponent).replace(".", decimal)
        )

    return case(top + "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)).replace(
        "\n", newline
    ), encoding


@given(style=st.fixed_dictionaries(STYLES), names=st.sampled_from(["OHH", "811"]))
def test_geometry_in_any_style(write, style, names):
    rows = [
        ["3"],
        ["water"],
        *([name, *xyz] for name, xyz in zip(names, WATER * 0.529177210903, strict=True)),
    ]
    geometry = jm.read_geometry(write("a.xyz", *styled(rows, **style)))
    assert geometry.symbols == ("O", "H", "H")
    np.testing.assert_allclose(geometry.positions, WATER, atol=1e-14)


@given(
    style=st.fixed_dictionaries(STYLES),
    columns=st.permutations(range(10)),
    order=st.permutations(range(len(ROWS))),
)
def test_table_in_any_style(write, style, columns, order):
    rows = [HEADER.split(","), *([float(x) for x in ROWS[index].split(",")] for index in order)]
    model = jm.read_table(
        write("a.csv", *styled([[row[k] for k in columns] for row in rows], **style))
    )
    assert model.symbols == ("He", "H")
    assert_identical(model, jm.read_table(write("b.csv", TABLE)))


@pytest.mark.parametrize(
    "text",
    [
        XYZ,
        XYZ.replace("water, Ångström\n", ""),
        XYZ.replace("water, Ångström", ""),
        XYZ.split("\n", 2)[2],
        XYZ.replace(" ", ",").replace("-", "\N{MINUS SIGN}"),
        XYZ.replace("H 0.0 0.76 -0.48", "# a note\nH1 0.0 0.76 -0.48 # another"),
        "3\nz element x y\n0.12 O 0 0\n-0.48 H 0 0.76\n-0.48 H 0 -0.76",
        "3\nProperties=pos:R:3:Z:I:1\n0 0 0.12 8\n0 0.76 -0.48 1\n0 -0.76 -0.48 1",
    ],
)
def test_geometry_dialects(write, text):
    geometry = jm.read_geometry(write("a.xyz", text))
    assert geometry.symbols == ("O", "H", "H")
    np.testing.assert_allclose(geometry.positions, WATER)


def test_geometry_frames_units_isotopes_and_other_formats(write, tmp_path):
    import ase.io

    two = write("a.xyz", XYZ + XYZ.replace("H ", "d "))
    assert jm.read_geometry(two, frame=-1).symbols == ("O", "D", "D")
    assert jm.read_geometry(two, frame=0, unit="bohr").positions[0, 2] == 0.12
    ase.io.write(tmp_path / "a.pdb", ase.Atoms("OHH", WATER * 0.529177210903))
    np.testing.assert_allclose(jm.read_geometry(tmp_path / "a.pdb").positions, WATER)
    with pytest.warns(UserWarning, match="mentions bohr"):
        jm.read_geometry(write("a.xyz", XYZ.replace("Ångström", "in Bohr")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (XYZ.replace("3", "4", 1), "line 1: wrong atom count: it says 4, but 3"),
        (XYZ.replace("3", "2", 1), "line 1: wrong atom count"),
        (XYZ.replace("3", "2000000", 1), "line 1: .*limit of 1,000,000"),
        (XYZ.replace("O ", "Oo "), "line 3: unknown element 'Oo'"),
        (XYZ.replace("O ", "200 "), "line 3: .*atomic number 200"),
        (XYZ.replace(" -0.48", ""), "line 4: missing column"),
        (XYZ.replace("0.12", "nan"), "line 3: z must be a finite number"),
        (XYZ.replace("0.12", "1e999"), "line 3: z must be a finite number"),
        (XYZ.replace("0.12", "1,234"), "line 3: '1,234' is ambiguous"),
        ("1\n\nH,0,1,0,2,0,3", "line 3: commas may be decimal marks"),
        ("1\n\nH 1 0.0 0.0 0.0", "line 3: four numbers"),
        (XYZ.replace("water", 'Lattice="9 0 0 0 9 0 0 0 9"'), "line 2: .*periodic"),
        (XYZ + XYZ, "holds 2 frames"),
        ("", "holds no atoms"),
    ],
)
def test_bad_geometries(write, text, message):
    with pytest.raises(ValueError, match=r"bad\.xyz.*" + message):
        jm.read_geometry(write("bad.xyz", text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace(",E,", ",F,"), "line 1: missing column E"),
        (TABLE.replace("Q_HH,", "other,"), "line 1: missing column Q_HH"),
        (TABLE.replace("P_HH\n", "E\n"), "line 1: the column E appears twice"),
        (TABLE.replace("d,", "d (nm),"), "line 1: unknown unit"),
        (TABLE + ROWS[2], "line 23: repeated distance 0.8, as on line 4"),
        ("\n".join([HEADER, *ROWS[:5]]), "line 1: too few points"),
        (TABLE.replace("-1.294772564", "-1.194772564"), "line 3: the charges break the sum rule"),
        (TABLE.replace("-0.102614836", "0.102614836"), "line 3: .*P21 = -P12"),
        (TABLE.replace("0.70,", "0,70,"), "line 2: the header has 10 columns, but this row has 11"),
        (TABLE.replace("-2.638069817696", ""), "line 3: E must be a finite number"),
        (TABLE.replace("0.70,", "-0.70,"), "line 2: the distance must be positive"),
        (TABLE.replace("0.70,", "#DIV/0!,"), "line 2: d must be a finite number"),
        (TABLE.replace("0.70,", ","), "line 2: d must be a finite number"),
        (
            TABLE.replace("-2.638069817696", "").replace(",", " "),
            "line 3: the header has 10 columns",
        ),
        ("\n".join(ROWS), "no header"),
    ],
)
def test_bad_tables(write, text, message):
    with pytest.raises(ValueError, match=r"bad\.csv.*" + message):
        jm.read_table(write("bad.csv", text))


def test_approximate_charges_are_kept_as_given(write):
    d = np.linspace(0.5, 1.5, 12)
    rows = [f"{x} {(x - 0.75) ** 2} {-1 - 0.2 * x} {0.1 * x} -1 0" for x in d]
    model = jm.read_table(
        write("a.dat", "\n".join(["# r [angstrom] energy/eV Q11 Q12 Q22 P12", *rows])), "H D"
    )
    profile = model.profile(d * jm.units.angstrom * (1 - 1e-15 * np.sign(d - 1)))
    np.testing.assert_allclose(
        [profile["Q12"], profile["P12"], profile["E"] * 27.211386],
        [0.1 * d, 0 * d, (d - 0.75) ** 2],
        atol=1e-7,
    )
    assert model.masses[1] / model.masses[0] == approx(1.998, abs=1e-3)


def test_size_limit(tmp_path):
    with open(tmp_path / "big.xyz", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        jm.read_geometry(tmp_path / "big.xyz")


@pytest.mark.parametrize(
    "propagator", [jm.ACM(jm.schemes.OM, 0.02), jm.TAJ(degree=3), jm.ExactKick(jm.schemes.S10)]
)
def test_propagator_files_round_trip(tmp_path, propagator):
    jm.save_propagator(tmp_path / "p.json", propagator)
    assert jm.load_propagator(tmp_path / "p.json") == propagator
    with pytest.raises(FileExistsError):
        jm.save_propagator(tmp_path / "p.json", propagator)


GOOD = (
    '{"format": "jaxmag propagator", "version": 1, "propagator": "EXP", '
    '"a": [0.5, 0.5], "b": [1.0]}'
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("}", "", "line 1: not valid JSON"),
        (GOOD, "[1]", "not a propagator file"),
        ('"version": 1', '"version": 2', "format version 2"),
        ("EXP", "Euler", "unknown propagator"),
        (', "b": [1.0]', "", "'b' is missing"),
        ("[1.0]", "[0.9]", "sum to 1"),
        ("[1.0]", "[NaN]", "NaN"),
        ("[1.0]", '["1"]', "real numbers"),
        ("}", ', "degre": 2}', "unknown entry 'degre'"),
        ("}", ', "coupling": 2}', "coupling"),
    ],
)
def test_malformed_propagator_files(write, old, new, message):
    with pytest.raises(ValueError, match=r"bad\.json.*" + re.escape(message)):
        jm.load_propagator(write("bad.json", GOOD.replace(old, new)))
