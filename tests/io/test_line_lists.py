"""`save_lines`, read back by hitran-api and exomole."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exomole.read_data import states_chunks, trans_chunks
from exomole.read_def import DefParser
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.chemistry.elements import atom
from jaxmag.io.line_lists import hitran
from jaxmag.rovibrational.notation import line_name, standard_name
from tests.support import approx

PER_KM_PER_MOL = 1.66054e-19  # cm/molecule
FIELD = 30 * jm.units.tesla
CO_ABUNDANCE = 0.9865444


class CarbonMonoxide:
    """A Morse well with CO's constants, and a dipole of 0.11 debye with a slope of 3.1 per Å."""

    symbols = ("C", "O")
    masses = np.array([12.0, 15.99491462]) * jm.units.amu
    charges = np.array([0.1, -0.1])
    geometry = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 2.1322]])

    def evaluate(self, positions, field):
        def energy(positions):
            length = jnp.linalg.norm(positions[1] - positions[0])
            return 0.4035 * (1.0 - jnp.exp(1.2305 * (2.1322 - length))) ** 2

        bond = positions[1] - positions[0]
        length = jnp.linalg.norm(bond)
        dipole = (0.043 - 0.645 * (length - 2.1322)) * bond / length
        value, gradient = jax.value_and_grad(energy)(positions)
        return jm.Evaluation(value, -gradient, dipole=dipole)


@pytest.fixture(scope="module")
def lines():
    """By the field."""
    with warnings.catch_warnings(action="ignore"):  # that these few levels hold few molecules
        return {
            field: jm.quantum_lines(CarbonMonoxide(), field=field, temperature=296.0, rotations=4)
            for field in (0.0, FIELD)
        }


def read_by_hapi(path):
    import hapi

    hapi.db_begin(str(path.parent))
    columns = hapi.LOCAL_TABLE_CACHE[path.stem]["data"]
    return {name: np.asarray(values) for name, values in columns.items()}


def test_hitran_at_zero_field_has_the_rows_of_the_database(lines, tmp_path):
    jm.save_lines(tmp_path / "co.par", lines[0.0])
    rows = read_by_hapi(tmp_path / "co.par")
    assert {len(row) for row in (tmp_path / "co.par").read_text().splitlines()} == {160}
    assert set(rows["molec_id"]) == {5} and set(rows["local_iso_id"]) == {1}
    assert len(rows["nu"]) == 4 + 4 + 8  # the rotation of both v, and the fundamental

    # HITRAN has 1-0 R(0) at 2147.081 with A = 11.95, g' = 3 and S = 9.480e-20.
    (r0,) = np.flatnonzero(np.abs(rows["nu"] - 2147.081) < 1.0)
    assert rows["local_lower_quanta"][r0] == "     R  0      "
    assert (int(rows["global_upper_quanta"][r0]), int(rows["global_lower_quanta"][r0])) == (1, 0)
    assert (rows["gp"][r0], rows["gpp"][r0], rows["elower"][r0]) == (3.0, 1.0, 0.0)
    assert rows["a"][r0] == approx(11.95, rel=0.1)  # as good as this dipole
    assert rows["sw"][r0] / rows["a"][r0] == approx(9.480e-20 / 11.95, rel=2e-3)


def test_hitran_in_a_field_has_each_component_with_its_intensity(lines, tmp_path):
    jm.save_lines(tmp_path / "magnet.par", lines[FIELD])
    rows = read_by_hapi(tmp_path / "magnet.par")
    computed = lines[FIELD]
    for line in np.argsort(computed.intensities)[-20:]:
        lower = computed.levels[computed.lower[line]]
        upper = computed.levels[computed.upper[line]]
        labels = f"{upper.rotation:5d}{upper.projection:5d}{lower.projection:5d}"
        is_near = np.abs(rows["nu"] - computed.wavenumbers[line]) < 1e-6
        (row,) = np.flatnonzero(is_near & (rows["local_upper_quanta"] == labels))
        expected = CO_ABUNDANCE * PER_KM_PER_MOL * computed.intensities[line]
        assert rows["sw"][row] == approx(expected, rel=2e-3, abs=0.0)
        assert rows["a"][row] == approx(computed.einstein_a[line], rel=1e-3)
        assert rows["elower"][row] == approx(lower.wavenumbers, abs=1e-4)


def test_our_catalogue_is_that_of_hitran():
    import hapi

    for entry in hitran.catalogue():
        assert entry.abundance == approx(hapi.abundance(entry.molecule, entry.number), rel=1e-6)
        mass = sum(atom(name).mass for name in entry.atoms) / jm.units.amu
        assert mass == approx(hapi.molecularMass(entry.molecule, entry.number), abs=2e-3)


@pytest.mark.parametrize("field", [0.0, FIELD])
def test_exomol(lines, field, tmp_path):
    jm.save_lines(tmp_path / "co.states", lines[field])
    definition = DefParser(tmp_path / "co.def")
    with warnings.catch_warnings(action="error"):
        definition.parse(warn_on_comments=True)
    assert definition.iso_formula == "(12C)(16O)"
    assert definition.get_quanta_labels() == (["v", "M"] if field else ["v"])

    (states,) = states_chunks(tmp_path / "co.states", definition.get_states_header())
    (transitions,) = trans_chunks([tmp_path / "co.trans"])
    assert (len(states), len(transitions)) == (definition.num_states, definition.num_transitions)
    assert states["g_tot"].astype(int).sum() == 2 * 25
    energies = states["E"].astype(float)
    gaps = energies[transitions["i"]].to_numpy() - energies[transitions["f"]].to_numpy()
    np.testing.assert_allclose(gaps, transitions["v_if"], atol=2e-6)
    degeneracies = states["g_tot"].astype(int)[transitions["i"]].to_numpy()
    total_rate = (degeneracies * transitions["A_if"]).sum()
    assert total_rate == approx(lines[field].einstein_a.sum(), rel=1e-4)

    partition_functions = dict(np.loadtxt(tmp_path / "co.pf"))
    assert partition_functions[296.0] == approx(107.4198, rel=3e-3)  # HITRAN's
    assert partition_functions[1000.0] == approx(380.297, rel=3e-3)


def test_an_ion_that_hitran_does_not_number(tmp_path, unoptimized):
    ion = jm.load_surface("HeH+-wide")
    computed = jm.quantum_lines(ion, field=0.0, temperature=296.0)
    jm.save_lines(tmp_path / "ion.par", computed)
    jm.save_lines(tmp_path / "ion.states", computed)
    rows = read_by_hapi(tmp_path / "ion.par")
    assert set(rows["molec_id"]) == {0}
    assert rows["sw"].sum() == approx(
        PER_KM_PER_MOL * computed.intensities.sum(), rel=2e-3, abs=0.0
    )
    r0 = np.abs(rows["nu"] - 67.0).argmin()
    assert (rows["gp"][r0], rows["gpp"][r0]) == (6.0, 2.0)
    assert rows["a"][r0] == approx(0.108, rel=0.03)
    definition = DefParser(tmp_path / "ion.def")
    definition.parse(warn_on_comments=False)
    assert (definition.iso_formula, definition.iso_slug) == ("(4He)(1H)+", "4He-1H_p")


def test_a_table_takes_several_fields(lines, tmp_path):
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *lines.values())
    jm.save_lines(tmp_path / "both.csv", batch)
    rows = np.genfromtxt(tmp_path / "both.csv", delimiter=",", names=True, deletechars="")
    for field, computed in lines.items():
        of_field = rows[np.isclose(rows["field_B0"], field)]
        assert of_field["intensity_km/mol"].sum() == approx(computed.intensities.sum())
        assert (np.diff(of_field["wavenumber_cm-1"]) >= 0.0).all()
    assert (rows["polarization"] == rows["M_upper"] - rows["M_lower"]).all()
    with pytest.raises(ValueError, match="one field"):
        jm.save_lines(tmp_path / "both.par", batch)


def test_refusals_lose_nothing(lines, tmp_path):
    (tmp_path / "co.pf").write_text("mine")
    with pytest.raises(FileExistsError, match=r"co\.pf"):
        jm.save_lines(tmp_path / "co.states", lines[0.0])
    with pytest.raises(ValueError, match="HITRAN's format"):
        jm.save_lines(tmp_path / "co.txt", lines[0.0])
    with pytest.raises(TypeError, match="quantum_lines"):
        jm.save_lines(tmp_path / "co.par", lines[0.0].levels)
    with pytest.raises(ValueError, match="compute them again"):
        jm.save_lines(tmp_path / "co.par", dataclasses.replace(lines[0.0], einstein_a=None))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"co.pf": "mine"}


@given(st.integers(0, 40), st.integers(0, 40), st.integers(9, 200), st.integers(-9, 9))
def test_a_name_can_be_typed_as_it_is_printed(lower_v, upper_v, lower_j, change):
    numbers = {"v": np.array([lower_v, upper_v]), "J": np.array([lower_j, lower_j + change])}
    name = line_name(numbers, 0, 1)
    assert standard_name(name) == standard_name(name.lower().replace(" ", "")) == name
    assert {-1: "P", 0: "Q", 1: "R"}.get(change, "") in name
