import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmag as jm
from tests.rovibrational.molecules import BOND, CM, toy
from tests.support import DATA, approx

CASES = {
    case["name"]: case for case in json.loads((DATA / "levels_cases.json").read_text())["cases"]
}


@pytest.mark.parametrize("name", CASES)
def test_reference_cases(name):
    case = CASES[name]
    model, ion = toy(case["electrons"], case["masses"]), case["electrons"] != 3
    each = [
        jm.levels(model, BOND, field=case["field"], across=case["across"], landau=n)
        for n in range(6 if ion else 1)
    ]
    energies = np.concatenate([one.energies for one in each])
    conserved = np.concatenate([one.projection - n for n, one in enumerate(each)])
    for label, expected in case["energies"].items():
        found = np.sort(energies if label == "all" else energies[conserved == int(label)])[:6]
        assert np.abs(found - expected).max() / CM < min(1e-4, each[0].error + 1e-7)


@settings(max_examples=6)
@given(st.floats(0.1, 0.3), st.floats(1500.0, 40000.0))
def test_morse_has_its_closed_form(depth, mass):
    found = jm.levels(toy(3, (mass, mass), depth), BOND, field=0.0, vibrations=5, rotations=0)
    quanta = np.sqrt(2 * depth / (mass / 2)) * (np.arange(5) + 0.5)
    assert np.abs(found.energies - (quanta - quanta**2 / (4 * depth))).max() / CM < 1e-4


@pytest.mark.parametrize("charge", [1.0, -1.0])
def test_two_charges_on_a_spring_are_not_told_from_their_mirror_image(charge):
    """Reversing all charges is reversing the field, which turns M into -M. Like charges decouple
    from their centre.
    """
    model = jm.Model([2000.0, 3000.0], [charge, 0.2 * charge], toy(3, squeeze=0.0).energy)
    found, plain = (
        jm.levels(x, BOND, field=2.0, landau=1, rotations=2)
        for x in (model, eqx.tree_at(lambda m: m.charges, model, -model.charges))
    )
    order = np.lexsort((-plain.projection, plain.rotation, plain.vibration))
    np.testing.assert_allclose(found.energies, plain.energies[order], atol=1e-11)
    like = jm.levels(
        jm.Model([2000.0] * 2, [charge] * 2, model.energy),
        BOND,
        field=0.01,
        rotations=1,
        vibrations=1,
    )
    assert like.energies[3] - like.energies[1] == approx(-2 * charge * 0.01 / 4000.0, rel=1e-9)


def test_the_zeeman_slope_is_the_mean_of_the_g_factor():
    from scipy.linalg import eigh_tridiagonal

    model, r, mass = toy(3), np.linspace(0.6, 3.0, 2001), 7296.0 * 1837.0 / 9133.0
    hop = 1 / (2 * mass * (r[1] - r[0]) ** 2)
    curve = 0.17 * (1 - np.exp(1.4 - r)) ** 2 + 1 / (mass * r**2)
    wave = eigh_tridiagonal(curve + 2 * hop, np.full(2000, -hop), select="i", select_range=(0, 0))[
        1
    ][:, 0]
    g = np.polynomial.Chebyshev.interpolate(
        np.vectorize(lambda d: jm.rotational_g(model, [[0, 0, 0], [0, 0, d]])[0, 0]), 10, (0.6, 3)
    )
    found = jm.levels(model, BOND, field=1e-3, rotations=1, vibrations=1).energies
    assert (found[3] - found[1]) / 2e-3 == approx(-(wave**2 @ g(r)) / (2 * 1836.15267343), rel=1e-5)


@pytest.mark.parametrize(("field", "across"), [(0.0, 0.0), (0.5, 0.0), (0.05, 30.0)])
def test_the_lines_of_the_lowest_level_keep_the_sum_rule(field, across):
    """With the dipole of point charges, the sum is that of 3 q^2/M, of which a third is along the
    field.
    """
    model = jm.Model([7296.0, 1837.0], [0.4, -0.4], toy(3).energy)
    lines = jm.quantum_lines(
        model,
        BOND,
        field=field,
        temperature=0.0,
        vibrations=3,
        rotations=3 if across else 7,
        across=across,
    )
    whole = 3 * (model.charges**2 / model.masses).sum() / jm.units.km_per_mol
    assert lines.intensities.sum() == approx(whole, rel=1e-3)
    assert lines.intensities[lines.polarizations == 0].sum() == approx(whole / 3, rel=1e-3)
    if not across:
        lower, upper = lines.levels[lines.lower], lines.levels[lines.upper]
        assert (upper.projection - lower.projection == lines.polarizations).all()
        np.testing.assert_allclose(
            upper.wavenumbers - lower.wavenumbers, lines.wavenumbers, atol=1e-8
        )


def test_heavy_nuclei_tend_to_the_harmonic_lines():
    """An ion, whose gyration mixes with its libration.

    The errors fall as the root of the masses.
    """
    errors = []
    for heavier in (16, 64):
        model = toy(2, heavier * np.array([7296.0, 1837.0]), squeeze=0.02 / 25)
        harmonic = jm.infrared_lines(model, jm.optimize_geometry(model, BOND, field=5.0), field=5.0)
        lines = jm.quantum_lines(model, BOND, field=5.0, temperature=1.0, rotations=3)
        near = np.abs(np.asarray(lines.wavenumbers) / harmonic.wavenumbers[3:, None] - 1)
        own = near.argmin(axis=0) == np.arange(3)[:, None]
        own = own & (near < 0.1)
        areas = own @ np.asarray(lines.intensities)
        places = own @ np.asarray(lines.intensities * lines.wavenumbers) / areas
        errors.append(
            np.abs(
                [places / harmonic.wavenumbers[3:] - 1, areas / harmonic.intensities[3:] - 1]
            ).max(axis=1)
        )
    assert (errors[1] < 0.6 * errors[0]).all() and (errors[1] < 0.02).all()


def test_gradients_by_the_field_the_masses_and_a_parameter(unoptimized):
    def probe(x):
        model = toy(2, jnp.array([7296.0, 1837.0]) * x[1], 0.17 * x[2])
        lines = jm.quantum_lines(model, BOND, field=x[0], temperature=30.0, rotations=2)
        return jnp.stack(
            [
                lines.levels.wavenumbers @ jnp.sin(jnp.arange(18.0)),
                lines.intensities @ lines.wavenumbers,
            ]
        )

    x = jnp.array([0.3, 1.0, 1.0])
    differences = np.transpose([(probe(x + h) - probe(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)])
    np.testing.assert_allclose(jax.jacrev(probe)(x), differences, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2-wide", "HeH+-wide"])
def test_under_jit_and_vmap_with_degenerate_levels(name):
    surface, fields = jm.load_surface(name), np.array([0.0, 0.4, 1.0])

    def energies(field):
        return jm.levels(surface, field=field).energies

    values, slopes = jax.jit(jax.vmap(lambda b: jax.jvp(energies, (b,), (1.0,))))(fields)
    assert np.abs(values - np.array([energies(b) for b in fields])).max() / CM < 1e-3
    np.testing.assert_allclose(
        slopes[0], (4 * energies(1e-5) - energies(2e-5) - 3 * energies(0.0)) / 2e-5, atol=1e-9
    )
    np.testing.assert_allclose(slopes[1], (energies(0.4001) - energies(0.3999)) / 2e-4, rtol=1e-6)
    with pytest.raises(Exception, match="reaches past"):
        jax.jit(lambda b: jm.levels(jm.load_surface("H2"), field=b, rotations=0).energies)(
            0.1
        ).block_until_ready()


@pytest.mark.parametrize(
    ("name", "isotopes", "rotation", "vibration"),
    [
        ("H2-wide", "H H", 118.4869, 4161.1662),
        ("H2-wide", "H D", 89.2279, 3632.1604),
        ("HeH+-wide", "He H", 67.0525, 2910.96),
    ],
)
def test_the_shipped_surfaces_have_the_measured_lines(name, isotopes, rotation, vibration):
    surface = jm.load_surface(name).with_masses(isotopes)
    found = jm.levels(surface, field=0.0, rotations=1).wavenumbers
    assert abs(found[1] - rotation) < 0.5 and abs(found[4] - vibration) < 4.0
    assert jm.levels(surface, field=1.0, vibrations=3).error < 0.01


def test_broadened_lines_keep_their_area_and_place():
    lines = jm.quantum_lines(toy(3), BOND, field=0.0, temperature=0.0, rotations=1)
    found = lines.spectrum(2.0, polarization=0)
    assert np.trapezoid(found.intensities, found.wavenumbers) == approx(
        lines.intensities.sum() / 3, rel=1e-9
    )
    np.testing.assert_allclose(
        found.peaks(1e-3).wavenumbers, lines.levels.wavenumbers[np.array([2, 6])], atol=1e-6
    )
    with pytest.warns(UserWarning, match="raise rotations"):
        jm.quantum_lines(toy(3), BOND, field=0.0, temperature=300.0, rotations=1)


def monopole(x, b):
    r = x[1] - x[0]
    return jnp.kron(
        jnp.array([[1.0, -1.0], [-1.0, 1.0]]), jnp.cross(jnp.eye(3), r / jnp.linalg.norm(r) ** 3)
    )


@pytest.mark.parametrize(
    ("model", "more", "cause"),
    [
        (
            lambda: jm.load_surface("H2"),
            {},
            "v = ., J = . reaches past the model's range.*shipped H2-wide",
        ),
        (lambda: toy(3, depth=0.01), {"vibrations": 7}, "v = [2-6], J = . is not bound"),
        (
            lambda: jm.Model([1837.0] * 2, [0.0] * 2, toy(3).energy, monopole),
            {},
            "orbital angular momentum",
        ),
        (lambda: jm.Model([1837.0] * 2, [0.0] * 2, lambda x, _: (x**2).sum()), {}, "free molecule"),
        (lambda: toy(2), {"across": 1.0}, "across is for a neutral"),
        (lambda: toy(3), {"landau": 1}, "landau for an ion"),
        (jm.heh_plus, {}, "plane"),
        (lambda: jm.load_surface("water"), {}, "two atoms"),
    ],
)
def test_refusals(model, more, cause, unoptimized):
    with pytest.raises(ValueError, match=cause):
        jm.levels(model(), BOND, field=0.1, **more)


@pytest.mark.slow
def test_an_ab_initio_model_agrees_with_its_surface_and_a_pi_state_is_refused():
    model, wanted = jm.HartreeFock("He H", "6-31G", charge=1), {"field": 0.3, "rotations": 2}
    surface = jm.fit_surface(
        model, BOND, fields=(0, 0.3), key=jax.random.key(0), bond_lengths=(0.6, 4), progress=False
    )
    assert (
        np.abs(
            jm.levels(model, BOND, **wanted).energies - jm.levels(surface, **wanted).energies
        ).max()
        / CM
        < 0.2
    )
    with pytest.raises(ValueError, match="orbital angular momentum"):
        jm.levels(
            jm.HartreeFock("O H", "sto-3g", spin_projection=-0.5),
            [[0, 0, 0], [0, 0, 1.9]],
            field=0.01,
        )
