import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.linalg import expm
from scipy.spatial.transform import Rotation

import jaxmag as jm
from tests.support import (
    HEH,
    OBLIQUE,
    SHORT,
    START,
    TRAP,
    TRAP_START,
    WAVY,
    WAVY_START,
    approx,
    no_energy,
    slope,
    solve_with_scipy,
    trap_energy,
    w_matrix,
)

VV, OM, RK4, S10 = jm.schemes.VV, jm.schemes.OM, jm.schemes.RK4, jm.schemes.S10
FREE = jm.Model([2.0, 0.5, 1.0], [1.5, -1.0, 0.0], no_energy)


@eqx.filter_jit
def advance(propagator, model, start, field, dt, steps):
    """A user's own loop, on the pure functions."""
    state = propagator.init(model, start, field)
    return jax.lax.fori_loop(
        0, steps, lambda _, state: propagator.step(model, state, field, dt), state
    )


def end(propagator, model, start, field, dt, steps):
    state = advance(
        propagator, model, start, jnp.asarray(field), jnp.asarray(dt), jnp.asarray(steps)
    )
    return np.array([state.positions, state.momenta])


@pytest.fixture(scope="module")
def wavy_solution():
    return solve_with_scipy(WAVY, WAVY_START, OBLIQUE, 2.0)


@pytest.mark.parametrize(
    ("propagator", "order"),
    [
        pytest.param(jm.ExactKick(VV), 2, marks=pytest.mark.slow),
        pytest.param(jm.ExactKick(OM), 4, marks=pytest.mark.slow),
        (jm.ExactKick(RK4), 4),
        (jm.ExactKick(S10), 6),
        (jm.EXP(VV), 2),
        (jm.EXP(RK4), 2),
        pytest.param(jm.EXP(S10), 2, marks=pytest.mark.slow),
        (jm.TAJ(VV), 2),
        pytest.param(jm.TAJ(RK4), 2, marks=pytest.mark.slow),
        (jm.ACM(VV, 1.0), 2),
    ],
)
def test_order_when_w_depends_on_position(propagator, order, wavy_solution, unoptimized):
    counts = np.array([8, 16, 32] if order == 6 else [32, 64, 128])
    errors = [
        np.abs(end(propagator, WAVY, WAVY_START, OBLIQUE, 2.0 / n, n) - wavy_solution).max()
        for n in counts
    ]
    assert slope(1 / counts, errors) == approx(order, abs=0.3)


@pytest.mark.parametrize("kind", [jm.FieldFree, jm.EXP, jm.TAJ, jm.ExactKick])
def test_zero_field_gives_velocity_verlet(kind, strict, unoptimized):
    x, p = np.array([TRAP_START.positions, TRAP_START.momenta])
    for _ in range(20):
        p = p - 0.05 * x
        x = x + 0.1 * p / 2.0
        p = p - 0.05 * x
    np.testing.assert_allclose(
        end(kind(), TRAP, TRAP_START, np.zeros(3), 0.1, 20), [x, p], atol=1e-14
    )


@pytest.mark.parametrize("propagator", [jm.EXP(), jm.EXP(use_expm=True), jm.ExactKick(RK4)])
@given(seed=st.integers(0, 2**32 - 1), size=st.floats(-2, 2))
def test_exact_cyclotron_momentum_in_oblique_fields(propagator, seed, size):
    random = np.random.default_rng(seed)
    field = 10.0**size * random.normal(size=3)
    momenta = random.normal(size=(3, 3))
    # A positive charge turns clockwise about the field.
    expected = Rotation.from_rotvec(-np.outer(FREE.charges / FREE.masses, field) * 3.5).apply(
        momenta
    )
    np.testing.assert_allclose(
        end(propagator, FREE, jm.State(0 * momenta, momenta), field, 0.7, 5)[1],
        expected,
        atol=1e-11,
    )


@pytest.mark.parametrize("propagator", [jm.EXP(RK4), jm.TAJ(VV), jm.ExactKick(S10)])
def test_reversal_flips_momenta_and_field(propagator, unoptimized):
    x, p = end(propagator, WAVY, WAVY_START, OBLIQUE, 0.1, 30)
    back = end(propagator, WAVY, jm.State(x, -p), -OBLIQUE, 0.1, 30)
    np.testing.assert_allclose(back, [WAVY_START.positions, -WAVY_START.momenta], atol=1e-12)


@pytest.mark.parametrize("field", [0.0, 10.0, 1000.0, 1e5])
def test_default_exponential_equals_expm(field):
    fast, slow = (
        jm.simulate(HEH, START, field=field, propagator=jm.EXP(use_expm=flag), **SHORT)
        for flag in (False, True)
    )
    np.testing.assert_allclose(fast.momenta, slow.momenta, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_one_step_of_many_atoms_against_expm(unoptimized):
    random = np.random.default_rng(2)
    upper = random.normal(size=(15, 15))
    x = random.normal(size=(5, 3))
    p = random.normal(size=(5, 3))
    model = jm.Model(
        random.uniform(1, 9, 5), random.normal(size=5), trap_energy, lambda *_: upper - upper.T
    )
    half = expm(0.1 * w_matrix(model, upper - upper.T, OBLIQUE))
    middle = (half @ (-0.2 * x.ravel() + half @ p.ravel())).reshape(5, 3)
    moved = x + 0.4 * middle / model.masses[:, None]
    expected = moved, (half @ (-0.2 * moved.ravel() + half @ middle.ravel())).reshape(5, 3)
    np.testing.assert_allclose(
        end(jm.EXP(), model, jm.State(x, p), OBLIQUE, 0.4, 1), expected, atol=1e-13
    )


@pytest.mark.parametrize("degree", [0, 2])
def test_neumann_series_keeps_powers_up_to_degree(degree, unoptimized):
    x = 0.05 * w_matrix(FREE, None, OBLIQUE)
    kick = sum(np.linalg.matrix_power(x, n) for n in range(degree + 1)) @ (np.eye(9) + x)
    momenta = np.arange(9.0).reshape(3, 3)
    found = end(jm.TAJ(degree=degree), FREE, jm.State(0 * momenta, momenta), OBLIQUE, 0.2, 1)[1]
    np.testing.assert_allclose(found.ravel(), kick @ kick @ momenta.ravel(), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("propagator", "per_step"),
    [
        (jm.FieldFree(), 1),
        (jm.EXP(OM), 4),
        (jm.TAJ(RK4), 6),
        (jm.ExactKick(S10), 10),
        (jm.ACM(OM), 12),
    ],
)
def test_model_evaluations_per_step(propagator, per_step, unoptimized):
    calls = []

    class Counting:  # any object with these three members is a model
        masses, charges = (2.0,), (1.5,)

        def evaluate(self, positions, field):
            jax.debug.callback(lambda _: calls.append(1), positions)
            return TRAP.evaluate(positions, field)

    jm.simulate(
        Counting(), TRAP_START, field=1.0, dt=0.1, steps=6, save_every=2, propagator=propagator
    )
    jax.effects_barrier()
    assert len(calls) == 1 + 6 * per_step
    assert propagator.evaluations == per_step


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jm.Scheme([0.5, 0.4], [1.0]), "a must sum to 1"),
        (lambda: jm.Scheme([0.5, 0.5], [1.1]), "b must sum to 1"),
        (lambda: jm.Scheme([0.5, 0.5], [0.5, 0.5]), r"K \+ 1"),
        (lambda: jm.Scheme([0.5, np.nan], [1.0]), "NaN"),
        (lambda: jm.EXP("VV"), "must be a Scheme"),
        (lambda: jm.EXP(degree=-1), "degree"),
        (lambda: jm.TAJ(degree=1.5), "degree"),
        (lambda: jm.EXP(degree=2, use_expm=True), "only one"),
        (lambda: jm.ACM(coupling=np.nan), "NaN"),
    ],
)
def test_bad_propagators(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
