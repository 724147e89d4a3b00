import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.compilation import few_optimizations
from tests.support import DT, HEH, OBLIQUE, SHORT, START, WAVY, WAVY_START, approx, assert_identical

FIELDS = np.array([0.0, 10.0, 2000.0])


def test_frames(strict):
    run = jm.simulate(HEH, START, field=10, **SHORT)
    np.testing.assert_allclose(run.times, 24 * DT * np.arange(11))
    assert_identical((run.positions[0], run.momenta[-1]), (START.positions, run.final.momenta))
    kinetic = (run.momenta[3] ** 2 / HEH.masses[:, None]).sum() / 2
    assert run.total_energy[3] == approx(
        HEH.evaluate(run.positions[3], 10).energy + kinetic, abs=1e-14
    )
    assert run.energy_error == approx(np.std(run.total_energy), rel=1e-6)
    assert "2 atoms, 11 frames over 24 fs" in repr(run)
    assert_identical(pickle.loads(pickle.dumps(run)), run)


def test_other_values_do_not_compile(compilations):
    jm.simulate(HEH, START, field=10.0, **SHORT)
    jm.sweep(HEH, START, fields=FIELDS, **SHORT)
    model = jm.heh_plus()
    start = jm.State(START.positions.tolist(), [[1, 0, 0], [0, 1, 0]])
    compilations.clear()
    jm.simulate(
        model,
        start,
        field=[0, 0, 3],
        dt=2,
        steps=240,
        save_every=24,
        propagator=jm.EXP(jm.Scheme([0.4, 0.6], [1])),
    )
    jm.sweep(model, start, fields=[1, 2, 3], **SHORT)
    assert not compilations


@pytest.mark.parametrize(
    ("steps", "save_every"),
    [(0, 1), (263, 1), pytest.param(263, 263, marks=pytest.mark.slow), (2104, 1052)],
)
def test_any_length_and_spacing(steps, save_every, unoptimized):
    """263 is prime, so it leaves a remainder after the checkpointed blocks."""
    every = jm.simulate(HEH, START, field=10.0, dt=DT, steps=2104)
    run = jm.simulate(HEH, START, field=10.0, dt=DT, steps=steps, save_every=save_every)
    np.testing.assert_allclose(
        run.momenta, every.momenta[: steps + 1 : save_every], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("propagator", [jm.EXP(), jm.ACM()])
def test_final_continues_to_the_bit(propagator):
    whole = jm.simulate(HEH, START, field=10.0, propagator=propagator, **(SHORT | {"steps": 480}))
    half = jm.simulate(HEH, START, field=10.0, propagator=propagator, **SHORT)
    rest = jm.simulate(HEH, half.final, field=10.0, propagator=propagator, **SHORT)
    assert_identical((rest.positions, rest.momenta), (whole.positions[10:], whole.momenta[10:]))
    np.testing.assert_allclose(rest.times, whole.times[10:])


def test_a_program_that_another_test_compiled_unoptimized_is_not_reused(compilations):
    function = jax.jit(lambda x: x * x + 0.1)
    with few_optimizations():
        function(FIELDS)
    compilations.clear()
    function(FIELDS)
    assert len(compilations) == 1


def test_final_does_not_bring_stale_forces():
    final = jm.simulate(HEH, START, field=10.0, **SHORT).final
    moved = eqx.tree_at(lambda state: state.positions, final, 1.01 * final.positions)
    for start, field in ((final, 100.0), (moved, 10.0)):
        plain = jm.State(start.positions, start.momenta)
        np.testing.assert_allclose(
            *(jm.simulate(HEH, s, field=field, **SHORT).momenta for s in (start, plain)), atol=1e-11
        )


@pytest.mark.slow
def test_sweep_equals_separate_runs_and_continues_them(strict):
    starts = jm.thermal_state(
        HEH, np.tile(HEH.geometry, (2, 1, 1)), temperature=300, key=jax.random.key(1)
    )
    runs = jm.sweep(HEH, starts, fields=FIELDS, **SHORT)
    later = jm.sweep(HEH, runs.final, fields=FIELDS, **SHORT)
    assert later.positions.shape == (3, 2, 11, 2, 3)
    for i, j in np.ndindex(3, 2):
        alone = jm.simulate(
            HEH, jm.State(starts.positions[j], starts.momenta[j]), field=FIELDS[i], **SHORT
        )
        np.testing.assert_allclose(runs[i, j].momenta, alone.momenta, rtol=0, atol=1e-10)
        onward = jm.simulate(HEH, runs[i][j].final, field=FIELDS[i], **SHORT)
        np.testing.assert_allclose(later.momenta[i, j], onward.momenta, rtol=0, atol=1e-10)
    plain = jm.State(runs.final.positions, runs.final.momenta)
    paired = jm.sweep(HEH, plain, fields=FIELDS, paired=True, **SHORT)
    np.testing.assert_allclose(paired.momenta, later.momenta, rtol=0, atol=1e-10)
    for part, shape in (
        (runs[:, 0], (3,)),
        (runs[1], (3, 2)),
        (runs[..., 0], (3,)),
        (runs[..., 1, :], (3, 2)),
    ):
        lengths = jax.eval_shape(
            lambda final: jm.sweep(HEH, final, fields=FIELDS, dt=DT, steps=0).status, part.final
        )
        assert lengths.shape == shape  # a part is paired only while it keeps the axis of the fields
    with pytest.raises(ValueError, match="sweep of 3 fields"):
        jm.sweep(HEH, runs.final, fields=[1.0], **SHORT)
    with pytest.raises(IndexError):
        runs[3]


@pytest.mark.parametrize("batch_size", [pytest.param(None, marks=pytest.mark.slow), 20_000])
def test_sweep_of_20000_fields(batch_size):
    fields = np.geomspace(0.01, 30.0, 20_000)[:, None] * OBLIQUE
    settings = {"dt": 0.05, "steps": 4, "save_every": 2}
    runs = jm.sweep(
        WAVY,
        WAVY_START,
        fields=fields / (1 if batch_size is None else 30),
        batch_size=batch_size,
        **settings,
    )
    for index in [*range(0, 20_000, 1111), 19_999]:
        alone = jm.simulate(WAVY, WAVY_START, field=runs.field[index], **settings)
        np.testing.assert_allclose(runs.momenta[index], alone.momenta, rtol=0, atol=1e-13)
        np.testing.assert_allclose(runs.total_energy[index], alone.total_energy, rtol=0, atol=1e-13)


@pytest.mark.slow
def test_under_jit_and_vmap_with_progress(capfd, unoptimized):
    mapped = jax.jit(
        jax.vmap(lambda field: jm.simulate(HEH, START, field=field, progress=True, **SHORT))
    )
    runs = mapped(jnp.asarray(FIELDS))
    np.testing.assert_allclose(
        runs.momenta, jm.sweep(HEH, START, fields=FIELDS, **SHORT).momenta, atol=1e-10
    )
    jax.effects_barrier()
    assert "100%" in capfd.readouterr().err


def test_memory_follows_the_frames_not_the_steps():
    def scratch(steps):
        run = jax.jit(
            lambda field: jm.simulate(
                HEH, START, field=field, dt=DT, steps=steps, save_every=steps // 2, throw=False
            )
        )
        return run.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert scratch(2**27) < 100_000


@pytest.mark.parametrize("gradient", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_many_atoms_give_the_same_frames_at_any_spacing_and_can_diverge(gradient, unoptimized):
    """Such a model skips its energy between frames.

    It starts at rest, and the frames fall on its turning points.
    """
    half = jnp.asarray(0.5)
    model = jm.Model(np.ones(300), np.linspace(-1, 1, 300), lambda x, _: half * (x**2).sum())
    start = jm.State(np.random.default_rng(0).normal(size=(300, 3)), np.zeros((300, 3)))
    for field in (0.0, 0.7):
        every, few = (
            jm.simulate(model, start, field=field, dt=np.pi / 20, steps=40, save_every=n)
            for n in (1, 20)
        )
        np.testing.assert_allclose(few.momenta, every.momenta[::20], rtol=0, atol=1e-12)
        np.testing.assert_allclose(few.total_energy, every.total_energy[::20], rtol=1e-13)

    def end(dt):
        return jm.simulate(
            model, start, field=0.7, dt=dt, steps=40, save_every=20
        ).potential_energy[-1]

    if gradient:
        assert jax.grad(end)(0.1) == approx((end(0.1 + 1e-6) - end(0.1 - 1e-6)) / 2e-6, rel=1e-6)
    unstable = jm.simulate(model, start, field=0.0, dt=2.1, steps=40, save_every=20, throw=False)
    assert unstable.status == jm.Status.DIVERGED
