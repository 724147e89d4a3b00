"""HartreeFock under JAX's transformations, and in dynamics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmag as jm
from tests.london.peers import slopes_by_differences
from tests.support import assert_identical

BOND = np.array([[-0.336, -0.252, -0.56], [0.336, 0.252, 0.56]])
FIELD = np.array([0.2, -0.3, 0.4])


def test_the_gradient_in_the_positions_is_minus_the_forces_in_both_modes():
    model = jm.HartreeFock(["H", "H"], "cc-pVDZ")
    result = model.evaluate(BOND, FIELD)
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(
            derivative(lambda x: model.evaluate(x, FIELD).energy)(BOND), -result.forces, atol=1e-13
        )
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.jacfwd(lambda x: model.evaluate(x, FIELD).forces)(BOND)


def test_the_gradient_in_the_nuclear_charges_matches_finite_differences():
    model = jm.HartreeFock(["H", "H"], "cc-pVDZ")

    def energy(charges):
        return (
            eqx.tree_at(lambda m: m.charges, model, jnp.asarray(charges))
            .evaluate(BOND, FIELD)
            .energy
        )

    charges = np.array([1.0, 1.2])
    np.testing.assert_allclose(
        jax.grad(energy)(charges), slopes_by_differences(energy, charges, 1e-3), atol=1e-9
    )


@pytest.mark.parametrize(
    ("symbols", "basis", "spin"),
    [("H H", "cc-pVDZ", -1), ("O H", "6-31G*", -0.5)],
)
def test_the_gradient_in_the_field_matches_finite_differences(symbols, basis, spin):
    model = jm.HartreeFock(symbols, basis, spin_projection=spin)

    def energy(field):
        return model.evaluate(1.3 * BOND + 3.0, field).energy

    np.testing.assert_allclose(
        jax.grad(energy)(FIELD), slopes_by_differences(energy, FIELD, 1e-3), atol=1e-9
    )
    assert jax.grad(energy)(0.3) == pytest.approx(
        slopes_by_differences(energy, np.array(0.3), 1e-3), abs=1e-9
    )
    np.testing.assert_allclose(
        jax.grad(energy)(np.array([0.0, 0.0, 0.3]))[2], jax.grad(energy)(0.3)
    )


def test_another_molecule_compiles_nothing(caplog):
    jm.HartreeFock(["H", "H"], "cc-pVDZ").evaluate(BOND, 0.1)
    other = jm.HartreeFock(["Li", "T"], "sto-3g", max_iterations=50)
    with jax.log_compiles():
        other.evaluate_from(BOND.tolist(), 1, other.evaluate(1.1 * BOND, FIELD))
    assert "Compiling" not in caplog.text


def test_compiled_code_that_reads_the_energy_alone_does_no_more(monkeypatch):
    model = jm.HartreeFock("H H", "STO-3G")
    asked = []
    solve = type(model._method).solve
    monkeypatch.setattr(
        type(model._method), "solve", lambda self, q: asked.append(q.work.name) or solve(self, q)
    )
    energy = jax.jit(jax.vmap(lambda x: model.evaluate(x, FIELD).energy))(
        BOND[None]
    ).block_until_ready()
    both = jax.jit(jax.value_and_grad(lambda x: model.energy(x, FIELD)))(BOND)
    np.testing.assert_allclose(both[1], -model.evaluate(BOND, FIELD).forces, atol=1e-13)
    np.testing.assert_allclose([*energy, both[0]], model.energy(BOND, FIELD), rtol=0, atol=1e-13)
    assert sorted(asked) == ["ENERGY", "ENERGY", "RESPONSE", "RESPONSE"]


@pytest.mark.slow
def test_a_run_continues_to_the_bit_without_a_cold_start(monkeypatch):
    model = jm.HartreeFock("H H", "6-31G")
    start = jm.State(BOND, [[3.0, -1.0, 2.0], [1.0, 2.0, -1.0]])
    settings = {"field": FIELD, "dt": 4.0}
    whole, half = (jm.simulate(model, start, steps=steps, **settings) for steps in (8, 4))
    solve = type(model._method).solve
    cold = []
    monkeypatch.setattr(
        type(model._method),
        "solve",
        lambda self, q: cold.append(q.memory is None) or solve(self, q),
    )
    rest = jm.simulate(model, half.final, steps=4, **settings)
    assert_identical((rest.momenta, rest.dipoles), (whole.momenta[4:], whole.dipoles[4:]))
    assert cold == [False] * 5
    np.testing.assert_allclose(
        rest.dipoles[-1], model.evaluate(rest.positions[-1], FIELD).dipole, atol=1e-9
    )


def test_failures_under_tracing_are_nan_with_a_status_and_spare_the_rest_of_the_batch():
    model = jm.HartreeFock(["H", "H"], "cc-pVDZ")
    start = model.evaluate(BOND, 0.1)
    lost = eqx.tree_at(lambda e: e.memory, start, 0.0 * start.memory)
    failed = eqx.tree_at(lambda e: e.status, start, jnp.int32(jm.Status.RESPONSE_NOT_CONVERGED))
    previous = jax.tree.map(lambda *leaves: jnp.stack(leaves), start, start, start, lost, failed)
    positions = np.stack([1.1 * BOND, np.nan * BOND, 0.0 * BOND, BOND, BOND])

    def guarded(x, previous):
        return lax.cond(
            x[0, 0] > 9.0, lambda: previous, lambda: model.evaluate_from(x, 0.1, previous)
        )

    results = jax.jit(jax.vmap(guarded))(positions, previous)
    names = ["OK", "INVALID_INPUT", "ATOMS_OVERLAP", "STATE_LOST", "RESPONSE_NOT_CONVERGED"]
    assert [jm.Status(int(status)).name for status in results.status] == names
    assert all(
        np.isnan(array[1:]).all() for array in (results.energy, results.forces, results.curvature)
    )
    np.testing.assert_allclose(
        results.curvature[0], model.evaluate(1.1 * BOND, 0.1).curvature, atol=1e-9
    )


@pytest.mark.parametrize(
    ("kind", "basis", "propagator", "order", "dt"),
    [
        (jm.HartreeFock, "STO-3G", jm.EXP(), 2, 4.0),
        pytest.param(jm.FCI, "6-31G", jm.EXP(), 2, 4.0, marks=pytest.mark.slow),
        pytest.param(jm.MP2, "6-31G", jm.EXP(), 2, 4.0, marks=pytest.mark.slow),
        pytest.param(
            jm.FCI, "cc-pVDZ", jm.ExactKick(jm.schemes.OM), 4, 16.0, marks=pytest.mark.slow
        ),
        pytest.param(
            jm.MP2, "cc-pVDZ", jm.ExactKick(jm.schemes.OM), 4, 16.0, marks=pytest.mark.slow
        ),
        pytest.param(jm.HartreeFock, "cc-pVDZ", jm.EXP(), 2, 4.0, marks=pytest.mark.slow),
        pytest.param(
            jm.HartreeFock, "cc-pVDZ", jm.ExactKick(jm.schemes.OM), 4, 16.0, marks=pytest.mark.slow
        ),
        pytest.param(
            jm.HartreeFock, "cc-pVDZ", jm.ExactKick(jm.schemes.S10), 6, 32.0, marks=pytest.mark.slow
        ),
    ],
)
def test_on_the_fly_the_energy_error_falls_at_the_order_of_the_method(
    kind, basis, propagator, order, dt
):
    model = kind(["H", "H"], basis)
    steps = round(400 / dt) + 2
    start = jm.State(BOND, [[3.0, -1.0, 2.0], [1.0, 2.0, -1.0]])
    coarse = jm.simulate(model, start, field=0.1, dt=dt, steps=steps, propagator=propagator)
    first = jm.simulate(model, start, field=0.1, dt=dt / 2, steps=steps, propagator=propagator)
    second = jm.simulate(
        model,
        jm.State(first.positions[-1], first.momenta[-1]),
        field=0.1,
        dt=dt / 2,
        steps=steps,
        propagator=propagator,
    )
    fine = np.r_[first.total_energy, second.total_energy[1:]][::2]
    assert np.log2(coarse.energy_error / fine.std()) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(("symbols", "basis"), [("H H", "cc-pVDZ"), ("O H H", "STO-3G")])
def test_the_equations_of_motion_conserve_the_pseudomomentum_and_the_angular_momentum(
    symbols, basis
):
    model = (jm.FCI if symbols == "H H" else jm.HartreeFock)(symbols, basis)
    random = np.random.default_rng(0)
    positions = (
        np.array([[0.0, 0.0, 0.0], [1.43, 1.11, 0.0], [-1.38, 1.17, 0.0]])[: len(model.symbols)]
        + 2.0
    )
    velocities = random.normal(size=positions.shape)
    result = model.evaluate(positions, FIELD)
    push = result.forces + (result.curvature @ velocities.ravel()).reshape(-1, 3)
    push -= model.charges[:, None] * np.cross(FIELD, velocities)
    for invariant in (model.pseudomomentum, model.angular_momentum):
        ahead, behind = (
            invariant(positions + t * velocities, t * push, FIELD) for t in (1e-4, -1e-4)
        )
        np.testing.assert_allclose((ahead - behind) / 2e-4, 0.0, atol=1e-6)


@pytest.mark.slow
def test_a_neutral_atom_flies_straight_in_every_field_of_a_sweep():
    model = jm.HartreeFock(["He"], "cc-pVDZ")
    momenta = np.array([[30.0, -20.0, 10.0]])
    runs = jm.sweep(
        model, jm.State([[0.0, 0.0, 0.0]], momenta), fields=[0.0, 0.1, 1.0], dt=100.0, steps=100
    )
    straight = runs.times[..., None, None] * momenta / model.masses[0]
    np.testing.assert_allclose(
        runs.positions, np.broadcast_to(straight, runs.positions.shape), rtol=0, atol=1e-9
    )
