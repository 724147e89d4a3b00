"""What geometry files state is read as stated, and only what is ambiguous is refused."""

import warnings

import ase.build
import ase.io
import numpy as np
import pytest
from ase.constraints import FixAtoms, FixBondLength
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.io.geometry import read_molecule

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BOHR = 0.529177210903
WATER = np.array([[0.0, 0.0, 0.12], [0.0, 0.76, -0.47], [0.0, -0.76, -0.47]])


def rows(template="{s} {x} {y} {z}", symbols="OHH", scale=1.0):
    numbers = {"O": 8, "H": 1}
    return "".join(
        template.format(i=i, s=s, n=numbers.get(s), x=x, y=y, z=z) + "\n"
        for i, (s, (x, y, z)) in enumerate(
            zip(symbols, (WATER * scale).tolist(), strict=True), start=1
        )
    )


def gaussian(atoms, route="", state="0 1"):
    return f"%chk=a.chk\n#p hf/6-31G(d,p) {route}\n\nwater in bohr\n\n{state}\n{atoms}\n"


def mol(symbols="OHH", bonds=((1, 2, 1), (1, 3, 1)), extra="", marks=" 0  0", scale=1.0):
    atoms = "".join(
        f"{x:10.4f}{y:10.4f}{z:10.4f} {s:3}{marks if i == len(symbols) - 1 else ' 0  0'}\n"
        for i, (s, (x, y, z)) in enumerate(zip(symbols, WATER * scale, strict=False))
    )
    joined = "".join(f"{a:3}{b:3}{kind:3}  0\n" for a, b, kind in bonds)
    counts = f"{len(symbols):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000\n"
    return f"\n  prog\n\n{counts}{atoms}{joined}{extra}M  END\n"


def pdb(names=(" O  ", " H1 ", " H2 "), elements=("", "", ""), residue="MOL", places="   "):
    return "".join(
        f"HETATM{i:5} {name}{place}{residue:>3} A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00     "
        f"     {element:>2}\n"
        for i, (name, element, place, (x, y, z)) in enumerate(
            zip(names, elements, places, WATER, strict=True), start=1
        )
    )


V3000 = (
    "\n"
    "\n"
    "\n"
    "  0  0  0     0  0            999 V3000\n"
    "M  V30 BEGIN CTAB\n"
    "M  V30 COUNTS 3 2 0 0 0\n"
    "M  V30 BEGIN ATOM\n"
    + rows("M  V30 {i} {s} {x} {y} -\nM  V30 {z} 0")
    + (
        "M  V30 END ATOM\n"
        "M  V30 BEGIN BOND\n"
        "M  V30 1 1 1 2\n"
        "M  V30 2 1 1 3\n"
        "M  V30 END BOND\n"
        "M  V30 END CTAB\n"
        "M  END\n"
    )
)
ORIENTATION = (
    " Standard orientation:\n ----------\n Center  Atomic  Atomic   Coordinates (Angstroms)\n"
    " Number  Number  Type   X  Y  Z\n ----------\n"
)
EXTENDED = "Properties=species:S:1:pos:R:3"
LATTICE = 'Lattice="9 0 0 0 9 0 0 0 9"'
CRYST = "CRYST1{0:9.3f}{0:9.3f}{0:9.3f}  90.00  90.00  90.00 P 1           1\n"


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_molecule(tmp_path / name, **options)

    return read


WATERS = [
    # Columns
    ("a.txt", rows("{i} {n} 0 {x} {y} {z}")),
    ("a.xyz", "3\n\n" + rows("{i} {n} {x} {y} {z}")),
    ("a.txt", ORIENTATION + rows("{i} {n} 0 {x} {y} {z}") + " ----------\n"),
    ("a.txt", rows("{i} {s} {x} {y} {z}")),
    ("a.txt", rows("{s} {n}.0 {x} {y} {z}")),
    ("a.txt", rows("{i} {s} {n}.0000 {x} {y} {z}")),
    ("a.csv", "atom,element,x,y,z\n" + rows("{i},{s},{x},{y},{z}")),
    ("a.csv", ",element,x,y,z\n" + rows("{i},{s},{x},{y},{z}")),
    ("a.txt", "element x y z\n" + rows("{i} {s} {x} {y} {z}")),
    ("a.txt", "z y x\n" + rows("{s} {z} {y} {x}")),
    ("a.txt", "# element z y x\n" + rows("{s} {z} {y} {x}")),
    ("a.txt", "Z X Y Z\n" + rows("{n} {x} {y} {z}")),
    ("a.csv", "element ,x ,y ,z \n" + rows("{s} ,{x} ,{y} ,{z} ")),
    ("a.xyz", "3\nelement ,x ,y ,z \n" + rows("{s} ,{x} ,{y} ,{z} ")),
    ("a.xyz", "3\nwater, with x y z for each atom\n" + rows()),
    # Units
    ("a.xyz", "3\nelement x/nm y/nm z/nm\n" + rows(scale=0.1)),
    ("a.xyz", "3\nwater\nelement x/pm y/pm z/pm\n" + rows(scale=100)),
    ("a.xyz", "3\n\nelement x/bohr y/bohr z/bohr\n" + rows(scale=1 / BOHR)),
    ("a.csv", "Atom;X (nm);Y (nm);Z (nm)\n" + rows("{s};{x};{y};{z}", scale=0.1).replace(".", ",")),
    ("a.txt", "atom x [a.u.] y [a.u.] z [a.u.]\n" + rows(scale=1 / BOHR)),
    ("a.csv", "symbol,x_pm,y_pm,z_pm\n" + rows("{s},{x},{y},{z}", scale=100)),
    ("a.txt", "element x y z (nm)\n" + rows(scale=0.1)),
    ("a.txt", "element x / Å y / Å z / Å\n" + rows()),
    ("a.txt", "CARTESIAN COORDINATES (A.U.)\n-----\n" + rows(scale=1 / BOHR)),
    ("a.xyz", "3\nunits=bohr\n" + rows(scale=1 / BOHR)),
    (
        "a.xyz",
        "3\n# CELL(abcABC): 9 9 9 90 90 90 cell{angstrom} positions{atomic_unit}\n"
        + rows(scale=1 / BOHR),
    ),
    ("a.xyz", "3\n# Step: 0 Bead: 0 positions{angstrom} cell{atomic_unit}\n" + rows()),
    ("a.xyz", "3\nabsorbs at 167 nm\n" + rows()),
    ("a.gjf", gaussian(rows(scale=1 / BOHR), "Units=Bohr")),
    ("a.com", gaussian(rows(scale=1 / BOHR), "opt\n units(au,deg)")),
    ("a.com", gaussian(rows("{n}, 0, {x}, {y}, {z}"))),
    ("a.com", gaussian(rows("{s}{i}(Fragment=1) {x} {y} {z} H") + "X 1 1 1\n")),
    (
        "coord",
        "$coord\n" + rows("{x} {y} {z} {s}", "ohh", 1 / BOHR) + "$user-defined bonds\n$end\n",
    ),
    ("coord", "$title\nwater\n$coord angs\n" + rows("{x} {y} {z} {s}", "ohh") + "$end\n"),
    ("a.tmol", "$coord natoms=3\n" + rows("{x} {y} {z} {s}", "ohh", 1 / BOHR) + "$end\n"),
    # Extended XYZ
    ("a.xyz", "3\nProperties='pos:R:3:species:S:1'\n" + rows("{x} {y} {z} {s}")),
    *(
        ("a.xyz", f"3\n{LATTICE} pbc={flags}\n" + rows())
        for flags in ("F", "[F,F,F]", "'False False False'")
    ),
    ("a.xyz", f"3\n{EXTENDED}:move_mask:L:1\n" + rows("{s} {x} {y} {z} T")),
    # Text after the atoms
    *(
        ("a.xyz", "3\n\n" + rows() + note)
        for note in ("1601.3 3806.3 3903.3 0.0\nO\tO\n", "O\n", "3806\n", "\nby me")
    ),
    ("a.xyz", "3\n\n" + rows() + "Frequencies 1601 3806 3903\nH 0.0 0.1 0.1\n"),
    ("a.xyz", "3\n" + rows() + "a note\n"),
    (
        "a.xyz",
        "3\ngdb 3\t799.5\t437.9\n"
        + rows("{s}\t{x}\t{y}\t{z}\t2.1*^-6")
        + "1601.3\t3806.3\t3903.3\nO\tO\n",
    ),
    ("a.xyz", rows() + "optimised with MP2\n"),
    # Mol and PDB
    ("a.mol", mol()),
    ("a.sdf", mol() + "> <name>\nwater\n\n$$$$\n"),
    ("a.mol", V3000),
    ("a.pdb", CRYST.format(1) + pdb() + "END\n"),
    ("a.pdb", "MODEL        1\n" + pdb(("O   ", "1H  ", "HG21")) + "ENDMDL\nEND\n"),
]


@pytest.mark.parametrize(("name", "text"), WATERS, ids=range(len(WATERS)))
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")], ids=["unix", "windows"]
)
def test_water(read, name, text, encoding, newline):
    geometry = read(name, text.replace("\n", newline), encoding)
    assert geometry.symbols == ("O", "H", "H")
    np.testing.assert_allclose(geometry.positions * BOHR, WATER, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "text", "symbols"),
    [
        ("a.txt", "1 8 0 0.0 0.0 0.12\n2 1 0 0.0 0.76 -0.47\n", "O H"),
        ("a.txt", "1 0 0 0\n2 0 0 0.77\n", "H He"),
        ("a.txt", "H 1.0 0.0 0.0 0.0\nH 1.0 0.0 0.0 0.74\n", "H H"),
        ("a.gjf", gaussian(rows(symbols=["O(Iso=18)", "H", "H(Iso=2)"])), "18O H D"),
        ("a.mol", mol(extra="M  ISO  1   2   2\n"), "O D H"),
        ("a.mol", mol(marks=" 2  0"), "O H T"),
        ("a.mol", mol("OHD"), "O H D"),
        ("a.mol", V3000.replace("0.12 0", "0.12 0 MASS=17"), "17O H H"),
        ("a.mol", mol("OH", [(1, 2, 1)], "M  RAD  1   1   2\n"), "O H"),
        ("a.mol", mol("OH", [(1, 2, 1)], "M  CHG  1   1  -1\n"), "O H"),
        ("a.mol", mol("COO", [(1, 2, 2), (1, 3, 2)]), "C O O"),
        ("a.pdb", pdb(elements="OHD"), "O H D"),
        ("a.pdb", pdb((" CA ", " CD ", " HG ")), "C C H"),
        ("a.pdb", pdb(("CA  ", " ZN ", " Cl ")), "Ca Zn Cl"),
        ("a.pdb", pdb(("N   ", "CA  ", "NE  "), residue="ARG"), "N C N"),
        ("a.pdb", pdb((" NA ", " NA ", " NA "), residue="NA"), "Na Na Na"),
    ],
)
def test_elements_and_isotopes(read, name, text, symbols):
    assert read(name, text).symbols == tuple(symbols.split())


@pytest.mark.parametrize(
    ("listed", "cells"),
    [
        ("my-label:S:1:masses", "a"),
        ("q.mull:R:1:masses", "0.3"),
        ("tag:S:1:mass", '"a #b"'),
        ("f:R:3:mass", "1 2 3"),
    ],
)
def test_masses_and_momenta_after_other_columns(read, listed, cells):
    text = f"3\n{EXTENDED}:{listed}:R:1:momenta:R:3\n" + rows(
        "{s} {x} {y} {z} " + cells + " {n}.5 {i} 0 -1"
    )
    geometry = read("a.extxyz", text)
    np.testing.assert_allclose(geometry.masses / 1822.888486, [8.5, 1.5, 1.5])
    np.testing.assert_allclose(
        geometry.momenta / 8.1847, [[1, 0, -1], [2, 0, -1], [3, 0, -1]], rtol=1e-4
    )


def test_gaussian_z_matrix_masses_and_state(read):
    atoms = (
        "O1\n"
        "O2 O1 oo\n"
        "H(Iso=2.5) 1 oh 2 100.\n"
        "H O2 oh 1 100. 3 -twist\n"
        "\n"
        "oo=2.8\n"
        "oh 1.8\n"
        "twist = 115.\n"
    )
    geometry = read("a.gjf", gaussian(atoms, "units=au", "1 2"))
    molecule = ase.Atoms("OOHH", geometry.positions)
    shape = (
        molecule.get_distance(1, 3),
        molecule.get_angle(1, 0, 2),
        molecule.get_dihedral(2, 0, 1, 3),
    )
    np.testing.assert_allclose(shape, [1.8, 100.0, 245.0])
    np.testing.assert_allclose(
        geometry.masses / jm.units.amu, [15.9949, 15.9949, 2.5, 1.0078], atol=1e-4
    )
    assert (geometry.charge, geometry.multiplicity) == (1, 2)


@pytest.mark.parametrize(
    ("name", "first", "between", "last"),
    [
        ("a.sdf", mol(scale=2), "$$$$\n", mol() + "$$$$\n"),
        ("a.pdb", pdb((" S  ", " H1 ", " H2 ")), "ENDMDL\n", pdb() + "ENDMDL\nEND\n"),
        ("a.gjf", gaussian(rows(scale=2)), "--Link1--\n", gaussian(rows())),
        ("a.xyz", "3\n\n" + rows(scale=2), "a note\n", "3\n7\n" + rows()),
    ],
)
def test_several_frames(read, name, first, between, last):
    geometry = read(name, first + between + last, frame=-1)
    assert geometry.symbols == ("O", "H", "H")
    np.testing.assert_allclose(geometry.positions * BOHR, WATER)
    with pytest.raises(ValueError, match="holds 2 frames"):
        read(name, first + between + last)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xyz", "# in bohr\n" + rows(), "mentions bohr"),
        ("a.xyz", "in nm\n3\n\n" + rows(), "mentions nm"),
        ("a.xyz", "3\n\n" + rows() + "All in atomic units", "mentions atomic units"),
        ("a.xyz", f"3\n{EXTENDED}:move_mask:L:3\n" + rows("{s} {x} {y} {z} T F T"), "fixes 3"),
        ("a.xyz", f"3\n{EXTENDED}:velocities:R:3\n" + rows("{s} {x} {y} {z} 0 0 1"), "velocities"),
        ("a.gjf", gaussian(rows("{s} -1 {x} {y} {z}")), "fixes 3"),
        ("coord", "$coord angs\n" + rows("{x} {y} {z} {s} f") + "$end", "fixes 3"),
        ("a.mol", mol().replace("  prog", "     RDKit          2D"), "2D drawing"),
    ],
)
def test_warnings(read, name, text, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_allclose(read(name, text).positions * BOHR, WATER)


def test_alternate_locations_are_not_more_atoms(read):
    with pytest.warns(UserWarning, match="alternate"):
        assert read("a.pdb", pdb(places=" AB")).symbols == ("O", "H")


@pytest.mark.parametrize(
    ("suffix", "constraint", "message"),
    [
        ("extxyz", FixAtoms([0]), "fixes 1"),
        ("traj", FixAtoms([0, 1]), "fixes 2"),
        ("traj", FixBondLength(0, 1), "constr"),
    ],
)
def test_ase_constraints(tmp_path, suffix, constraint, message):
    ase.io.write(tmp_path / f"a.{suffix}", ase.Atoms("OHH", WATER, constraint=constraint))
    with pytest.warns(UserWarning, match=message):
        jm.read_geometry(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize("suffix", ["xyz", "mol", "sdf", "pdb", "gjf", "tmol", "traj"])
def test_what_ase_writes(tmp_path, suffix):
    atoms = ase.build.molecule("CH3COCl")
    ase.io.write(tmp_path / f"a.{suffix}", atoms, format="turbomole" if suffix == "tmol" else None)
    geometry = jm.read_geometry(tmp_path / f"a.{suffix}")
    assert list(geometry.symbols) == atoms.get_chemical_symbols()
    np.testing.assert_allclose(geometry.positions * BOHR, atoms.positions, atol=6e-4)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xyz", "3\nelement x/ft y/ft z/ft\n" + rows(), "line 2: x, y and z need one unit"),
        ("a.xyz", "3\nelement x/nm y/pm z/nm\n" + rows(), "line 2: x, y and z need one unit"),
        ("a.xyz", "3\npositions{meter}\n" + rows(), "line 2: unknown unit"),
        ("a.xyz", "3\nvelocities{atomic_unit}\n" + rows(), "line 2: .*not positions"),
        ("a.xyz", "units: bohr\nelement x/nm y/nm z/nm\n" + rows(), "two units"),
        ("a.xyz", rows("{i} {x} {y} {z}"), "counts the atoms"),
        ("a.xyz", "atom x y z\n" + rows("{i} {x} {y} {z}"), "which column holds the element"),
        (
            "a.xyz",
            "id type x y z\n" + rows("{i} {n} {x} {y} {z}"),
            "which column holds the element",
        ),
        ("a.xyz", rows("{i}{i} {n} 0 {x} {y} {z}"), "either of the first two columns"),
        ("a.xyz", rows("{s} {n} 0 {x} {y} {z}"), "nuclear charge or x"),
        ("a.xyz", rows() + "H 0.0\n", "line 4: missing column"),
        ("a.xyz", "O 0.0\n" + rows(), "line 1: expected the atom count"),
        ("a.xyz", "4\n\n" + rows() + "a note\n", "says 4, but 3"),
        ("a.xyz", "3\n\n" + rows() + "\nH 1 1 1\n", "says 3, but 4"),
        ("a.xyz", "3\n\n" + rows() + "3\n\nO 0 0 0\n", "line 6: wrong atom count"),
        ("a.xyz", f"3\n{LATTICE} pbc=[F,T,F]\n" + rows(), "periodic"),
        ("a.xyz", f"3\n{EXTENDED}:masses:R\n" + rows(), "name:type:columns"),
        ("a.gjf", gaussian(rows() + "Tv 5.0 0.0 0.0\n"), "periodic"),
        ("a.gjf", gaussian(rows() + "H-Bq 5.0 0.0 0.0\n"), "ghost"),
        ("a.gjf", gaussian("O\nH 1 r\n"), "line 8: a coordinate must be a finite number"),
        ("a.gjf", gaussian(rows(symbols=["O(Iso=99)", "H", "H"])), "unknown isotope"),
        (
            "a.gjf",
            gaussian(rows() + "\nH 5.0 0.0 0.0\n"),
            "line 11: a blank line ends the molecule",
        ),
        ("coord", "$coord frac\n0 0 0 h\n$end", "periodic"),
        ("a.mol", mol("O", []), "2 implicit hydrogens"),
        ("a.mol", mol("CCO", [(1, 2, 1), (2, 3, 1)]), "line 5: this C has 3 implicit"),
        ("a.mol", mol("COH", [(1, 2, 1), (2, 3, 1)]), "this C has 3 implicit"),
        ("a.mol", mol(extra="M  CHG  1   1   1\n"), "1 implicit hydrogen "),
        ("a.mol", mol().replace("  3  2", "  4  2"), "line 4: .*do not match"),
        ("a.mol", mol().replace("  3  2", "  2  0"), "wrong atom count"),
        ("a.pdb", CRYST.format(9) + pdb(), "line 1: .*periodic"),
        ("a.pdb", pdb(("C   ", "CA  ", "H   ")), "line 2: .*may be C or Ca"),
        ("a.pdb", pdb((" C  ", " CL ", " H  ")), "line 2: .*may be C or Cl"),
        ("a.pdb", "REMARK nothing\n", "holds no atoms"),
    ],
)
def test_refusals(read, name, text, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(name, text)


def test_a_given_unit_must_agree_with_a_stated_one(read):
    text = "3\nunits=bohr\n" + rows()
    np.testing.assert_array_equal(read("a.xyz", text, unit="Bohr").positions, WATER)
    with pytest.raises(ValueError, match="its own unit"):
        read("a.xyz", text, unit="angstrom")


def test_names_give_way_to_files(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    water, oxygen, ion = map(read_molecule, ("h2o", "O2", "HeH+"))
    assert np.linalg.norm(water.positions[1] - water.positions[0]) * BOHR == pytest.approx(
        0.9686, 1e-4
    )
    assert (water.multiplicity, oxygen.multiplicity, oxygen.charge, ion.charge) == (1, 3, 0, 1)
    read("H2", rows())
    assert jm.read_geometry("H2").symbols == ("O", "H", "H")
    with pytest.raises(FileNotFoundError):
        jm.read_geometry("H2O.xyz")


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    sample=st.sampled_from(WATERS),
    place=st.integers(0, 10**4),
    cut=st.sampled_from([0, 1, 3, 20, 10**4]),
    junk=st.sampled_from(
        ["", "\n", "\n\n", " ", ",", ";", "x", "0", "-", '"', "(", "#", " 1 ", "²"]
    ),
)
def test_a_damaged_file_is_read_or_refused_by_name(read, sample, place, cut, junk):
    name, text = sample
    place %= len(text)
    with warnings.catch_warnings(action="ignore"):
        try:
            geometry = read(name, text[:place] + junk + text[place + cut :])
        except ValueError as error:
            assert name in str(error)
        else:
            assert (
                geometry.positions.shape == (len(geometry.symbols), 3)
                and np.isfinite(geometry.positions).all()
            )
