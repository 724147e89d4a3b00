"""Users' potential curves and measured lines, as people keep them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from tests.diatomics import CM, morse, morse_levels, write_curve
from tests.support import DATA, approx

ANGSTROM = jm.units.angstrom
LENGTHS = np.array([0.9, 1.0, 1.1, 1.2, 1.35, 1.6, 2.0])  # angstrom
ENERGIES = np.array([42000.5, 10400.25, 370.0, 2150.0, 14500.0, 39800.0, 67900.0])  # cm-1
DIPOLES = np.array([0.8, 0.5, 0.2, -0.1, -0.55, -1.2, -1.5])  # debye
UNITS = {"length_unit": "angstrom", "energy_unit": "cm-1"}


def rows(pattern):
    points = zip(LENGTHS, ENERGIES, DIPOLES, strict=True)
    return "".join(pattern.format(r=r, e=e, mu=mu) + "\n" for r, e, mu in points)


DUO = f"""ATOMS O-16 C
(poten 1 in a comment)
grid
  npoints 501
end
abinitio poten 1
values
{rows("{r} {mu}")}end
POTEN 1
name "X1Sigma+"
lambda 0
mult 1
type grid
values
{rows("  {r}d0, {e}  (a remark)")}END
dipole 1 1
units debye
factor -1
values
{rows("{r} {mu}")}end
"""


@pytest.fixture
def written(tmp_path):
    def write(text, name="file.txt", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "units", "has_dipole"),
    [
        ("CO, after somebody 1987\n7 points\n\n" + rows("{r} {e}") + "The end\n", UNITS, False),
        (rows("{r}\t{e}\t{mu}"), UNITS | {"dipole_unit": "D"}, True),
        ("# r in Angstroms, energies in cm^-1.\n" + rows("{r}, {e}"), {}, False),
        ("R (Å);V(R) / cm⁻¹;μ [D]\n" + rows("{r};{e};{mu}").replace(".", ","), {}, True),
        ('"dipole_debye","E_cm-1","r_A",n\n' + rows("{mu},{e},{r},1"), {}, True),
        ("r E error\nang 1/cm 1/cm\n" + rows("{r} {e} {mu}"), {}, False),
        ("r (A)  E (cm-1)\n" + "\n".join(reversed(rows("{r} {e}").split("\n"))), UNITS, False),
        (DUO, {}, True),
    ],
)
def test_curves(text, units, has_dipole, written):
    curve = jm.read_curve(written(text, encoding="utf-16"), "CO", **units)
    assert curve.energies.lengths == approx(LENGTHS * ANGSTROM)
    assert curve.energies.values == approx(ENERGIES * CM)
    assert (curve.dipoles is not None) == has_dipole
    if has_dipole:
        assert curve.dipoles.values == approx(DIPOLES * 0.3934303, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "units", "cause"),
    [
        (rows("{r} {e}"), {}, "unit of the bond length: give length_unit"),
        (rows("{r} {e}"), {"length_unit": "A"}, "give energy_unit"),
        (rows("{r} {e} {mu}"), UNITS, "give dipole_unit"),
        (rows("{r} {e}"), UNITS | {"energy_unit": "hartree"}, "no molecule has"),
        (rows("{r} {e}"), UNITS | {"length_unit": "inch"}, "must be angstrom"),
        ("r/bohr E/cm-1\n" + rows("{r} {e}"), UNITS, "states another unit"),
        ("r/A E/erg\n" + rows("{r} {e}"), {}, "line 1: 'erg' is no unit"),
        ("r,E,E\n" + rows("{r},{e},{e}"), UNITS, "two columns"),
        (rows("{r},{e}").replace(".", ","), UNITS, "semicolons"),
        (rows("{r} {e}").replace("42000.5", "42OOO.5"), UNITS, "line 1: the energy must be"),
        (rows("{r} {e}").replace("67900.0", "#N/A"), UNITS, "line 7: the energy must be"),
        (rows("{r} {e}") + "1.0 5.0", UNITS, "line 8: the bond length of line 2 is repeated"),
        ("7 2\n" + rows("{r} {e}"), UNITS, "line 1: these whole numbers"),
        ("1 2\n2 1\n3 2\n", UNITS, "too few points"),
        ("", UNITS, "no rows of numbers"),
        (DUO.replace("type grid", "type EMO"), {}, "this is EMO"),
        (DUO.replace("lambda 0", "lambda 1"), {}, "Sigma state"),
        (DUO.replace("O-16 C", "Be H"), {}, "a curve of Be H"),
        (DUO.removesuffix("end\n"), {}, "cut off"),
    ],
)
def test_curves_that_are_refused(text, units, cause, written):
    with pytest.raises(ValueError, match=cause):
        jm.read_curve(written(text), ["C", "O"], **units)


def test_what_duo_would_add_is_named(written):
    with pytest.warns(UserWarning, match="`bob-rot` block, which is left out"):
        jm.read_curve(written(DUO + "bob-rot 1 1\nvalues\n1 0\nend\n"), "C O")


@pytest.mark.parametrize("lengths", [np.linspace(1.2, 9.0, 60), np.geomspace(1.4, 20.0, 60)])
def test_sixty_points_give_the_levels_of_their_function(lengths, tmp_path, unoptimized):
    curve = jm.read_curve(write_curve(tmp_path / "morse", lengths, morse(lengths)), "C O")
    result = jm.levels(curve, field=0.0, vibrations=21, rotations=0)
    assert np.asarray(result.energies) / CM == approx(morse_levels(np.arange(21)), abs=1e-3)


@pytest.mark.slow
def test_a_curve_that_ends_too_early_says_so(tmp_path, unoptimized):
    lengths = np.linspace(1.2, 2.4, 60)
    curve = jm.read_curve(write_curve(tmp_path / "short", lengths, morse(lengths)), "C O")
    with pytest.raises(ValueError, match="Add points to the curve in short"):
        jm.levels(curve, field=0.0)


def par_row(number, wavenumber, upper_v, local, intensity=1e-20, upper_local=""):
    """A row with the labels that matter here, and fillers in the other fields."""
    fillers = " 1.000E+01.07970.086    0.00000.76-.002100"
    numbers = f"{number}{wavenumber:12.6f}{intensity:10.3E}{fillers}"
    quanta = f"{upper_v:15d}{0:15d}{upper_local:>15}{local:15}"
    row = f"{numbers}{quanta}467664 2 2 2 2 1 6     3.0    1.0"
    assert len(row) == 160
    return row + "\n"


def test_a_download_with_several_molecules(written):
    text = (
        par_row(" 51", 2147.081134, 1, "     R  0")
        + par_row(" 52", 2000.5, 1, "     P120")
        + par_row(" 11", 1600.0, 1, "  1  0  1")
        + par_row("151", 20.0, 0, "     R  0   1.5", 1e-20, "0.5")
        + par_row("151", 20.004, 0, "     R  0   1.5", 3e-20, "2.5")
        + par_row("451", 4500.0, 1, "     S  0q")
    )
    with pytest.warns(UserWarning, match="molecule 1, not a closed-shell diatomic"):
        lines = jm.read_lines(written(text, "download.txt"))
    assert lines.names == ["1-0 R(0)", "1-0 P(120)", "0-0 R(0)", "1-0 S(0)"]
    assert lines.wavenumbers == approx([2147.081134, 2000.5, 20.003, 4500.0], abs=1e-9)
    assert lines.isotopologues.tolist() == ["12C 16O", "13C 16O", "1H 35Cl", "1H 1H"]
    assert 1e-4 < lines.uncertainties[0] < 1e-3
    with pytest.raises(ValueError, match="line 2: columns 68 to 127"):
        jm.read_lines(written(text[:280], "cut.par"))


@pytest.mark.parametrize(
    "text",
    [
        "wavenumber v' J' v\" J\"\n2147.081134 1 1 0 0\n2112.981038 2 0 1 1\n",
        'My lines\nnu (cm-1),v\',"v""",J\',"J"""\n2147.081134,1,0,1,0\n2112.981038,2,1,0,1\n',
        "# Jl\tJu\tvl\tvu\tobs/cm-1\tn\n0\t1\t0\t1\t2147.081134\n1\t0\t1\t2\t2112.981038\tw\n",
        "band;branch;J;Wavenumber\n1-0;R;0;2147,081134\n;;;\n(2,1);p;1;2112,981038\n",
        "line,position\n-,cm-1\n1-0 R(0),2147.081134\n2-1 P(1),2112.981038\n",
        "line position[cm-1]\n1-0 R(0) 2147.081134\n2-1 P1 2112.981038 # weak\n",
        "v',v'',line,freq/GHz\n1,0,R(0),64367.873068729\n2,1,P(1),63345.577908941\n",
    ],
)
def test_tables_of_lines(text, written):
    lines = jm.read_lines(written(text, encoding="utf-8-sig"))
    assert lines.names == ["1-0 R(0)", "2-1 P(1)"]
    assert lines.wavenumbers == approx([2147.081134, 2112.981038], abs=1e-7)


def test_a_unit_an_uncertainty_and_an_isotopologue(written):
    path = written("frequency,unc (kHz),line,isotopologue\n29979.2458,30,0-0 R(0),13C16O\n")
    with pytest.raises(ValueError, match="give line_unit"):
        jm.read_lines(path)
    lines = jm.read_lines(path, line_unit="MHz")
    assert (lines.wavenumbers[0], lines.uncertainties[0]) == approx((1.0, 1.0007e-6), rel=1e-4)
    assert lines.isotopologues[0] == "13C 16O"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2147.08 1 1 0 0\n", "no header"),
        ("wavenumber,line\n", "no lines"),
        ("wavenumber,line\n2147.08,R(0)\n", "line 2: this row does not give v of both levels"),
        ("wavenumber,line\n2147.08,1-0 P(0)\n", "upper J must be a whole number"),
        ("wavenumber,line\n2147,08,1-0 R(0)\n", "semicolons"),
        ("wavenumber,band,branch,J\n2147.08,1-0,R,0.5\n", "closed shell"),
        ("wavenumber,band,branch,J\n2147.08,1-Feb,R,0\n", "does not give v"),
        ("wavenumber,line,J\n2147.08,1-0 R(0),1\n", "both 1 and 0"),
        ("position (nm),line\n4657.5,1-0 R(0)\n", "unknown unit 'nm'"),
        ("wavenumber,line\n-2147.08,1-0 R(0)\n", "positive"),
    ],
)
def test_tables_that_are_refused(text, cause, written):
    with pytest.raises(ValueError, match=cause):
        jm.read_lines(written(text))


@given(st.lists(st.sampled_from([*"0123456789.,; \t\n#-()'\"", "r", "E", "poten 1\n", "values\n"])))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text("".join(pieces) + "\n" + rows("{r} {e}"))
    try:
        curve = jm.read_curve(path, "C O", **UNITS)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        assert np.isin(LENGTHS * ANGSTROM, curve.energies.lengths).all()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".par", ".csv"])
def test_saved_lines_are_read_back(suffix, tmp_path):
    surface = jm.load_surface(DATA / "co_surface.json")
    settings = {"temperature": 10.0, "rotations": 5}
    lines = jm.quantum_lines(surface, field=0.0, **settings)
    jm.save_lines(tmp_path / f"a{suffix}", lines)
    read = jm.read_lines(tmp_path / f"a{suffix}")
    assert len(read) == len(set(read.names)) == 20
    assert read.wavenumbers[read.names.index("1-0 R(0)")] == approx(
        lines.levels.wavenumbers[37], abs=1e-6
    )

    jm.save_lines(tmp_path / f"b{suffix}", jm.quantum_lines(surface, field=1e-4, **settings))
    with pytest.raises(ValueError, match="without a field"):
        jm.read_lines(tmp_path / f"b{suffix}")
