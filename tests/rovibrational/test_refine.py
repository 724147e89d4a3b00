"""`refine`, against HITRAN's lines of CO and the levels of a Kratzer curve."""

import jax
import numpy as np
import pytest

import jaxmag as jm
from tests.diatomics import GEOMETRY, MASSES, MU, POLAR, changed, kratzer_lines
from tests.support import DATA, approx

pytestmark = pytest.mark.usefixtures("unoptimized")
CO_LINES = jm.read_lines(DATA / "co_lines.csv")
LINES = kratzer_lines([(1, 0), (2, 1)], [1, 4, 9, 14, 20])
PROTON = 1836.15267343


@pytest.fixture(scope="module")
def carbon_monoxide():
    """RHF/aug-cc-pVDZ up to 30 T, from `jaxmag fit`."""
    return jm.load_surface(DATA / "co_surface.json")


def test_half_of_the_lines_of_co_foretell_the_rest(carbon_monoxide, tmp_path):
    fit = jm.refine(carbon_monoxide, CO_LINES[1::2], g=-0.2689)
    others = CO_LINES[::2]
    assert others.names[0] == "0-0 R(0)" and not fit.outliers.any()
    assert fit.predict(others)[0] == approx(others.wavenumbers, abs=1e-3)

    jm.save_surface(tmp_path / "co.json", fit.model)
    model = jm.load_surface(tmp_path / "co.json")
    assert model.describe() == fit.model.describe()
    at_rest = jm.levels(model, field=0.0, rotations=1).wavenumbers
    assert at_rest[-1] == approx(2147.081134, abs=1e-3)

    in_field = jm.levels(model, field=30 * jm.units.tesla, rotations=1)
    nuclear_magneton = 2.54262341e-4  # cm-1/T
    slope = (in_field.wavenumbers[3] - in_field.wavenumbers[1]) / 60
    assert slope == approx(0.2689 * nuclear_magneton, rel=2e-4)


@pytest.mark.slow
def test_another_curve_is_found_and_the_errors_cover_the_misses():
    fit = jm.refine(POLAR, LINES, positions=GEOMETRY)
    assert fit.rms < 1e-4
    assert np.linalg.norm(np.diff(fit.model.geometry, axis=0)) == approx(2.18, abs=1e-5)
    others = kratzer_lines([(1, 0), (3, 2), (5, 4), (9, 8)], [2, 30])
    predicted, errors = fit.predict(others)
    misses = np.abs(predicted - others.wavenumbers)
    assert (misses < 4 * errors).all()
    assert errors[0] < 1e-3 and errors[-1] > 0.1

    # The correction levels off, and so makes no well of its own.
    lengths = np.geomspace(0.8, 8.0, 200)
    energies = (
        fit.model.correction.energy(lengths) + 0.41 * (1 - np.exp(1.22 * (2.13 - lengths))) ** 2
    )
    assert np.count_nonzero(np.diff(np.sign(np.diff(energies)))) == 1


def test_wrong_labels_are_found():
    wrong_j = LINES.names.index("1-0 R(9)")
    mistyped = LINES.names.index("2-1 P(4)")
    shift = np.arange(len(LINES)) == wrong_j
    wavenumbers = LINES.wavenumbers + 0.02 * (np.arange(len(LINES)) == mistyped)
    spoilt = changed(
        LINES, wavenumbers=wavenumbers, upper_j=LINES.upper_j + shift, lower_j=LINES.lower_j + shift
    )
    with pytest.warns(UserWarning, match=r"1-0 R\(10\) is off by -3.* fits 1-0 R\(9\); 2-1 P\(4\)"):
        fit = jm.refine(POLAR, spoilt, positions=GEOMETRY)
    assert np.flatnonzero(fit.outliers).tolist() == [wrong_j, mistyped]
    assert fit.residuals[mistyped] == approx(0.02, abs=3e-4)
    assert "2-1 P(4)" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-3, 0.03])
@pytest.mark.parametrize("is_stated", [False, True])
def test_noise_is_not_fitted(noise, is_stated):
    exact = kratzer_lines([(1, 0), (2, 0)], range(1, 30))
    scattered = exact.wavenumbers + noise * np.random.default_rng(0).normal(size=len(exact))
    measured = changed(exact, wavenumbers=scattered, uncertainties=noise * is_stated)
    fit = jm.refine(POLAR, measured, positions=GEOMETRY)
    assert not fit.outliers.any() and fit.rms == approx(noise, rel=0.2)
    assert np.std(fit.predict(exact)[0] - exact.wavenumbers) < 0.4 * noise


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_few_lines_are_met_and_claim_little(count, carbon_monoxide):
    fit = jm.refine(carbon_monoxide, CO_LINES[[6, 0, 21, 11, 12][:count]])
    predicted, errors = fit.predict(CO_LINES)
    assert fit.rms < 1e-3 and (np.abs(predicted - CO_LINES.wavenumbers) < 3 * errors).all()


def test_the_lines_must_be_of_the_molecule(carbon_monoxide):
    rare = changed(CO_LINES, isotopologues="13C 16O")
    with pytest.raises(ValueError, match="They are of 13C 16O"):
        jm.refine(carbon_monoxide, rare)
    with pytest.raises(ValueError, match="too far to refine"):
        jm.refine(carbon_monoxide, changed(CO_LINES, wavenumbers=CO_LINES.wavenumbers * 29.979))
    with pytest.raises(TypeError, match="read_lines"):
        jm.refine(carbon_monoxide, "co.par")
    with pytest.raises(ValueError, match="two atoms"):
        jm.refine(jm.load_surface("water"), CO_LINES)


@pytest.mark.slow
def test_other_isotopologues_and_levels_out_of_reach_are_left_out(carbon_monoxide):
    names = ["12C 16O"] * len(CO_LINES)
    names[5] = "12C 18O"
    upper_v = np.where(np.arange(len(CO_LINES)) == 7, 30, CO_LINES.upper_v)
    with pytest.warns(UserWarning, match=r"1 of the 21 lines are left out.* 30-0 R\(1\)"):
        fit = jm.refine(carbon_monoxide, changed(CO_LINES, isotopologues=names, upper_v=upper_v))
    assert len(fit.lines) == 20 and fit.rms < 1e-4


@pytest.mark.slow
def test_a_measured_g_factor_in_classical_motion():
    own_g = PROTON / MU * (0.3 * MASSES[1] ** 2 - 0.3 * MASSES[0] ** 2) / MASSES.sum() ** 2
    with pytest.warns(UserWarning, match="Check its sign"):
        fit = jm.refine(POLAR, None, g=-0.1, positions=GEOMETRY)
    assert fit.computed_g == approx(own_g, rel=1e-5)
    assert np.asarray(jm.rotational_g(fit.model))[2, 2] == approx(-0.1, rel=1e-5)

    model = jm.refine(jm.load_surface("HeH+-wide"), None, g=1.0).model
    start = jm.thermal_state(model, temperature=600.0, key=jax.random.key(0))
    propagator = jm.ExactKick(jm.schemes.RK4)
    run = jm.simulate(model, start, field=[0.3, 0, 0.4], propagator=propagator, dt=4.0, steps=500)
    assert run.energy_error < 1e-9
    assert np.ptp(jm.pseudomomentum(model, run), axis=0).max() < 1e-6
    assert np.ptp(jm.angular_momentum(model, run)) < 1e-6
