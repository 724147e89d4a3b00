"""What a run asks of a model: users' objects, dipoles, and models that remember."""

import dataclasses
import functools
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.models.adapter import as_model
from tests.support import (
    BRIEF,
    OBLIQUE,
    TRAP,
    TRAP_START,
    WAVY,
    WAVY_START,
    approx,
    assert_identical,
    trap_energy,
)

FREE_OF_FIELD = {"field": 0.0, "dt": 0.1, "steps": 2, "propagator": jm.FieldFree()}


@dataclasses.dataclass
class Spring:
    k: float = 1.0
    masses: tuple = (2.0,)
    charges: tuple = (1.5,)

    def energy(self, positions, field):
        return 0.5 * self.k * (positions**2).sum()

    def evaluate(self, positions, field):
        return types.SimpleNamespace(
            energy=self.energy(positions, field), forces=-self.k * positions, curvature=None
        )


def test_a_dataclass_runs_with_its_present_values(unoptimized, compilations):
    spring = Spring()
    for k in (1.0, 3.0):
        spring.k = k
        x, p = np.array([TRAP_START.positions, TRAP_START.momenta])
        for _ in range(2):
            p = p - 0.05 * k * x
            x = x + 0.1 * p / 2.0
            p = p - 0.05 * k * x
        np.testing.assert_allclose(
            jm.simulate(spring, TRAP_START, **FREE_OF_FIELD).momenta[-1], p, atol=1e-15
        )
    compilations.clear()
    assert jm.simulate(spring, TRAP_START, **FREE_OF_FIELD).dipoles is None and not compilations


STIFFNESS = 1.0


def test_compiled_code_follows_every_change_to_what_a_model_reads(unoptimized, monkeypatch):
    class Slotted:
        __slots__ = ("k",)

    class Shared(Spring):
        k = property(lambda self: self.table["k"][0], lambda self, _: None)
        table = {"k": np.ones(1)}  # noqa: RUF012

    def of(energy):
        return jm.Model([1.0], [1.0], energy)

    spring = Spring()
    slotted = Slotted()
    inner = types.SimpleNamespace(k=1.0)
    factor = 1.0
    slotted.k = 1.0
    models = [
        spring,
        Shared(),
        types.SimpleNamespace(masses=[1.0], charges=[1.0], evaluate=spring.evaluate),
        of(spring.energy),
        of(lambda x, field: slotted.k * trap_energy(x, field)),
        of(lambda x, field: factor * trap_energy(x, field)),
        of(lambda x, field: STIFFNESS * trap_energy(x, field)),
        of(functools.partial(Spring.energy, inner)),
    ]
    energy = eqx.filter_jit(lambda model: model.evaluate(np.ones((1, 3)), 0.0).energy)
    assert [energy(as_model(model)) for model in models] == [1.5] * len(models)
    spring.k = slotted.k = inner.k = Shared.table["k"][0] = factor = 2.0
    monkeypatch.setitem(globals(), "STIFFNESS", 2.0)
    assert [energy(as_model(model)) for model in models] == [3.0] * len(models)
    # no model reads this one, though some read an attribute of its name
    monkeypatch.setitem(globals(), "k", 5.0)
    known = [jax.tree.structure(as_model(model)) for model in models]
    monkeypatch.setitem(globals(), "k", 6.0)
    assert known == [jax.tree.structure(as_model(model)) for model in models]
    assert energy(pickle.loads(pickle.dumps(TRAP))) == 1.5


def test_an_object_brings_its_optional_members(unoptimized):
    class Flat(Spring):
        geometry, symbols, in_plane = [[1.0, 0.0, 0.0]], ["He"], True

        def check_start(self, positions, momenta, field):
            return jnp.where(positions[0, 2] == 0.0, 0, jm.Status.OUT_OF_PLANE)

        def dipole_at(self, positions, field, evaluation):
            return evaluation.forces[0]

    start = jm.thermal_state(Flat(), temperature=300.0, key=jax.random.key(0))
    flat = Flat()
    run = jm.simulate(flat, start, **FREE_OF_FIELD)
    assert run.symbols == ("He",) and start.momenta[0, 2] == 0.0 != start.momenta[0, 1]
    assert_identical(run.dipoles, -run.positions[:, 0])
    with pytest.warns(UserWarning, match="`cell` is ignored"):
        assert (
            as_model(
                types.SimpleNamespace(masses=[1], charges=[1], evaluate=flat.evaluate, cell=9.0)
            ).cell
            is None
        )
    with pytest.raises(ValueError, match="out of the plane"):
        jm.simulate(flat, TRAP_START, **FREE_OF_FIELD)


def test_point_charges_are_the_default_dipole_and_end_with_a_failure():
    run = jm.simulate(TRAP, TRAP_START, field=0.0, dt=3.0, steps=20, throw=False)
    assert run.status == jm.Status.DIVERGED and np.isfinite(run.dipoles[1]).all()
    assert_identical(run.dipoles, 1.5 * run.positions[:, 0])
    assert WAVY.evaluate(WAVY_START.positions, 1.0).dipole is None


def test_a_dipole_is_computed_at_saved_frames_only_and_has_derivatives(unoptimized):
    calls = []

    def dipole(positions, field):
        jax.debug.callback(lambda _: calls.append(1), positions)
        return jnp.tanh(positions[0]) * field[2]

    model = jm.Model([2.0], [1.5], trap_energy, dipole=dipole)
    settings = {"dt": 0.01, "steps": 700, "save_every": 10, "propagator": jm.FieldFree()}
    run, slope = jax.jvp(
        lambda field: jm.simulate(model, TRAP_START, field=field, **settings), (2.0,), (1.0,)
    )
    jax.effects_barrier()
    assert 71 <= len(calls) < 80
    np.testing.assert_allclose(
        [run.dipoles / 2, slope.dipoles], [np.tanh(run.positions[:, 0])] * 2, atol=1e-15
    )


def test_point_charges_conserve_their_angular_momentum_about_the_field():
    run = jm.simulate(TRAP, TRAP_START, field=OBLIQUE, **BRIEF | {"dt": 0.01})
    conserved = jax.vmap(TRAP.angular_momentum, (0, 0, None))(run.positions, run.momenta, run.field)
    assert np.ptp(conserved) < 1e-3 * np.ptp(np.cross(run.positions, run.momenta)[:, 0] @ OBLIQUE)


class Remembering(jm.AbstractModel):
    """Like an SCF: a cold start is costly, and the last bits depend on the memory."""

    masses: jax.Array
    charges: jax.Array
    slots: int = eqx.field(static=True, default=1)

    differentiable_forces = False
    starts = []  # noqa: RUF012

    def _from(self, positions, memory, kind):
        jax.debug.callback(lambda _: self.starts.append(kind), positions)
        forces = -positions + 1e-13 * jnp.sin(memory[0])
        curvature = 0.3 * jnp.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
        return jm.Evaluation(
            trap_energy(positions, None), forces, curvature, memory=memory + 1.0, dipole=forces[0]
        )

    def evaluate(self, positions, field):
        return self._from(positions, jnp.zeros(self.slots), "cold")

    def evaluate_from(self, positions, field, previous):
        return self._from(positions, previous.memory, "warm")

    def adopt(self, stored):
        (memory,) = jax.tree.leaves(stored.memory)
        return jm.Evaluation(
            stored.energy,
            stored.forces,
            stored.curvature,
            memory=jnp.resize(memory, self.slots),
            dipole=stored.dipole,
        )


def test_continuing_and_resuming_never_start_cold(tmp_path, unoptimized):
    model = Remembering(TRAP.masses, TRAP.charges)
    settings = {"field": 0.5, "dt": 0.1}
    whole = jm.simulate(model, TRAP_START, steps=6, **settings)
    first = jm.simulate_to_file(tmp_path / "run.h5md", model, TRAP_START, steps=6, **settings)
    jax.effects_barrier()
    model.starts.clear()
    rest = jm.simulate(model, whole.final, steps=6, **settings)
    wider = Remembering(TRAP.masses, TRAP.charges, slots=3)  # as in a later release
    last = jm.simulate_to_file(first.path, wider, TRAP_START, steps=12, resume=True, **settings)
    jax.effects_barrier()
    assert model.starts == ["warm"] * 14
    assert (
        rest.final.evaluation.memory.tolist() == [13.0]
        and last.final.evaluation.memory.tolist() == [13.0] * 3
    )
    loaded = jm.load(first.path)
    assert_identical(
        (loaded.final.momenta, rest.dipoles[0]), (rest.final.momenta, whole.dipoles[-1])
    )
    assert loaded.dipoles[6:].ravel() == approx(-rest.positions.ravel(), abs=1e-12)


def test_a_file_is_not_resumed_with_a_model_that_only_shares_its_name(tmp_path, unoptimized):
    path = jm.simulate_to_file(tmp_path / "run.h5md", TRAP, TRAP_START, **FREE_OF_FIELD).path
    others = {
        "energy": jm.Model([2.0], [1.5], Spring(1.001).energy),
        "dipole": jm.Model([2.0], [1.5], trap_energy, dipole=lambda x, _: x[0]),
    }
    for cause, model in others.items():
        with pytest.raises(
            ValueError, match=f"cannot be resumed: .* differs in the model's {cause}"
        ):
            jm.simulate_to_file(path, model, TRAP_START, resume=True, **FREE_OF_FIELD)
