import dataclasses
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxmag as jm
from tests.analysis.systems import KT, SAMPLES, as_run, assert_mean, draw, helix, well
from tests.compilation import few_optimizations
from tests.support import DT, HEH, LONG, OBLIQUE, START, TRAP, TRAP_START, approx, no_energy

pytestmark = [
    pytest.mark.filterwarnings("error:the spectrum is aliased"),
    pytest.mark.usefixtures("unoptimized"),
]
CM = 219474.6313632  # per hartree
KM_PER_MOL = 974.8801 * 1822.888486  # in e^2 per electron mass
TIMES = np.arange(601.0)
VELOCITY = np.array([0.3, -0.1, 0.4])


def oscillator_lines(strength):
    """The frequencies and the intensities (km/mol) for mass 2, charge 1.5 and stiffness 1:
    polarizations +1, 0, -1.
    """
    larmor = 1.5 * strength / 4.0
    mean = np.sqrt(0.5 + larmor**2)
    frequencies = np.array([0.5 / (mean + larmor), np.sqrt(0.5), mean + larmor])
    return frequencies, KM_PER_MOL * 1.5**2 / 2.0 * frequencies / [mean, np.sqrt(0.5), mean]


def area(spectrum):
    return np.trapezoid(np.asarray(spectrum.intensities), np.asarray(spectrum.wavenumbers))


@given(seed=st.integers(0, 2**32 - 1), size=st.floats(-4, 2))
def test_harmonic_lines_of_a_charged_oscillator(seed, size):
    field = 10.0**size * np.random.default_rng(seed).normal(size=3)
    frequencies, intensities = oscillator_lines(np.linalg.norm(field))
    lines = jm.infrared_lines(TRAP, [[0, 0, 0]], field=field)
    np.testing.assert_allclose(lines.wavenumbers, CM * frequencies, rtol=1e-8)
    np.testing.assert_allclose(lines.intensities, intensities, rtol=1e-7)
    for polarization, expected in zip((1, 0, -1), np.diag(intensities), strict=True):
        found = jm.infrared_lines(
            TRAP, [[0, 0, 0]], field=field, polarization=polarization
        ).intensities
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-6)


def triangle(positions, field):
    return sum(
        0.2 * (jnp.linalg.norm(positions[i] - positions[i - 1]) - 2.0) ** 2 for i in range(3)
    )


def bent_dipole(positions, field):
    return 0.3 * positions[0] + (positions[1] - positions[2]) * jnp.sin(
        jnp.linalg.norm(positions[0] - positions[1])
    )


class Undifferentiable(jm.Model):
    differentiable_forces = False


@pytest.mark.slow
def test_intensities_of_a_free_molecule_obey_the_sum_rule_at_any_field():
    arguments = ([16.0, 1.0, 2.0], [-0.6, 0.5, 0.4], triangle)
    geometry = np.array([[0.0, 0.0, 0.0], [2.0, 0.0, 0.0], [1.0, 3.0**0.5, 0.0]])
    fields = [[0.0, 0.0, 0.0], [0.0, 0.0, 1e-3], [0.0, 0.7, 0.0], OBLIQUE]
    lines = jm.infrared_lines(jm.Model(*arguments, dipole=bent_dipole), geometry, fields=fields)
    slopes = np.asarray(jax.jit(jax.jacfwd(bent_dipole))(geometry, 0.0))
    expected = KM_PER_MOL * ((slopes**2).sum(axis=(0, 2)) / arguments[0]).sum()
    np.testing.assert_allclose(lines.intensities.sum(axis=1), expected, rtol=1e-7)
    by_differences = jm.infrared_lines(
        Undifferentiable(*arguments, dipole=bent_dipole), geometry, field=OBLIQUE
    )
    np.testing.assert_allclose(
        by_differences.intensities[-5:], lines.intensities[-1, -5:], rtol=1e-6
    )


def test_lines_of_a_free_ion_and_of_a_saddle():
    ion = jm.infrared_lines(well([0.0, 0.0, 0.0]), [[0, 0, 0]], field=OBLIQUE)
    np.testing.assert_allclose(ion.intensities / (KM_PER_MOL * 1.125), [1.0, 0.0, 2.0], atol=1e-7)
    with pytest.warns(UserWarning, match="not a minimum"):
        saddle = jm.infrared_lines(well([0.5 / KT, 0.5 / KT, -1.0]), [[0, 0, 0]], field=1.0)
    np.testing.assert_allclose(
        saddle.intensities, [np.nan, *oscillator_lines(1.0)[1][::2]], rtol=1e-7
    )


@pytest.fixture(scope="module")
def thermal_runs():
    model = well([0.5 / KT] * 3)
    with few_optimizations():
        starts = draw(model, OBLIQUE)
    return jm.simulate(
        model, starts, field=OBLIQUE, dt=0.05, steps=3000, save_every=20, propagator=jm.ExactKick()
    )


@pytest.mark.slow
def test_thermal_lines_of_a_charged_oscillator(thermal_runs):
    parts = [jm.infrared(thermal_runs, polarization=polarization) for polarization in (1, 0, -1)]
    for part, frequency, intensity in zip(
        parts, *oscillator_lines(np.linalg.norm(OBLIQUE)), strict=True
    ):
        assert_mean(area(part) * KM_PER_MOL / KT, intensity)
        assert part.mean().peaks().wavenumbers == approx(
            [CM * frequency], abs=0.05 * float(part.resolution)
        )
    whole = jm.infrared(thermal_runs).intensities
    np.testing.assert_allclose(
        sum(np.asarray(part.intensities) for part in parts), whole, atol=1e-12 * whole.max()
    )
    np.testing.assert_allclose(
        whole, 1.5**2 * jm.spectrum(thermal_runs).intensities, atol=2e-3 * whole.max()
    )


@given(
    seed=st.integers(0, 2**32 - 1), phase=st.floats(0.1, 3.0), sense=st.sampled_from([1.0, -1.0])
)
def test_a_drifting_gyrating_ion_has_one_line_and_its_whole_area(seed, phase, sense):
    direction, velocity = np.random.default_rng(seed).normal(size=(2, 3))
    direction /= np.linalg.norm(direction)
    run = helix(phase / 0.75 * direction, velocity, sense * TIMES)
    result = jm.infrared(run)
    along = (1.5 * velocity @ direction) ** 2
    assert area(result) == approx(1.5**2 * velocity @ velocity, rel=1e-6)
    assert result.peaks(1e-7).wavenumbers == approx(
        [CM * phase], abs=0.01 * float(result.resolution)
    )
    parts = [area(jm.infrared(run, polarization=polarization)) for polarization in (1, 0, -1)]
    assert parts == approx([0.0, along, area(result) - along], abs=1e-6 * area(result))


def test_a_simulated_ion_has_the_mean_square_of_its_dipole_rate():
    start = jm.State([[5.0, 0.0, 0.0]], [2.0 * VELOCITY])
    run = jm.simulate(
        jm.Model([2.0], [1.5], no_energy),
        start,
        field=OBLIQUE,
        dt=0.05,
        steps=12_000,
        save_every=20,
    )
    assert area(result := jm.infrared(run)) == approx(1.5**2 * VELOCITY @ VELOCITY, rel=1e-3)
    assert result.peaks(1e-7).wavenumbers == approx([0.75 * np.linalg.norm(OBLIQUE) * CM], rel=1e-4)


def test_the_gradient_is_exact_and_a_failed_run_does_not_spoil_it():
    good = helix(OBLIQUE, VELOCITY, TIMES)
    bad = dataclasses.replace(
        good, dipoles=good.dipoles * np.nan, status=jnp.int32(jm.Status.DIVERGED)
    )
    runs = jax.tree.map(lambda *leaves: np.stack(leaves), good, bad)

    def clockwise(shift, runs):
        result = jm.infrared(
            dataclasses.replace(runs, dipoles=runs.dipoles + shift), polarization=-1
        ).mean()
        return jnp.trapezoid(result.intensities, result.wavenumbers)

    value, gradient = jax.jit(jax.value_and_grad(clockwise))(np.zeros((2, len(TIMES), 3)), runs)
    assert not np.asarray(gradient[1]).any()
    # Euler's theorem for a quadratic form
    assert np.vdot(gradient[0], good.dipoles) == approx(2.0 * value, rel=1e-8)


def test_mean_has_a_standard_error_and_leaves_out_failed_runs():
    values = np.random.default_rng(0).exponential(size=(3, 4, 5))
    values[1, 1:] = np.nan
    values[2] = np.nan
    spectra = jm.Spectrum(*map(jnp.asarray, (np.arange(5.0), values, 1.0, 4.0)))
    with pytest.warns(UserWarning, match="leaves out 7 failed of 12"):
        by_field = spectra.mean(axis=-1)
        whole = spectra.mean()
    blank = np.full(5, np.nan)
    kept = values.reshape(12, 5)[:5]
    np.testing.assert_allclose(by_field.intensities, [values[0].mean(axis=0), values[1, 0], blank])
    np.testing.assert_allclose(
        by_field.standard_error, [values[0].std(axis=0, ddof=1) / 2.0, blank, blank]
    )
    np.testing.assert_allclose(by_field[0].standard_error, by_field.standard_error[0])
    np.testing.assert_allclose(whole.intensities, kept.mean(axis=0))
    np.testing.assert_allclose(whole.standard_error, kept.std(axis=0, ddof=1) / np.sqrt(5.0))
    with pytest.raises(ValueError, match=r"axes of the runs.*\(3, 4\)"):
        spectra.mean(axis=2)


def test_what_is_missing_is_named():
    run = helix(OBLIQUE, VELOCITY, TIMES)
    with pytest.raises(ValueError, match=r"no dipoles.*dipole="):
        jm.infrared(dataclasses.replace(run, dipoles=None))
    for polarization in (2, "+1", True, [1]):
        with pytest.raises(ValueError, match="counter-clockwise"):
            jm.infrared(run, polarization=polarization)
    with pytest.raises(ValueError, match="evenly spaced"):
        jm.infrared(helix(OBLIQUE, VELOCITY, TIMES + (TIMES > 99)))
    screened = jm.Model([1.0], [1.0], no_energy, lambda positions, field: jnp.zeros((3, 3)))
    with pytest.raises(ValueError, match="no dipole"):
        jm.infrared_lines(screened, [[0, 0, 0]], field=1.0)


def advised_save_every(analysis, run):
    with pytest.warns(UserWarning, match="aliased") as caught:
        analysis(run)
    return int(re.search(r"save_every=(\d+)", str(caught[0].message))[1])


@given(phase=st.floats(3.25, 60.0).filter(lambda phase: abs(np.sin(phase / 2)) > 0.05))
def test_aliasing_is_reported_with_a_save_every_that_would_do(phase):
    field = OBLIQUE * phase / (0.75 * np.linalg.norm(OBLIQUE))
    save_every = advised_save_every(jm.infrared, helix(field, VELOCITY, TIMES, dt=1e-3))
    assert 0.3 < phase * save_every * 1e-3 / np.pi < 1.0


def test_a_weak_folded_line_beside_a_strong_one_is_reported():
    rates = np.array([0.5, 5.0, 0.0])
    sizes = np.array([1.0, 0.015, 0.0])
    phases = np.outer(TIMES, rates)[:, None]
    with pytest.warns(UserWarning, match=r"aliased.*a frame every 0\.012 fs"):
        jm.spectrum(as_run(TIMES, sizes * np.sin(phases), sizes * rates * np.cos(phases), OBLIQUE))


@pytest.mark.parametrize("every", [3, 4, 8, 13])
def test_the_folded_stretch_of_heh_plus_is_reported(every):
    """The frames are 7.2 to 31 fs apart, and the stretch, whose upper branch is at 3,300 cm-1,
    needs 5.
    """
    run = jm.simulate(HEH, START, field=0.1, **LONG)
    series = {
        name: np.asarray(getattr(run, name))
        for name in ("times", "positions", "momenta", "total_energy")
    }

    def thinned(every):
        chosen = {
            name: jax.device_put(values[::every][: len(TIMES)]) for name, values in series.items()
        }
        return dataclasses.replace(run, dipoles=None, **chosen)

    assert 15 <= advised_save_every(jm.spectrum, thinned(every)) <= 48 and run.dt == DT
    assert jm.spectrum(thinned(1)).peaks().wavenumbers[-1] == approx(3300.0, abs=150.0)


def test_pictures_of_spectra(thermal_runs):
    lines = jm.infrared_lines(TRAP, [[0, 0, 0]], field=OBLIQUE)
    ax = jm.plot.sticks(
        lines, jm.plot.polarizations(thermal_runs, Figure().subplots(), temperature=300.0)
    )
    assert "km/mol" in ax.get_ylabel() and len(ax.collections) == 4
    # as in the maps of lines
    assert [line.get_color() for line in ax.lines] == ["#d55e00", "#0072b2", "#111111"]
    areas = [np.trapezoid(line.get_ydata(), line.get_xdata()) for line in ax.lines]
    np.testing.assert_allclose(areas, lines.intensities[[0, 2, 1]], rtol=4.0 / np.sqrt(SAMPLES))
    tops = np.array(ax.figure.axes[1].collections[0].get_segments())[:, 1]
    np.testing.assert_allclose(tops, np.transpose(lines))
    degenerate = jm.plot.sticks(
        jm.infrared_lines(TRAP, [[0, 0, 0]], field=0.0), Figure().subplots()
    )
    assert degenerate.collections[0].get_segments()[0][1, 1] == approx(lines.intensities.sum())


def test_a_map_puts_each_line_at_its_field():
    fields = np.array([0.2, 0.0, 0.1, 0.3])
    wavenumbers = np.arange(3000.0)
    values = np.exp(-((wavenumbers - 1000.0 - 5000.0 * fields[:, None]) ** 2))
    values[3] = np.nan
    spectra = jm.Spectrum(*map(jnp.asarray, (wavenumbers, values, 2.0, 2999.0)))
    ax = jm.plot.spectrum_map(spectra, fields, Figure().subplots(), field_unit="T")
    corners = ax.collections[0].get_coordinates()
    colors = ax.collections[0].get_array()
    centers = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    np.testing.assert_allclose(centers[0, :, 0], 235051.757 * np.sort(fields), atol=0.01)
    np.testing.assert_allclose(
        centers[colors.argmax(axis=0)[:3], 0, 1], [1000.0, 1500.0, 2000.0], atol=3.0
    )
    assert colors.mask[:, 3].all() and ax.get_xlabel() == "Field (T)" and "cm" in ax.get_ylabel()
    with warnings.catch_warnings(action="error"):
        ax.figure.draw_without_rendering()
    with pytest.raises(ValueError, match=r"mean\(axis=1\)"):
        jm.plot.spectrum_map(spectra[:, None], fields)
    with pytest.raises(ValueError, match="use infrared"):
        jm.plot.spectrum_map(spectra, fields, temperature=300.0)


@pytest.mark.slow
def test_water_has_the_intensities_of_pyscf():
    from pyscf import gto, scf

    water = jm.HartreeFock(["O", "H", "H"], "cc-pVDZ")
    geometry = np.asarray(
        jm.optimize_geometry(water, [[0, 0, 0], [1.43, 0, 1.11], [-1.43, 0, 1.11]], field=0.0)
    )

    def solve(positions):
        molecule = gto.M(
            atom=list(zip("OHH", positions, strict=True)), unit="bohr", basis="cc-pvdz", verbose=0
        )
        return scf.RHF(molecule).run(conv_tol=1e-13, conv_tol_grad=1e-9)

    def dipole(shift):
        return solve(geometry + shift).dip_moment(unit="AU", verbose=0)

    roots = np.repeat(np.sqrt(water.masses), 3)
    hessian = solve(geometry).Hessian().kernel().transpose(0, 2, 1, 3).reshape(9, 9)
    squares, modes = np.linalg.eigh(hessian / np.outer(roots, roots))
    slopes = (
        np.array([dipole(shift) - dipole(-shift) for shift in 1e-3 * np.eye(9).reshape(9, 3, 3)]).T
        / 2e-3
    )
    expected = KM_PER_MOL * (((slopes / roots) @ modes) ** 2).sum(axis=0)

    lines = jm.infrared_lines(water, geometry, field=0.0)
    np.testing.assert_allclose(lines.wavenumbers[-3:], CM * np.sqrt(squares[-3:]), rtol=1e-5)
    np.testing.assert_allclose(lines.intensities[-3:], expected[-3:], rtol=1e-3)
    assert lines.intensities.sum() == approx(expected.sum(), rel=1e-3)


def test_a_periodic_dipole_that_jumps_is_refused(unoptimized):
    run = jm.simulate(TRAP, TRAP_START, field=1.0, dt=0.1, steps=200)
    periodic = dataclasses.replace(run, cell=9.0 * jnp.eye(3))
    np.testing.assert_array_equal(jm.infrared(periodic).intensities, jm.infrared(run).intensities)
    with pytest.raises(ValueError, match="the dipole jumps"):
        jm.infrared(dataclasses.replace(periodic, dipoles=1.5 * (run.positions[:, 0] % 9.0)))
