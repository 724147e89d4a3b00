"""Formulas and methods as chemists write them."""

import ase.build
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.chemistry.elements import atoms
from jaxmag.chemistry.formulas import formula_of
from jaxmag.chemistry.method_names import method_name_of
from jaxmag.models.names import atom_labels, formula, method_name


def named(names, charge=0, positions=None):
    found = atoms(names)
    return formula_of(
        [atom.symbol for atom in found], np.array([atom.mass for atom in found]), charge, positions
    )


AS_IN_ASE = (
    "HCN CO CO2 H2O NH3 CH4 HCOOH H2CO CH3OH CH3Cl OH SH HCl LiH NaCl SO2 N2O OCS HOCl H2O2 N2H4 "
    "SiH4 C6H6 ClNO"
)


@pytest.mark.parametrize("name", AS_IN_ASE.split())
def test_molecules_have_the_names_that_ase_gives_them(name):
    molecule = ase.build.molecule(name)
    average_masses = molecule.get_masses() * jm.units.amu
    positions = molecule.positions * jm.units.angstrom
    assert formula_of(molecule.get_chemical_symbols(), average_masses, 0, positions) == name


@pytest.mark.parametrize(
    ("names", "charge", "expected"),
    [
        ("H He", 1, "HeH+"),
        ("H O", -1, "OH-"),
        ("D 18O", -1, "18OD-"),
        ("O D D", 0, "D2O"),
        ("D O H", 0, "HDO"),
        ("O 13C", 0, "13CO"),
        ("18O H H", 0, "H2(18O)"),
        ("37Cl H", 0, "H37Cl"),
        ("He He", 2, "He2 2+"),
        ("C N H", 0, "HCN"),
        ("O H Na", 0, "NaOH"),
        ("O O O N H", 0, "HNO3"),
        ("O C O H H", 0, "CH2O2"),
    ],
)
def test_ions_and_isotopologues(names, charge, expected):
    assert named(names, charge) == expected


def test_the_bonds_tell_isomers_apart():
    assert named("C N H", positions=np.outer([0.0, 2.2, 4.1], [0.0, 0.0, 1.0])) == "HNC"
    assert named("C N H", positions=np.outer([0.0, 2.2, -2.0], [0.0, 0.0, 1.0])) == "HCN"


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(
        st.sampled_from(["H", "D", "C", "13C", "N", "O", "S", "Cl", "Li", "Na"]),
        min_size=1,
        max_size=5,
    )
)
def test_a_formula_does_not_depend_on_the_order_of_the_atoms(names):
    assert named(names) == named(names[::-1]) == named(sorted(names))


def test_surfaces_are_named_also_when_traced():
    water = jm.load_surface("water").with_masses("O H D")
    assert formula(water) == "HDO"
    assert atom_labels(water) == ["O1", "H2", "D3"]
    assert method_name(water) == "fit of RHF/cc-pVDZ"
    assert method_name(jm.heh_plus()) == "table"

    seen = []
    jax.eval_shape(lambda traced: seen.append(formula(traced)), water)
    assert seen == ["H2O"]


@pytest.mark.parametrize(
    ("kind", "symbols", "basis", "options", "expected"),
    [
        (jm.HartreeFock, "H H", "sto-3g", {}, "RHF/STO-3G"),
        (jm.HartreeFock, "H H", "6-31G(d,p)", {"unrestricted": True}, "UHF/6-31G(d,p)"),
        (
            jm.HartreeFock,
            "O H",
            "sto-3g",
            {"spin_projection": -0.5},
            "UHF/STO-3G (doublet, M_S = -1/2)",
        ),
        (jm.HartreeFock, "Li H", {"Li": "6-31G", "H": "sto-3g"}, {}, "RHF/H=STO-3G,Li=6-31G"),
        (
            jm.MP2,
            "H H",
            "cc-pVDZ",
            {"density_fitting": True, "cartesian": True},
            "DF-MP2/cc-pVDZ (Cartesian)",
        ),
        (jm.MP2, "O O", "sto-3g", {"spin_projection": -1}, "UMP2/STO-3G (triplet, M_S = -1)"),
        (
            jm.FCI,
            "H H",
            "6-31G",
            {"uncontracted": True, "root": 1},
            "FCI/unc-6-31G (excited state 1)",
        ),
        (jm.FCI, "H H", "6-31G", {"multiplicity": 3}, "FCI/6-31G (triplet, M_S = 0)"),
    ],
)
def test_methods(kind, symbols, basis, options, expected):
    assert method_name(kind(symbols, basis, **options)) == expected


def test_a_users_own_words_are_kept():
    assert method_name_of("my force field, v2") == "my force field, v2"
    assert method_name_of("surface of Model at 0.1 B0") == "table of Model"
