import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.analysis.systems import KT, SAMPLES, assert_mean, draw, well
from tests.support import HEH

pytestmark = [
    pytest.mark.filterwarnings("error:the ensemble"),
    pytest.mark.usefixtures("unoptimized"),
]
KEY = jax.random.key(0)
AXIS = np.array([2.0, -1.0, 2.0]) / 3.0


@pytest.mark.parametrize(
    ("quadratic", "cubic", "quartic"),
    [([3.0, 1.0, 1.0], -2.0, 0.6), ([-2.0, 1.0, 1.0], 0.3, 1.0), ([50.0, 1.0, 50.0], 0.0, 400.0)],
    ids=["skewed", "double", "stiff"],
)
def test_moments_of_an_anharmonic_well_agree_with_quadrature(quadratic, cubic, quartic):
    starts = draw(well(quadratic, cubic, quartic), field=2.0)
    grid = np.linspace(-6.0, 6.0, 4001)
    weights = np.exp(-quadratic[0] * grid**2 - cubic * grid**3 - quartic * grid**4)
    powers = np.arange(1, 5)
    (x, y, _) = np.asarray(starts.positions)[:, 0].T
    assert_mean(x[:, None] ** powers, weights @ grid[:, None] ** powers / weights.sum())
    assert_mean(y**2, 0.5 / quadratic[1])
    assert_mean(np.asarray(starts.momenta)[:, 0] ** 2, 2.0 * KT)
    assert_mean(
        np.stack(
            [(x[1:] - x.mean()) * (x[:-1] - x.mean()), (x * starts.momenta[:, 0, 0])[1:]], axis=1
        ),
        0.0,
    )


def test_the_key_alone_decides_and_nothing_recompiles(compilations):
    first = draw(well([1.0, 1.0, 1.0]))
    compilations.clear()
    again = draw(well([1.0, 1.0, 1.0]), max_steps=5000)
    other = draw(well([2.0, 1.0, 1.0]), field=1.0, seed=1)
    assert not compilations
    np.testing.assert_array_equal(first.positions, again.positions)
    assert abs(np.corrcoef(np.ravel(first.positions), np.ravel(other.positions))[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (well([1.0, 1e-5, 1.0]), "not equilibrated at 0 B0.*2,304 steps"),
        (well([-10.0, 1.0, 1.0], quartic=4.0), "not equilibrated"),
        (well([1.0, 1.0, 1.0], edge=1.0), "cut off at 0 B0"),
    ],
    ids=["soft mode", "barrier", "edge"],
)
def test_a_distribution_that_is_not_reached_is_reported(model, message):
    with pytest.warns(UserWarning, match=message):
        draw(model, max_steps=2400)


def test_a_free_direction_stays_in_place():
    positions = np.asarray(draw(well([1.0, 1.0, 0.0])).positions)[:, 0]
    assert np.abs(positions[:, 2]).max() < 1e-9
    assert_mean(positions[:, :2] ** 2, 0.5)


def aligned_energy(length, cosine, strength):
    """A Morse bond whose energy and length depend on its angle to the field."""
    return (
        0.17 * (1.0 - jnp.exp(1.4 - 0.04 * (strength * cosine) ** 2 - length)) ** 2
        - 0.003 * (strength * cosine) ** 2
    )


def aligned(positions, field):
    bond = positions[1] - positions[0]
    length = jnp.linalg.norm(bond)
    return aligned_energy(length, 1.0, bond @ field / length)


def assert_aligned_as_by_quadrature(positions, axis, energy, lengths):
    """`energy` is a function of the bond's length and its cosine with the field."""
    cosines, weights = np.polynomial.legendre.leggauss(96)
    d, c = np.meshgrid(lengths, cosines)
    energies = np.asarray(energy(d, c))
    weights = weights[:, None] * d**2 * np.exp(-(energies - energies.min()) / KT)
    bonds = np.asarray(positions[:, 1] - positions[:, 0])
    found = np.linalg.norm(bonds, axis=1), bonds @ axis / np.linalg.norm(bonds, axis=1)
    for moment in (
        lambda d, c: d,
        lambda d, c: (d - 1.4) ** 2,
        lambda d, c: c,
        lambda d, c: c**2,
        lambda d, c: c**4,
    ):
        assert_mean(moment(*found), (weights * moment(d, c)).sum() / weights.sum())
    side = np.cross(axis, [0.0, 1.0, 0.0])
    assert_mean((bonds @ side) ** 2 - (bonds @ np.cross(axis, side)) ** 2, 0.0)


@pytest.mark.slow
def test_alignment_of_a_diatomic_agrees_with_quadrature():
    model = jm.Model([1837.0, 3671.0], [0.0, 0.0], aligned)
    strengths = np.array([0.0, 1.0, 2.0])
    geometry = np.array([[1.0, 2.0, 3.0], [2.4, 2.0, 3.0]])
    starts = jm.ensemble(
        model, geometry, temperature=300.0, key=KEY, samples=512, fields=np.outer(strengths, AXIS)
    )
    assert starts.positions.shape == starts.momenta.shape == (3, 512, 2, 3)
    for strength, positions in zip(strengths, np.asarray(starts.positions), strict=True):
        energy = jax.jit(lambda d, c, strength=strength: aligned_energy(d, c, strength))
        assert_aligned_as_by_quadrature(positions, AXIS, energy, np.linspace(1.0, 2.2, 200))
        np.testing.assert_allclose(model.masses @ (positions - geometry) / 5508.0, 0.0, atol=1e-9)


@pytest.mark.slow
def test_alignment_of_h2_at_1_b0_agrees_with_quadrature():
    lengths = np.linspace(0.8, 2.0, 13)
    surface = jm.tabulate(
        jm.HartreeFock(["H", "H"], "6-31G"), field=1.0, bond_lengths=lengths, angles=5
    )

    @jax.jit
    @jnp.vectorize
    def energy(d, c):
        return surface.evaluate(
            jnp.array([[0.0, 0.0, 0.0], [d * jnp.sqrt(1.0 - c * c), 0.0, d * c]]), 1.0
        ).energy

    starts = jm.ensemble(surface, temperature=300.0, key=KEY, samples=4 * SAMPLES, field=1.0)
    assert_aligned_as_by_quadrature(
        starts.positions, np.array([0.0, 0.0, 1.0]), energy, np.linspace(0.85, 1.9, 200)
    )


@pytest.mark.slow
def test_an_in_plane_model_stays_in_its_plane():
    starts = jm.ensemble(HEH, temperature=300.0, key=KEY, samples=16, field=1.0)
    assert (
        not np.asarray(starts.positions)[..., 2].any()
        and not np.asarray(starts.momenta)[..., 2].any()
    )
    bonds = np.diff(starts.positions, axis=1)[:, 0]
    assert len({(x > 0, y > 0) for x, y, _ in bonds}) == 4
    with pytest.raises(ValueError, match=r"at 1 B0.*tilted"):
        jm.ensemble(HEH, temperature=300.0, key=KEY, samples=16, field=[1.0, 0.0, 0.0])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"temperature": 0.0}, "above 0 K"),
        ({"field": None}, "either field"),
        ({"fields": [1.0]}, "either field"),
        ({"field": None, "fields": [1.0, np.nan]}, "finite"),
        ({"key": 3}, "JAX key"),
        ({"samples": 0}, "samples"),
        ({"max_steps": 10}, "at least 768"),
    ],
)
def test_bad_input_is_refused(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jm.ensemble(
            HEH, **({"temperature": 300.0, "key": KEY, "samples": 16, "field": 1.0} | changes)
        )


def test_a_derivative_is_refused():
    def spread(temperature):
        return jm.ensemble(
            HEH, temperature=temperature, key=KEY, samples=16, field=1.0
        ).positions.var()

    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.grad(spread)(300.0)


@pytest.mark.slow
def test_under_jit_and_vmap_the_starts_and_the_warning_are_the_same():
    def positions(key):
        settings = {"temperature": 300.0, "samples": 4, "field": 0.0, "max_steps": 800}
        return jm.ensemble(well([1.0, 1e-5, 1.0]), [[0, 0, 0]], key=key, **settings).positions

    keys = jax.random.split(KEY)
    with pytest.warns(UserWarning, match="not equilibrated"):
        mapped = jax.block_until_ready(jax.jit(jax.vmap(positions))(keys))
        jax.effects_barrier()
    with pytest.warns(UserWarning, match="not equilibrated"):
        np.testing.assert_allclose(mapped[1], positions(keys[1]), rtol=1e-6)


def test_a_rotor_reaches_all_of_its_wells(unoptimized):
    """Its barriers of 8 kT would hold a chain for millions of steps.

    The wells differ, so their shares are a test.
    """
    kt = 300.0 * jm.units.kelvin
    start = np.array([[1.8, 0, -0.4], [0, 0, 0], [0, 0, 2.7], [1.8, 0, 3.1]])

    def cosine(x):
        axis = (x[..., 2, :] - x[..., 1, :]) / jnp.linalg.norm(
            x[..., 2, :] - x[..., 1, :], axis=-1, keepdims=True
        )
        one, other = (jnp.cross(axis, x[..., i, :] - x[..., j, :]) for i, j in ((0, 1), (3, 2)))
        return (
            (one * other).sum(axis=-1)
            / jnp.linalg.norm(one, axis=-1)
            / jnp.linalg.norm(other, axis=-1)
        )

    def energy(x, field):
        i = np.array([0, 1, 2, 0, 1])
        j = np.array([1, 2, 3, 2, 3])
        c = cosine(x)
        springs = (
            jnp.linalg.norm(x[i] - x[j], axis=1) - np.linalg.norm(start[i] - start[j], axis=1)
        ) ** 2
        return 0.2 * springs.sum() + kt * (8.0 * (1.0 - c**2) + 0.5 * c)

    with warnings.catch_warnings(action="error"):
        model = jm.Model([2000.0, 8000.0, 8000.0, 2000.0], np.zeros(4), energy)
        starts = jm.ensemble(
            model, start, temperature=300.0, key=jax.random.key(0), samples=256, field=0.0
        )
    c = np.cos(np.linspace(0.0, np.pi, 400))
    share = np.average(c < 0.0, weights=np.exp(-8.0 * (1.0 - c**2) - 0.5 * c))
    assert abs((cosine(starts.positions) < 0.0).mean() - share) < 3.0 * np.sqrt(
        share * (1 - share) / 256
    )
