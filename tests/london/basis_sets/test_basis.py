import basis_set_exchange as bse
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.london.basis_sets.catalogue import basis_set, screening_charges, standard_name
from jaxmag.london.basis_sets.gaussians import load_basis
from jaxmag.london.integrals.one_electron import one_electron
from jaxmag.london.kernels.indices import hermite_index, hermite_orders
from tests.london.peers import WATER, bond, pyscf_molecule, pyscf_solution


def loaded(name, numbers, *options):
    return load_basis(basis_set(name, numbers), numbers, *options)


@pytest.mark.parametrize("name", ["STO-3G", "6-31G*", "def2-SVP", "aug-cc-pVTZ", "ANO-RCC-VDZP"])
def test_the_given_functions_overlap_as_in_pyscf(name):
    molecule = pyscf_molecule(["O", "H", "Li"], WATER, name)
    basis = loaded(name, (8, 1, 3))
    assert basis.atom_mask.sum(axis=1).tolist() == [
        stop - start for *_, start, stop in molecule.aoslice_by_atom()
    ]
    overlap = (
        basis.given_functions.T
        @ one_electron(basis, WATER, np.zeros(3)).overlap
        @ basis.given_functions
    )
    np.testing.assert_allclose(
        np.linalg.eigvalsh(overlap), np.linalg.eigvalsh(molecule.intor("int1e_ovlp")), atol=1e-12
    )


def test_uncontracting_counts_a_shared_exponent_once():
    assert loaded("aug-cc-pVTZ", (2, 1), True).n_ao == 51
    assert loaded("cc-pVDZ", (8,), True).n_ao == 9 + 4 * 3 + 5


def test_screening_charges_neutralise_each_atom():
    assert [sum(charge for _, charge in screening_charges(z)) for z in (8, 1)] == pytest.approx(
        [-8.0, -1.0], abs=1e-10
    )


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (" CC-PVDZ", "cc-pVDZ"),
        ("6-31G(d)", "6-31G*"),
        ("6-31+G(d,p)", "6-31+G**"),
        ("6-311++G(d, p)", "6-311++G**"),
        ("631gs", "6-31G*"),
        ("sto3g", "STO-3G"),
        ("ccpvdz", "cc-pVDZ"),
        ("aug_cc_pvtz", "aug-cc-pVTZ"),
        ("def2svp", "def2-SVP"),
        ("def2sv(p)", "def2-SV(P)"),
    ],
)
def test_the_usual_spellings_of_a_name(typed, meant):
    assert standard_name(typed) == meant


def test_the_usual_names_of_auxiliary_sets():
    names = [
        standard_name(name, auxiliary=True)
        for name in ("def2-svp-jkfit", "ccpvtzjkfit", "cc-pvdz-ri")
    ]
    assert names == ["def2-universal-JKFIT", "cc-pVTZ-JKFIT", "cc-pVDZ-RIFIT"]


def test_a_basis_by_element_matches_pyscf():
    chosen = {"O": "6-31G*", "H": "STO-3G"}
    model = jm.HartreeFock("O H D", {"o": "6-31G(d)", "default": "sto3g"})
    assert model.basis == "H=STO-3G,O=6-31G*"
    assert float(model.energy(WATER, 0.0)) == pytest.approx(
        pyscf_solution(model.symbols, WATER, chosen)[0], abs=1e-10
    )


def test_cartesian_shells():
    energies = [
        float(jm.HartreeFock("Li H", "6-31G*", cartesian=x).energy(bond(3.0), 0.0))
        for x in (False, True)
    ]
    assert energies == pytest.approx([-7.98052003, -7.98057746], abs=1e-8)
    basis = {"He": "cc-pVQZ", "H": "STO-3G"}  # with f shells
    result = jm.HartreeFock("He H", basis, charge=1, cartesian=True).evaluate(bond(1.5, 0.4), 0.0)
    energy, forces = pyscf_solution(["He", "H"], bond(1.5, 0.4), basis, charge=1, cartesian=True)
    assert float(result.energy) == pytest.approx(energy, abs=1e-10)
    np.testing.assert_allclose(result.forces, forces, atol=1e-8)


def _without_heading(text):
    return "\n".join(line for line in text.splitlines() if not line.startswith(("BASIS", "END")))


@pytest.mark.parametrize(
    ("kind", "edit", "encoding"),
    [
        ("nwchem", str, "utf-8"),
        ("nwchem", _without_heading, "utf-8-sig"),
        ("nwchem", lambda text: text.lower().replace("\n", " # é\r\n"), "cp1252"),
        ("gaussian94", str, "utf-16"),
        (
            "gaussian94",
            lambda text: "****\n" + text.lower().replace("\nh     0", "\n-H 0").rstrip("*\n"),
            "utf-8",
        ),
    ],
)
def test_a_file_gives_the_set_that_it_was_written_from(kind, edit, encoding, tmp_path):
    path = tmp_path / "mine"
    path.write_bytes(edit(bse.get_basis("6-311G*", elements=[1, 3], fmt=kind)).encode(encoding))
    for source in (path, str(path), {"H": path, "Li": "6-311G*"}):
        assert basis_set(source, (1, 3)).elements == basis_set("6-311G*", (1, 3)).elements


def test_a_file_is_described_by_its_numbers(tmp_path):
    """One Gaussian gives the hydrogen atom 3a/2 - 2 sqrt(2a/pi)."""
    path = tmp_path / "h.nw"
    words = set()
    for exponent in (0.25, 1):
        path.write_text(f"H S\n {exponent} 1\n")
        model = jm.HartreeFock("H", path, spin_projection=-0.5)
        assert float(model.energy([[0, 0, 0]], 0)) == pytest.approx(
            1.5 * exponent - np.sqrt(8 * exponent / np.pi)
        )
        words.add(model.describe())
    assert len(words) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no functions for H|not a basis set"),
        ("2\n\nH 0 0 0\nH 0 0 1\n", "not a basis set"),
        ("He S\n 1.0 1.0\n", "no functions for H"),
        ("H S\n -1.0 1.0\n", "exponent"),
        ("H S\n 1.0 1.0\n 2.0\n", "not a basis set"),
        ('BASIS "a"\nH S\n 1.0 1.0\nEND\nBASIS "b"\nH S\n 2.0 1.0\nEND\n', "several basis sets"),
    ],
)
def test_a_bad_file_is_refused(text, message, tmp_path):
    path = tmp_path / "basis.nw"
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        jm.HartreeFock("H H", path)


def test_a_file_that_asks_for_cartesian_shells_is_not_overruled_in_silence(tmp_path):
    path = tmp_path / "basis.nw"
    path.write_text(bse.get_basis("6-31G*", elements=[4], fmt="nwchem"))
    with pytest.warns(UserWarning, match="cartesian=True"):
        jm.HartreeFock("Be", path)


def test_hermite_index_inverts_hermite_orders():
    orders = hermite_orders(13)
    np.testing.assert_array_equal(hermite_index(orders), np.arange(len(orders)))


W = np.array([[0, 0, 0.22], [0, 1.43, -0.89], [0, -1.43, -0.89]])


def test_a_pople_set_has_the_shells_that_its_name_says():
    model = jm.HartreeFock("O H H", "6-31G(2df,p)")
    assert float(model.energy(W, 0.0)) == pytest.approx(-76.025974, abs=1e-6)  # as PySCF has it


def test_a_shell_that_several_elements_share(tmp_path):
    path = tmp_path / "shared.gbs"
    path.write_text(
        "Li H He 0\nP 1 1.0\n1.1 1.0\n****\n"
        + bse.get_basis("6-31G", elements=[1, 2], fmt="gaussian94")
    )
    assert float(jm.HartreeFock("He H", path, charge=1).energy(bond(1.46), 0.0)) == pytest.approx(
        -2.924714, abs=1e-6
    )


@pytest.mark.parametrize("kind", ["nwchem", "gaussian94", "psi4"])
def test_another_elements_core_potential_is_passed_over(kind, tmp_path):
    path = tmp_path / "mine"
    path.write_text(bse.get_basis("def2-SVP", elements=[1, 8, 53], fmt=kind))
    assert basis_set(path, (1, 8)).elements == basis_set("def2-SVP", (1, 8)).elements
    with pytest.raises(ValueError, match="core potential for I"):
        basis_set(path, (1, 53))


def test_gaussians_scale_factor_multiplies_the_exponents_by_its_square(tmp_path):
    path = tmp_path / "scaled.gbs"
    path.write_text("H 0\nS 1 1.5\n2.0 1.0\n****\n")
    assert basis_set(path, (1,)).elements == ((1, ((0, ((4.5, 1.0),)),)),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("H S\n1 18.731137 0.0334946\n2 2.8253937 0.23472695\n", "numbered"),
        ("H S\n1 0.1612778 1.0\n", "numbered"),
        ("H 0\nS 3 1.0\n1.0 1.0\n****\n", "not the 3 primitives"),
        ("H S\n1.0 1.0\n" * 200_000, "limit of 100,000"),
        ("H S\n1.0 1.0\n" * 301, "300 shells"),
        ("H S\n" + "".join(f"{1.0 + k} 1.0\n" for k in range(5000)), "100 primitives"),
    ],
    ids=range(6),
)
def test_a_file_that_would_be_misread_or_take_for_ever_is_refused(text, message, tmp_path):
    path = tmp_path / "basis.txt"
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        jm.HartreeFock("H H", path)


@pytest.mark.parametrize(
    ("kind", "symbols", "basis", "options", "exact"),
    [
        (jm.MP2, "Be", "cc-pCVDZ", {}, -14.629908),
        (jm.HartreeFock, "H", "aug-cc-pVTZ", {"charge": -1}, -0.487640),
    ],
)
def test_the_default_auxiliary_basis_fits_diffuse_functions_and_correlation(
    kind, symbols, basis, options, exact
):
    model = kind(symbols, basis, density_fitting=True, **options)
    assert float(model.energy([[0, 0, 0]], 0.0)) == pytest.approx(exact, abs=2e-6)
    assert (
        kind(symbols, basis, density_fitting=model.density_fitting, **options).describe()
        == model.describe()
    )


def test_an_auxiliary_basis_that_cannot_fit_is_refused_and_one_for_another_purpose_is_warned_of():
    with pytest.raises(ValueError, match="cannot fit the core of I"):
        jm.HartreeFock("H I", "STO-3G", density_fitting="def2-universal-jkfit")
    for name in (
        "def2-universal-jfit",
        "cc-pVDZ-RIFIT",
        {"O": "cc-pVDZ-RIFIT", "H": "cc-pVTZ-JKFIT"},
    ):
        with pytest.warns(UserWarning, match="not made for exchange"):
            jm.HartreeFock("O H H", "cc-pVDZ", density_fitting=name)
