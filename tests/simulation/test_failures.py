import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.support import DT, HEH, SHORT, START, TRAP, TRAP_START, finish, python, trap_energy

X = np.asarray(START.positions)
P = np.asarray(START.momenta)
UP = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 0.1]])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start": TRAP_START}, "model has 2 atoms"),
        ({"start": (X, P)}, "must be a State"),
        ({"start": jm.State(X * np.nan, P)}, "positions must be finite"),
        ({"start": jm.State(X, P + np.inf)}, "momenta must be finite"),
        ({"start": jm.State(X + UP, P)}, "out of the plane"),
        ({"start": jm.State(X, P + UP)}, "out of the plane"),
        ({"start": jm.State(10 * X, P)}, "range of the model's table"),
        ({"field": [1e-6, 0.0, 1.0]}, "tilted"),
        ({"field": [1.0, 2.0]}, "3-vector"),
        ({"field": np.nan}, "field must be finite"),
        ({"field": 1j}, "real numbers"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"dt": 0}, "dt must not be zero"),
        ({"steps": 250}, "multiple of save_every"),
        ({"steps": 2.5}, "whole number"),
        ({"save_every": 0}, "save_every must be at least 1"),
        ({"propagator": jm.EXP}, "instance"),
        ({"model": "HeH+"}, "not a model"),
        ({"model": eqx.tree_at(lambda m: m.masses, HEH, -HEH.masses)}, "masses must be positive"),
        ({"steps": 10**13, "save_every": 1}, r"1,360,000\.0 GB.*Raise save_every"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jm.simulate(**({"model": HEH, "start": START, "field": 1.0} | SHORT | change))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jm.State(X, P[:1]), "shape of positions"),
        (lambda: jm.State(X[:, :2], P[:, :2]), r"shape \(N, 3\)"),
        (lambda: jm.Model([0.0], [1.0], trap_energy), "masses must be positive"),
        (lambda: jm.Model([1.0], [1.0, 2.0], trap_energy), "charges must have the shape"),
        (
            lambda: jm.Model([1.0], [1.0], lambda x, _: x).evaluate(X[:1], 1.0),
            r"energy must have shape \(\)",
        ),
        (
            lambda: jm.Model([1.0], [1.0], trap_energy, lambda x, _: x).evaluate(X[:1], 1.0),
            "curvature must have shape",
        ),
        (
            lambda: jm.simulate(
                jm.Model([1.0], [1.0], trap_energy, lambda *_: jnp.eye(3)),
                TRAP_START,
                field=1,
                **SHORT,
            ),
            "antisymmetric",
        ),
        (lambda: jm.sweep(HEH, START, fields=1.0, **SHORT), r"shape \(n,\)"),
        (lambda: jm.sweep(HEH, START, fields=[], **SHORT), "at least 1"),
        (
            lambda: jm.sweep(HEH, START, fields=[1, 2], paired=True, **SHORT),
            "lead with an axis for the 2 fields",
        ),
        (
            lambda: jm.sweep(HEH, jm.State([X] * 3, [P] * 3), fields=[1, 2], paired=True, **SHORT),
            r"\(3, 2, 3\)",
        ),
        (
            lambda: jm.Model([1.0], [1.0], trap_energy, dipole=lambda x, _: x).evaluate(X[:1], 1.0),
            "dipole must have",
        ),
    ],
)
def test_bad_objects(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_divergence_raises_and_keeps_the_frames():
    with pytest.raises(jm.SimulationError, match="diverged") as failure:
        jm.simulate(HEH, START, field=1000.0, propagator=jm.ACM(), dt=DT, steps=2104)
    run = failure.value.run
    kept = np.isfinite(run.total_energy)
    assert 1 < kept.sum() < len(kept) and kept[: kept.sum()].all()
    assert np.isfinite(run.positions[kept]).all() and np.isnan(run.positions[~kept]).all()
    assert "diverged" in repr(run)


def test_growth_that_stays_finite_is_divergence():
    assert (
        jm.simulate(TRAP, TRAP_START, field=0.0, dt=3.0, steps=20, throw=False).status
        == jm.Status.DIVERGED
    )


def test_a_blow_up_is_caught_in_pieces_that_each_grow_little():
    # the limit is 2.828
    run = jm.simulate(TRAP, TRAP_START, field=0.0, dt=2.83, steps=20, throw=False)
    assert run.status == jm.Status.OK
    for _ in range(5):
        run = jm.simulate(TRAP, run.final, field=0.0, dt=2.83, steps=20, throw=False)
    assert run.status == jm.Status.DIVERGED


def test_derivatives_of_a_failed_run_name_the_cause(unoptimized):
    def last(dt, throw=True):
        run = jm.simulate(
            TRAP, TRAP_START, field=0.0, dt=dt, steps=20, throw=throw, propagator=jm.FieldFree()
        )
        return run.positions[-1, 0, 0]

    with pytest.raises(jm.SimulationError, match=r"after [\d.]+ fs: the run diverged") as failure:
        jax.grad(last)(3.0)
    assert np.isfinite(np.asarray(failure.value.run.positions[1])).all()
    with pytest.raises(Exception, match="the run diverged"):
        jax.block_until_ready(eqx.filter_jit(jax.grad(last))(jnp.asarray(3.0)))
    assert np.isnan(jax.grad(last)(3.0, throw=False))


def test_start_at_rest_is_not_divergence():
    for x in (0.0, 1.0):
        assert (
            jm.simulate(
                TRAP, jm.State([[x, 0, 0]], [[0, 0, 0]]), field=1.0, dt=1.0, steps=20
            ).status
            == jm.Status.OK
        )


def test_bond_that_leaves_the_table_between_frames():
    """It dips below 0.7 bohr and would be back inside at the next frame."""
    start = jm.State([[0, 0, 0], [0.75, 0, 0]], [[25.0, 0, 0], [-25.0, 0, 0]])
    run = jm.simulate(HEH, start, field=1.0, throw=False, **SHORT)
    assert run.status == jm.Status.OUT_OF_RANGE
    assert np.isnan(run.positions[1:]).all()


def test_sweep_marks_failures_and_spares_the_rest():
    fields = [[0, 0, 1], [0, 0, 1000], [1, 0, 1], [0, 0, np.nan]]
    runs = jm.sweep(HEH, START, fields=fields, propagator=jm.ACM(), **SHORT)
    assert runs.status.tolist() == [
        jm.Status.OK,
        jm.Status.DIVERGED,
        jm.Status.TILTED_FIELD,
        jm.Status.INVALID_INPUT,
    ]
    assert np.isnan(runs.energy_error[1:]).all()
    alone = jm.simulate(HEH, START, field=1.0, propagator=jm.ACM(), **SHORT)
    np.testing.assert_allclose(runs.momenta[0], alone.momenta, atol=1e-10)
    with pytest.raises(jm.SimulationError, match=r"run 1 at 1000 B0.*2 more"):
        jm.sweep(HEH, START, fields=fields, propagator=jm.ACM(), throw=True, **SHORT)


@pytest.mark.parametrize(("a", "mass"), [(0.6, 1.0), (0.5, -1.0), (np.nan, 1.0)])
def test_traced_input_is_checked_too(a, mass):
    with pytest.raises(Exception, match="an input is invalid"):
        traced(a, mass)


@eqx.filter_jit
def _traced(a, mass):
    model = jm.Model([mass], [1.0], trap_energy)
    propagator = jm.EXP(jm.Scheme([a, 0.5], [1.0]))
    return jm.simulate(
        model, TRAP_START, field=1.0, dt=0.1, steps=2, propagator=propagator
    ).energy_error


def traced(a, mass):
    return jax.block_until_ready(_traced(jnp.asarray(a), jnp.asarray(mass)))


def test_import_changes_nothing_and_64_bit_mode_is_required():
    code = """
import sys, jax, jaxmag as jm
assert not jax.config.jax_enable_x64
heavy = {"ase", "h5py", "matplotlib", "optax", "scipy.interpolate", "typer", "basis_set_exchange"}
assert not heavy & set(sys.modules)
propagator = jm.ACM(jm.schemes.RK4)
try:
    jm.heh_plus()
except RuntimeError as error:
    exec(str(error).split("first: ")[1])
masses = jm.heh_plus().masses
assert propagator.scheme.a.dtype == propagator.coupling.dtype == masses.dtype == "float64"
print("on")
"""
    assert finish(python(code)).strip() == "on"
