"""A charge or a spin that a file states is read, and one that is unclear gives a warning."""

import warnings

import ase.build
import ase.io
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.cli.molecule import Electrons
from jaxmag.io.geometry import electrons
from tests.support import DATA

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

METHYLENE = "C 0 0 0.11\nH 0 0.98 -0.33\nH 0 -0.98 -0.33\n"  # 8 electrons
COORD = "$coord\n0 0 0.2 c\n0 1.85 -0.62 h\n0 -1.85 -0.62 h\n"
NWCHEM = f"charge 1\ngeometry units angstrom\n{METHYLENE}end\n\ndft\n mult 2\nend\n"
GAUSSIAN_OUTPUT = """ Entering Gaussian System
 Charge =  0 Multiplicity = 3
                          Input orientation:
 ---------------------------------------------------------------------
 Center     Atomic      Atomic             Coordinates (Angstroms)
 Number     Number       Type             X           Y           Z
 ---------------------------------------------------------------------
      1          8           0        0.000000    0.000000    0.000000
      2          8           0        0.000000    0.000000    1.210000
 ---------------------------------------------------------------------
"""


def xyz(comment):
    return f"3\n{comment}\n{METHYLENE}"


def mol(elements, bonds, properties):
    atoms = "".join(
        f"{1.1 * k:10.4f}    0.0000    0.0000 {element:3} 0  0\n"
        for k, element in enumerate(elements)
    )
    rows = "".join(f"{first:3}{second:3}  1  0\n" for first, second in bonds)
    counts = f"{len(elements):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000"
    return f"\n  prog\n\n{counts}\n{atoms}{rows}{properties}M  END\n"


CARBENE = ("HCH", [(1, 2), (2, 3)])


@pytest.fixture
def state(tmp_path):
    def read(text, name="a.xyz"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        molecule = jm.read_molecule(tmp_path / name)
        return molecule.charge, molecule.multiplicity

    return read


@pytest.mark.parametrize(
    ("comment", "charge", "multiplicity"),
    [
        ("0 3", 0, 3),
        ("0, 3", 0, 3),
        ("charge=1,0 spin=0,5", 1, 2),
        ("-1 2", -1, 2),
        ("uhf=2", None, 3),
        ("--chrg 1 --uhf 1", 1, 2),
        ("charge: 2 multiplicity: 3", 2, 3),
        ("Charge = -1, Mult = 2.", -1, 2),
        ("charge=1,mult=2", 1, 2),
        ("charge 1+; spin multiplicity: doublet", 1, 2),
        ("charge, multiplicity = 0, 3", 0, 3),
        ('{"charge": 0, "unpaired": 2}', 0, 3),
        ("2S+1=3", None, 3),
        ("spin=0", None, 1),
        ("charge=1 spin=1", 1, 2),
        ("charge=1 spin=2", 1, 2),
        ("charge=1 spin=1/2", 1, 2),
        ("triplet methylene, multiplicity=3", None, 3),
        ("UHF 6-31G, nuclear charge: 6, UHF=-38.0, step 12", None, None),
        ("120 3000", None, None),
    ],
)
def test_a_plain_comment_is_read(state, comment, charge, multiplicity):
    assert state(xyz(comment)) == (charge, multiplicity)


@pytest.mark.parametrize(
    ("comment", "expected", "warning"),
    [
        ("spin=3", (None, 3), "read as the multiplicity 3"),
        ("spin=2", (None, 3), "read as the multiplicity 3"),
        ("spin=1", (None, 1), "as S it would mean 3"),
        ("spin=0.5", (None, None), "8 electrons cannot have"),
        ("0 2", (None, None), "cannot be the charge and the multiplicity"),
        ("2 1", (2, 1), "read as the charge and the multiplicity"),
        ("0,3", (0, 3), "read as the charge and the multiplicity"),
        ("mult=1 uhf=2", (None, 1), "also 2 unpaired"),
        ("charge=0.4", (None, None), "no whole number"),
        ("triplet methylene", (None, None), "mentions triplet"),
        ("the dication", (None, None), "mentions dication"),
    ],
)
def test_an_unclear_comment_warns(state, comment, expected, warning):
    with pytest.warns(UserWarning, match=warning):
        assert state(xyz(comment)) == expected


def test_a_statement_below_the_atoms_warns(state):
    with pytest.warns(UserWarning, match="mentions a spin"):
        assert state(xyz("") + "multiplicity=3\n") == (None, None)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("coord", COORD + "$eht charge=0 unpaired=2\n$end\n", (0, 3)),
        ("coord", COORD + "$chrg 1\n$spin 1\n$end\n", (1, 2)),
        ("a.mol", mol(*CARBENE, "M  RAD  1   2   3\n"), (0, 3)),
        ("a.mol", mol(*CARBENE, "M  RAD  1   2   1\n"), (0, 1)),
        ("a.mol", mol("OH", [(1, 2)], "M  RAD  1   1   2\n"), (0, 2)),
        ("a.sdf", mol("CHH", [], "") + "> <Multiplicity>\n3\n\n$$$$\n", (0, 3)),
        (
            "a.pdb",
            f"HETATM    1  F   MOL A   1    {'   0.000' * 3}  1.00  0.00           F1-\n",
            (-1, None),
        ),
        ("a.nwi", NWCHEM, (1, 2)),
        ("a.nwi", "\ufeff" + NWCHEM.replace("\n", " \r"), (1, 2)),
        ("a.log", GAUSSIAN_OUTPUT, (0, 3)),
    ],
)
def test_other_formats(state, name, text, expected):
    assert state(text, name) == expected


def test_spins_on_two_atoms_and_unread_occupations_warn(state):
    with pytest.warns(UserWarning, match="taken as parallel"):
        assert state(mol("OO", [(1, 2)], "M  RAD  2   1   2   2   2\n"), "a.mol") == (0, 3)
    with pytest.warns(UserWarning, match="open shells"):
        assert state(COORD + "$uhf\n$end\n", "coord") == (None, None)


def test_what_ase_knows_of_a_triplet(tmp_path):
    oxygen = ase.build.molecule("O2")
    ase.io.write(tmp_path / "a.xyz", oxygen)
    assert jm.read_molecule(tmp_path / "a.xyz").multiplicity == 3
    oxygen.info = {"charge": -1, "uhf": 1}
    superoxide = jm.read_molecule(oxygen)
    assert (superoxide.charge, superoxide.multiplicity) == (-1, 2)


def test_the_state_reaches_the_model_and_an_option_ends_the_doubt(tmp_path):
    path = tmp_path / "a.xyz"
    path.write_text(xyz("0 3"))
    assert Electrons("sto-3g").read(path)[0].spin_projection == -1
    with pytest.warns(UserWarning, match="multiplicity 3, which read_geometry leaves out"):
        jm.read_geometry(path)

    path.write_text(xyz("spin=1"))
    assert Electrons("sto-3g", multiplicity=3).read(path)[0].spin_projection == -1


WORDS = [
    "charge",
    "mult",
    "spin",
    "uhf",
    "=",
    ":",
    " ",
    ",",
    "-",
    "+",
    "/2",
    ".",
    "0",
    "1",
    "3",
    "99",
    "triplet",
    '"',
]


@settings(max_examples=200, derandomize=True)
@given(st.lists(st.sampled_from(WORDS), max_size=10).map("".join))
def test_any_comment_gives_whole_numbers_or_nothing(comment):
    with warnings.catch_warnings(action="error"):
        stated = electrons.in_comments([comment], [], ["C", "H", "H"], {})
    assert isinstance(stated.charge, int | None)
    assert isinstance(stated.multiplicity, int | None)


@pytest.mark.parametrize("release", ["e07a9e0", "93a5b6e"])
def test_the_nuclear_charges_of_our_own_frames_are_not_the_molecules(release):
    assert jm.read_molecule(DATA / release / "text.extxyz", frame=0).charge is None


def test_moments_of_zero_state_no_spin(tmp_path):
    radical = ase.build.molecule("OH")
    radical.set_initial_magnetic_moments([0.0, 0.0])
    ase.io.write(tmp_path / "oh.extxyz", radical)
    assert jm.read_molecule(tmp_path / "oh.extxyz").multiplicity is None


def test_a_spin_that_only_the_typed_ion_can_have_is_kept_and_another_warns(tmp_path):
    path = tmp_path / "geometry.xyz"
    path.write_text("2\nmultiplicity=3\nO 0 0 0\nH 0 0 1\n")
    assert Electrons(basis="sto-3g", charge=1).read(path)[0].multiplicity == 3
    path.write_text(f"3\nmultiplicity=3\n{METHYLENE}")
    with pytest.warns(UserWarning, match="multiplicity 3 at the charge 0"):
        assert Electrons(basis="sto-3g", charge=2).read(path)[0].multiplicity == 1
