"""What the figures of lines and spectra draw, from results that are written out here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxmag as jm
from jaxmag import field_units
from jaxmag.plot.levels import levels_figure, lines_figure
from jaxmag.plot.spectra import polarization_style
from tests.support import approx

TESLA = field_units.named("T")
SLOPE = 1e-4  # cm-1 for each tesla and each M


def triplet(tesla):
    """A rigid rotor's J = 0 to 1 at 4 cm-1, with the Zeeman effect.

    The line of polarization +1 is there twice.
    """
    projections = np.array([0, -1, 0, 1])
    rotations = np.array([0, 1, 1, 1])
    wavenumbers = 4.0 * rotations + SLOPE * tesla * projections
    arrays = (
        wavenumbers * jm.units.inverse_cm,
        wavenumbers,
        0 * rotations,
        rotations,
        projections,
        1e-6,
    )
    levels = jm.Levels(*map(jnp.asarray, arrays))
    upper = np.array([1, 2, 3, 3])
    arrays = wavenumbers[upper], [1.0, 2.0, 3.0, 4.0], projections[upper], 0 * upper, upper
    return jm.QuantumLines(*map(jnp.asarray, arrays), levels)


def stacked(*teslas):
    lines = jax.tree.map(lambda *arrays: np.stack(arrays), *map(triplet, teslas))
    return lines, np.array(teslas) * jm.units.tesla


def test_one_field_hides_no_line_under_another():
    figure = lines_figure(*stacked(30.0), TESLA, "", (3.0, 5.0))
    tops = {ax.collections[0].get_label(): ax.collections[0].get_segments() for ax in figure.axes}
    sigma_plus = tops[r"$\sigma^+$ (+1): counter-clockwise about B"]
    sigma_minus = tops["$\\sigma^-$ (\N{MINUS SIGN}1): clockwise"]
    np.testing.assert_allclose(sigma_plus, [[[4.003, 0.0], [4.003, 7.0]]])
    np.testing.assert_allclose(sigma_minus, [[[3.997, 0.0], [3.997, 1.0]]])
    np.testing.assert_allclose(tops[r"$\pi$ (0): along B"], [[[4.0, 0.0], [4.0, 2.0]]])
    assert all(ax.get_ylim()[1] > 7.0 for ax in figure.axes)


def test_a_weak_field_is_shown_by_its_shifts():
    lines, strengths = stacked(30.0, 0.0, 15.0)
    band, shifts = lines_figure(lines, strengths, TESLA, "", (3.0, 5.0)).axes
    np.testing.assert_allclose(band.collections[0].get_segments(), [[[4.0, 0.0], [4.0, 10.0]]])
    assert shifts.get_xlim() == approx((0.0, 30.0))
    assert 0.003 < shifts.get_ylim()[1] < 0.004

    segments = np.array(shifts.collections[0].get_segments())
    assert np.diff(segments[..., 0]) == approx(15.0)
    for (_, (tesla, shift)), color in zip(
        segments, shifts.collections[0].get_colors(), strict=True
    ):
        polarization = round(shift / (SLOPE * tesla))
        assert shift == approx(SLOPE * tesla * polarization, abs=1e-12)
        assert to_hex(color[:3]) == polarization_style(polarization, {})["color"]

    _, level_shifts = levels_figure(lines.levels, strengths, TESLA, "").axes
    assert [curve.get_ydata()[-1] for curve in level_shifts.lines] == approx(
        [0.0, -0.003, 0.0, 0.003]
    )


def test_a_users_style_replaces_that_of_a_polarization():
    assert polarization_style(-1, {"c": "red", "ls": ":"}) == {"color": "red", "linestyle": ":"}


@pytest.mark.parametrize("teslas", [[0.0, 45.0], [1.0, 10.0, 100.0], [45.0, -45.0, 0.0]])
def test_the_axis_of_a_map_ends_at_its_fields(teslas):
    spectra = jm.Spectrum(*map(jnp.asarray, (np.arange(9.0), np.ones((len(teslas), 9)), 2.0, 8.0)))
    ax = jm.plot.spectrum_map(
        spectra, np.array(teslas) * jm.units.tesla, Figure().subplots(), field_unit="T"
    )
    assert ax.get_xlim() == approx((min(teslas), max(teslas)))
