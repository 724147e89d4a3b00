"""Absolute intensities, the partition function, Einstein's A, shifts and the nuclear spins."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.rovibrational.partition import missing_share_at, partition_function_at
from jaxmag.rovibrational.spins import isotopes_of, spin_weights
from jaxmag.rovibrational.thermal import levels_needed, motional_shifts, thermal_motion
from tests.rovibrational.molecules import BOND, CM, morse, toy
from tests.support import approx

pytestmark = pytest.mark.filterwarnings("ignore:these levels hold only")

ION = jm.load_surface("HeH+-wide")
MASSES = 7296.0, 1837.0
CHARGE = 0.4


def dense_solution(field, m, n_degrees=44):
    """Point charges in the toy's well, in one matrix: a sinc grid times Legendre's functions.

    It gives the energies, and the functions (length, l, state), and the matrix of cos(theta).
    """
    total = sum(MASSES)
    mass = MASSES[0] * MASSES[1] / total
    r = np.linspace(0.6, 3.6, 28)
    offsets = np.subtract.outer(np.arange(len(r)), np.arange(len(r)))
    kinetic = np.where(offsets, 2.0 * (-1.0) ** offsets / np.maximum(offsets**2, 1), np.pi**2 / 3)
    kinetic /= 2 * mass * (r[1] - r[0]) ** 2

    degrees = np.arange(abs(m), n_degrees + 1)
    steps = np.sqrt((degrees[1:] ** 2 - m**2) / (4.0 * degrees[1:] ** 2 - 1))
    cosine = np.diag(steps, 1) + np.diag(steps, -1)
    sine_squared = (np.eye(len(degrees)) - cosine @ cosine)[:-1, :-1]
    degrees = degrees[:-1]

    alpha = CHARGE * (MASSES[1] - MASSES[0]) / total
    squeeze = 0.02 * np.exp(-r / 2) + CHARGE**2 / (2 * total) + alpha**2 / (8 * mass)
    curve = 0.17 * (1 - np.exp(1.4 - r)) ** 2 - m * alpha * field / (2 * mass)
    hamiltonian = (
        np.kron(kinetic + np.diag(curve), np.eye(len(degrees)))
        + np.diag(np.outer(1 / (2 * mass * r**2), degrees * (degrees + 1.0)).ravel())
        + np.kron(np.diag(squeeze * (field * r) ** 2), sine_squared)
    )
    if m:
        halves = [np.tile(degrees % 2 == parity, len(r)) for parity in (0, 1)]
        return np.concatenate([np.linalg.eigvalsh(hamiltonian[np.ix_(h, h)]) for h in halves]), None
    energies, vectors = np.linalg.eigh(hamiltonian)
    return energies, vectors.T @ np.kron(np.diag(CHARGE * r), cosine[:-1, :-1]) @ vectors


@pytest.mark.parametrize(
    ("field", "n_degrees", "temperatures"),
    [
        (0.5, 14, (30.0, 300.0)),
        pytest.param(0.0, 36, (300.0, 3000.0), marks=pytest.mark.slow),
        pytest.param(1.0, 36, (300.0, 3000.0), marks=pytest.mark.slow),
    ],
)
def test_intensities_against_a_dense_solver(field, n_degrees, temperatures):
    model = jm.Model(MASSES, [CHARGE, -CHARGE], toy(3).energy)
    axial, dipoles = dense_solution(field, 0, n_degrees)
    others = [dense_solution(field, m, n_degrees)[0] for m in range(1 - n_degrees, n_degrees) if m]
    excitations = np.concatenate([axial, *others]) - axial[0]

    for temperature in temperatures:
        lines = jm.quantum_lines(model, BOND, field=field, temperature=temperature, rotations=1)
        factors = np.exp(-excitations / (jm.units.kelvin * temperature))
        assert lines.partition_function == approx(factors.sum(), rel=3e-3)

        is_tested = (lines.polarizations == 0) & (lines.levels[lines.lower].projection == 0)
        ends = (lines.levels[end[is_tested]].energies for end in (lines.lower, lines.upper))
        lower, upper = (np.abs(axial - np.asarray(end)[:, None]).argmin(axis=1) for end in ends)
        expected = 2 * (axial[upper] - axial[lower]) * dipoles[upper, lower] ** 2
        expected *= (factors[lower] - factors[upper]) / factors.sum() / jm.units.km_per_mol
        is_clear = axial[upper] - axial[lower] > 1.0 * CM  # and no pair split by tunnelling
        assert is_clear.sum() >= 2
        assert lines.intensities[is_tested][is_clear] == approx(expected[is_clear], rel=1e-2)


def test_a_heavy_molecule_has_most_of_its_population_above_the_levels():
    model, positions = morse(34000.0, 364.7, 4.461, (22.9898, 34.9689), charge=0.79)
    lines = jm.quantum_lines(model, positions, field=0.0, temperature=300.0, rotations=4)
    lower = lines.levels[lines.lower]
    upper = lines.levels[lines.upper]
    chosen = (lower.rotation == 3) & (upper.rotation == 4) & (upper.vibration == 0)
    assert lines.intensities[chosen].sum() == approx(0.0098936, rel=3e-3)


def test_intensities_do_not_depend_on_the_levels_that_were_asked_for():
    def first_line(**counts):
        lines = jm.quantum_lines(ION, field=0.01, temperature=2000.0, **counts)
        return lines.intensities[(lines.lower == 0) & (lines.upper == 2)]

    assert first_line(vibrations=1, rotations=1) == approx(first_line(below=7000.0), rel=1e-5)


def test_einstein_coefficients_and_shifts_of_helium_hydride():
    plain = jm.quantum_lines(ION, field=0.0, temperature=300.0, rotations=1)
    # The levels (v, J, M) are (0 0 0), (0 1 -1), (0 1 0), (0 1 1), and the same for v = 1.
    for upper, lowers, expected in ((1, [0], 0.108), (4, [1, 2, 3], 831.0), (7, [0], 284.0)):
        chosen = (plain.upper == upper) & np.isin(plain.lower, lowers)
        assert plain.einstein_a[chosen].sum() == approx(expected, rel=0.02)

    lines = jm.quantum_lines(ION, field=30 * jm.units.tesla, temperature=300.0, rotations=1)
    assert lines.shifts == approx(lines.wavenumbers - plain.wavenumbers, abs=1e-8)
    assert np.abs(lines.shifts).max() > 1e-3 > 1e-8 > np.abs(plain.shifts).max()


def test_a_model_that_needs_a_field_has_no_shifts():
    energy = toy(3).energy
    model = jm.Model(MASSES, [1.0, -1.0], lambda x, b: jnp.where(b[2] > 0, energy(x, b), np.nan))
    lines = jm.quantum_lines(model, BOND, field=0.1, temperature=10.0, rotations=1)
    assert np.isnan(lines.shifts).all() and np.isfinite(lines.intensities).all()
    with pytest.raises(ValueError, match="does not hold there"):
        jm.levels(model, BOND, field=0.1, below=100.0)


@pytest.mark.parametrize(
    ("isotopes", "expected"),
    [("H H", [1, 3]), ("D D", [6, 3]), ("H D", [6, 6]), ([3000.0, 3000.0], [1, 1])],
)
def test_the_spin_weights_of_hydrogen(isotopes, expected):
    surface = jm.load_surface("H2-wide").with_masses(isotopes)
    assert spin_weights(surface).tolist() == expected


def test_the_spin_weights_of_other_nuclei():
    oxygen = dataclasses.replace(ION, symbols=("O", "O")).with_masses("16O 16O")
    assert spin_weights(oxygen).tolist() == [1, 0]
    assert spin_weights(dataclasses.replace(oxygen, multiplicity=3)).tolist() == [0.5, 0.5]
    assert spin_weights(ION).tolist() == [2, 2]
    assert [isotope.mass_number for isotope in isotopes_of(ION.symbols, ION.masses)] == [4, 1]


def test_the_partition_function_of_hydrogen_at_any_temperature():
    """HITRAN has 7.671 at 296 K. The surface's rotational constant is 0.4% too small."""
    surface = jm.load_surface("H2-wide")
    lines = jm.quantum_lines(surface, field=0.0, temperature=296.0, vibrations=1, rotations=1)
    assert lines.partition_function == approx(7.671, rel=5e-3)
    assert lines.levels.spin_weights.tolist() == [1, 3, 3, 3]

    found = jm.levels(surface, field=0.0, below=12000.0)
    temperatures = np.array([1.0, 50.0, 296.0, 1000.0])
    factors = np.exp(-np.outer(CM / (jm.units.kelvin * temperatures), found.wavenumbers))
    table = partition_function_at(lines.density_of_states, temperatures)
    assert table == approx(factors @ np.asarray(found.spin_weights), rel=1e-3)
    with pytest.raises(ValueError, match="from 0 to 1000 K"):
        partition_function_at(lines.density_of_states, 1001.0)


def test_a_range_that_is_too_short_for_the_temperature_is_warned_of():
    with pytest.warns(UserWarning, match=r"partition function may miss a share of \d+%"):
        lines = jm.quantum_lines(ION, field=0.0, temperature=6000.0, rotations=1)
    assert missing_share_at(lines.density_of_states, 1000.0) < 1e-6


def test_a_fast_motion_among_too_few_levels_is_warned_of():
    model = jm.Model(MASSES, [CHARGE, -CHARGE], toy(3).energy)
    with pytest.warns(UserWarning, match="motion across the field is left out"):
        jm.quantum_lines(model, BOND, field=0.2, temperature=300.0, rotations=1, across=40.0)


def test_no_lines_have_no_spectrum():
    with pytest.raises(ValueError, match="no lines to draw"):
        jm.quantum_lines(ION, field=0.1, temperature=0.0, rotations=0).spectrum(5.0)


def test_the_levels_that_a_temperature_needs():
    needed = levels_needed(ION, temperature=300.0)
    lines = jm.quantum_lines(ION, field=0.0, temperature=300.0, below=needed.below)
    factors = 2 * np.exp(-lines.levels.wavenumbers * CM / (jm.units.kelvin * 300.0))
    highest_upper = lines.levels[lines.levels.vibration == 1].rotation.max()
    assert factors[lines.levels.rotation < highest_upper].sum() > 0.99 * lines.partition_function
    assert not needed.is_cut_short
    assert levels_needed(ION, temperature=3000.0).is_cut_short


def test_the_thermal_motion_of_an_ion():
    conditions = {"field": 10_000 * jm.units.tesla, "temperature": 3000.0}
    assert thermal_motion(ION, **conditions)["landau"] == approx(2040, rel=0.01)
    lines, shifts = motional_shifts(ION, rotations=1, vibrations=1, **conditions)
    assert shifts.shape == lines.wavenumbers.shape
    assert 0.3 < np.abs(shifts).max() < 3.0
