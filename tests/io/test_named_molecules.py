"""Molecules by name, with their isotopes and charges."""

import csv
from collections import defaultdict
from pathlib import Path

import ase.build
import numpy as np
import pytest
from ase.data import g2

import jaxmag as jm
from jaxmag.chemistry.elements import atom
from jaxmag.cli.molecule import Electrons
from jaxmag.io.geometry import catalogue
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("name", "symbols", "charge", "multiplicity"),
    [
        ("HD", "H D", 0, 1),
        ("D2O", "O D D", 0, 1),
        ("hdo", "O H D", 0, 1),
        ("13CO", "O 13C", 0, 1),
        ("C18O", "18O C", 0, 1),
        ("12C-17O", "17O 12C", 0, 1),
        ("H218O", "18O H H", 0, 1),
        ("H2(18O)", "18O H H", 0, 1),
        ("H₂¹⁸O", "18O H H", 0, 1),
        ("DC15N", "C 15N D", 0, 1),
        ("HNC", "H N C", 0, 1),
        ("H81Br", "H 81Br", 0, 1),
        ("DCL", "Cl D", 0, 1),
        ("H2S", "S H H", 0, 1),
        ("CH2D2", "C H H D D", 0, 1),
        ("CD3OD", "C O D D D D", 0, 1),
        ("water", "O H H", 0, 1),
        ("18O2", "18O 18O", 0, 3),
        ("OH-", "O H", -1, 1),
        ("OD⁻", "O D", -1, 1),
        ("OH+", "O H", 1, 3),
        ("HD+", "H D", 1, 2),
        ("3HeD+", "3He D", 1, None),
        ("ND4+", "N D D D D", 1, 1),
    ],
)
def test_names(name, symbols, charge, multiplicity):
    molecule = jm.read_molecule(name)
    assert (" ".join(molecule.symbols), molecule.charge, molecule.multiplicity) == (
        symbols,
        charge,
        multiplicity,
    )


def test_the_names_of_ase_keep_their_atoms_and_geometries():
    for name in g2.data:
        molecule = jm.read_molecule(name.lower())
        expected = ase.build.molecule(name)
        assert list(molecule.symbols) == expected.get_chemical_symbols()
        np.testing.assert_allclose(
            molecule.positions / jm.units.angstrom, expected.positions, atol=1e-12
        )


def test_every_name_has_a_multiplicity_that_its_electrons_allow():
    for name in catalogue._entries():
        molecule = jm.read_molecule(name)
        n_electrons = sum(atom(symbol).number for symbol in molecule.symbols) - molecule.charge
        assert (n_electrons + (molecule.multiplicity or 1)) % 2 == 1, name


@pytest.mark.parametrize(
    ("name", "charge", "multiplicity"), [("H2O+", 1, 2), ("CO++", 2, 1), ("CO 2+", 2, 1)]
)
def test_an_unlisted_ion_says_what_it_assumes(name, charge, multiplicity):
    with pytest.warns(UserWarning, match="neutral's geometry"):
        molecule = jm.read_molecule(name)
    assert (molecule.charge, molecule.multiplicity) == (charge, multiplicity)


@pytest.mark.parametrize(
    ("name", "near"),
    [
        ("CH3NC", "CH3CN"),
        ("HOC+", "HCO+"),
        ("C2H6O", "CH3OCH3"),
        ("CH2", "CH2_s3B1d"),
        ("metane", "methane"),
    ],
)
def test_an_isomer_is_never_taken_for_another(name, near):
    with pytest.raises(FileNotFoundError, match="nearest names") as refusal:
        jm.read_molecule(name)
    assert near in str(refusal.value)


@pytest.mark.parametrize("name", ["CH3OD", "C2H2D2", "15NNO"])
def test_isotopes_with_several_places_are_refused(name):
    with pytest.raises(ValueError, match="more than one way"):
        jm.read_molecule(name)


def test_isotopes_for_a_geometry():
    def mass_numbers(name, isotopes):
        model = Electrons("sto-3g").read(Path(name), isotopes=isotopes)[0]
        return np.rint(np.asarray(model.masses) / jm.units.amu).tolist()

    assert mass_numbers("H2O", "O,D,D") == mass_numbers("H2O", "D,D") == [16, 2, 2]
    assert mass_numbers("CO", "13C,18O") == [18, 13]
    assert mass_numbers("CH3OH", "C,O,H,D,H,H") == [12, 16, 1, 2, 1, 1]
    with pytest.raises(ValueError, match="has 2 of H, but the isotopes name 1"):
        mass_numbers("H2O", "D")


def test_isotopes_for_a_surface_and_shipped_isotopologues():
    ion = jm.heh_plus()
    np.testing.assert_array_equal(ion.with_masses("D,3He").masses, ion.with_masses("3He,D").masses)
    np.testing.assert_array_equal(ion.with_masses("D").masses, [ion.masses[0], atom("D").mass])
    np.testing.assert_allclose(
        jm.load_surface("D2O").masses / jm.units.amu, [15.99491, 2.01410, 2.01410], atol=1e-5
    )
    with pytest.raises(FileNotFoundError):
        jm.load_surface("HD+")  # the surface of H2 is not that of its ion


@pytest.mark.parametrize(
    ("name", "mass"),
    [
        ("81Br", 80.9162897),
        ("41K", 40.9618252579),
        ("129Xe", 128.9047808611),
        ("235U", 235.0439301),
    ],
)
def test_heavy_isotopes_have_the_masses_of_nist(name, mass):
    assert atom(name).mass / jm.units.amu == pytest.approx(mass, abs=3e-6)


@pytest.mark.parametrize(
    ("name", "mass"),
    [
        ("D", 2.01410177812),
        ("T", 3.0160492779),
        ("13C", 13.00335483507),
        ("37Cl", 36.965902602),
        ("1H", 1.00782503223),
    ],
)
def test_released_masses_are_unchanged(name, mass):
    assert atom(name).mass == mass * jm.units.amu


def test_the_table_of_isotopes_is_complete_and_consistent():
    lines = (ROOT / "jaxmag/data/isotopes.csv").read_text().splitlines()
    percent = defaultdict(float)
    for row in csv.DictReader(lines[1:]):
        percent[row["symbol"]] += float(row["abundance_percent"])
        assert row["spin"].endswith("/2") == (int(row["mass_number"]) % 2 == 1)
        assert atom(row["mass_number"] + row["symbol"]).mass == float(row["mass_u"]) * jm.units.amu
    assert len(percent) == 84  # up to uranium, less Tc, Pm and the six from Po to Ac
    np.testing.assert_allclose(list(percent.values()), 100.0, atol=0.01)
