import pytest
from pyscf.data import elements as pyscf_elements

from jaxmag import units
from jaxmag.chemistry.elements import atom, atoms


def test_default_masses_are_those_of_the_most_common_isotopes():
    assert atom("H").mass == 1.00782503223 * units.amu
    assert atom("He").mass == 4.00260325413 * units.amu
    for number in range(1, 37):
        found = atom(pyscf_elements.ELEMENTS[number])
        assert found.number == number
        assert found.mass / units.amu == pytest.approx(
            pyscf_elements.COMMON_ISOTOPE_MASSES[number], abs=1e-4
        )


@pytest.mark.parametrize(
    ("name", "symbol", "nucleons"),
    [
        ("D", "H", 2),
        ("t", "H", 3),
        ("1H", "H", 1),
        ("3he", "He", 3),
        ("HE", "He", 4),
        (" 18O ", "O", 18),
    ],
)
def test_isotopes_in_any_case(name, symbol, nucleons):
    assert atom(name).symbol == symbol
    assert atom(name).mass / units.amu == pytest.approx(nucleons, abs=0.02)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Hee", "'He'"),
        ("oxygen", "mean 'O'"),
        ("X", "unknown element"),
        ("H2O", "one atom"),
        ("9He", "3He, 4He"),
    ],
)
def test_unknown_names_are_refused_with_a_suggestion(name, message):
    with pytest.raises(ValueError, match=message):
        atom(name)


def test_lists_of_names():
    assert atoms("O H, D") == atoms(["o", "H", "2H"])
    with pytest.raises(ValueError, match="at least one"):
        atoms([])
    with pytest.raises(TypeError, match="string"):
        atoms([1, 1])
