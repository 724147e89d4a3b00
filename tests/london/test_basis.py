import numpy as np
import pytest

from jaxmag.london.basis import load_basis, standard_name
from jaxmag.london.harmonics import hermite_index, hermite_orders
from tests.london.peers import pyscf_molecule


@pytest.mark.parametrize("name", ["STO-3G", "6-31G*", "def2-SVP", "aug-cc-pVTZ"])
def test_functions_on_each_atom_are_as_many_as_in_pyscf(name):
    molecule = pyscf_molecule(["O", "H", "Li"], np.eye(3), name)
    expected = [stop - start for *_, start, stop in molecule.aoslice_by_atom()]
    assert load_basis(name, (8, 1, 3)).ownership.sum(axis=1).tolist() == expected


def test_uncontracting_counts_a_shared_exponent_once():
    assert load_basis("aug-cc-pVTZ", (2, 1), True).size == 51
    assert load_basis("cc-pVDZ", (8,), True).size == 9 + 4 * 3 + 5


def test_screening_charges_neutralise_each_atom():
    sites, _, charges = load_basis("STO-3G", (8, 1)).screening
    np.testing.assert_allclose(np.bincount(sites, charges), [-8.0, -1.0], atol=1e-10)


def test_names_are_matched_in_any_case():
    assert standard_name(" CC-PVDZ") == "cc-pVDZ"


def test_hermite_index_inverts_hermite_orders():
    orders = hermite_orders(13)
    np.testing.assert_array_equal(hermite_index(orders), np.arange(len(orders)))
