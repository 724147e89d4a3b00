import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from tests.analysis.systems import helix
from tests.support import (
    DT,
    HEH,
    LONG,
    OBLIQUE,
    START,
    TRAP,
    TRAP_START,
    WAVY,
    approx,
    no_energy,
    w_matrix,
)

CM = 219474.6313632  # per hartree


def fock_darwin(strength):
    """For TRAP: mass 2, charge 1.5, stiffness 1."""
    half = 1.5 * strength / 2.0 / 2
    upper = np.sqrt(0.5 + half**2) + half
    return CM * np.array([0.5 / upper, np.sqrt(0.5), upper])


@given(seed=st.integers(0, 2**32 - 1), size=st.floats(-6, 3))
def test_modes_are_fock_darwin(seed, size):
    field = 10.0**size * np.random.default_rng(seed).normal(size=3)
    result = jm.normal_modes(TRAP, [[0, 0, 0]], field=field)
    np.testing.assert_allclose(result.wavenumbers, fock_darwin(np.linalg.norm(field)), rtol=1e-8)


def test_modes_solve_the_quadratic_problem():
    result = jm.normal_modes(WAVY, np.zeros((2, 3)), fields=[0 * OBLIQUE, OBLIQUE])
    # no curvature at the origin
    masses = np.diag(np.repeat(WAVY.masses, 3))
    w = w_matrix(WAVY, None, OBLIQUE)
    for frequency, mode in zip(result.wavenumbers[1] / CM, result.modes[1], strict=True):
        np.testing.assert_allclose(
            (np.eye(6) - frequency**2 * masses + 1j * frequency * w @ masses) @ mode.ravel(),
            0,
            atol=1e-12,
        )
    np.testing.assert_allclose(result.wavenumbers[0] / CM, [2.5**-0.5] * 3 + [1.0] * 3)


@pytest.mark.parametrize(("field", "still"), [(0.0, 5), (10.0, 4)])
def test_modes_of_a_free_molecule(field, still, unoptimized):
    result = jm.normal_modes(HEH, HEH.geometry, field=field)
    assert result.wavenumbers.shape == (6,) and (result.wavenumbers >= 0).all()
    assert (result.wavenumbers < 1e-3).sum() == still
    assert np.linalg.matrix_rank(result.modes.reshape(6, 6), 1e-6) >= 5
    gentle = jm.simulate(HEH, jm.State(HEH.geometry, START.momenta / 100), field=field, **LONG)
    assert jm.spectrum(gentle).peaks().wavenumbers[-1] == approx(result.wavenumbers[-1], abs=1.4)


def test_modes_of_a_free_charge_and_of_a_saddle():
    free = jm.normal_modes(jm.Model([2.0], [1.0], no_energy), [[0, 0, 0]], field=OBLIQUE)
    np.testing.assert_allclose(free.wavenumbers / CM, [0, 0, np.linalg.norm(OBLIQUE) / 2])
    saddle = jm.Model([1.0], [1.0], lambda x, _: (x**2 * np.array([0.5, 0.5, -2.0])).sum())
    with pytest.warns(UserWarning, match="not a minimum"):
        assert jm.normal_modes(saddle, [[0, 0, 0]], field=0.0).wavenumbers / CM == approx(
            [-2, 1, 1]
        )
    with pytest.raises(ValueError, match="not stationary"):
        jm.normal_modes(TRAP, [[0.1, 0, 0]], field=1.0)


def test_peaks_are_fock_darwin_and_the_area_is_the_mean_square_velocity():
    runs = jm.sweep(
        TRAP,
        TRAP_START,
        fields=[1.0, 2.0],
        dt=0.25,
        steps=4000,
        save_every=2,
        propagator=jm.ExactKick(jm.schemes.RK4),
    )
    result = jm.spectrum(runs)
    assert result.resolution == approx(2 * np.pi / 1000 * CM)
    assert result.nyquist == approx(np.pi / 0.5 * CM) == result.wavenumbers[-1]
    for strength, peaks in zip((1.0, 2.0), result.peaks(), strict=True):
        np.testing.assert_allclose(
            peaks.wavenumbers, fock_darwin(strength), rtol=0, atol=0.1 * result.resolution
        )
    area = np.trapezoid(result.intensities, result.wavenumbers)
    np.testing.assert_allclose(area, (runs.velocities**2).sum(axis=(2, 3)).mean(axis=1), rtol=0.01)


def test_helium_lines_at_10_b0():
    run = jm.simulate(HEH, START, field=10.0, **LONG)
    lines = jm.spectrum(run, "He").peaks().wavenumbers
    np.testing.assert_allclose(lines, [35, 317, 386, 3376, 3445], atol=3)
    assert not jnp.allclose(
        jm.spectrum(run, [0]).intensities, jm.spectrum(run, 1).intensities, atol=0
    )


def test_no_plausible_spectrum_from_a_bad_run(unoptimized):
    with pytest.raises(ValueError, match="too few frames"):
        jm.spectrum(helix(OBLIQUE, OBLIQUE, np.arange(15.0)))
    runs = jm.sweep(HEH, START, fields=[[0, 0, 1], [1, 0, 0]], dt=DT, steps=32)
    with pytest.warns(UserWarning, match="run 1.*tilted"):
        intensities = jm.spectrum(runs).intensities
    assert np.isfinite(intensities[0]).all() and np.isnan(intensities[1]).all()
    with pytest.raises(ValueError, match="failed run"):
        jm.spectrum(runs[1])
    for atoms, cause in ((2, "from 0 to 1"), ("Li", "no atom 'Li'"), ([], "empty")):
        with pytest.raises(ValueError, match=cause):
            jm.spectrum(runs[0], atoms)


def test_broadening_adds_its_width_in_squares_and_keeps_the_area():
    points = jax.numpy.arange(2001.0)

    def line(width):
        return 0.5 ** (4 * ((points - 700.0) / width) ** 2) / width

    found = jm.Spectrum(points, line(30.0)[None], points[1], points[-1]).broadened(40.0)
    np.testing.assert_allclose(found.intensities[0], line(50.0), atol=1e-12)
