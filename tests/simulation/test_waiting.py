"""What compiles, and how soon Ctrl-C is heard. Both are counted, and never timed."""

import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag import pacing
from jaxmag.compiler import xla
from jaxmag.compiler.callback import on_host
from tests.support import DT, HEH, SHORT, START, TRAP, TRAP_START, assert_identical

pytestmark = pytest.mark.usefixtures("unoptimized")


def test_another_length_spacing_or_scheme_compiles_nothing(compilations):
    for run in (
        lambda **more: jm.simulate(HEH, START, field=1.0, **more),
        lambda **more: jm.sweep(HEH, START, fields=[1, 2], **more),
    ):
        run(dt=DT, steps=10, propagator=jm.ExactKick(jm.schemes.RK4))
        compilations.clear()
        for scheme, steps, save_every in ((jm.schemes.OM, 3000, 1), (jm.schemes.M14, 77, 11)):
            kick = jm.ExactKick(scheme)
            run(dt=DT, steps=steps, save_every=save_every, propagator=kick).energy_error  # noqa: B018
        assert not compilations


def test_work_on_the_host_compiles_nothing(compilations, tmp_path):
    run = jm.simulate(HEH, START, field=1.0, **SHORT)
    model = jm.HartreeFock("H H", "3-21G")
    compilations.clear()
    relaxed = jm.optimize_geometry(model, HEH.geometry, field=0.1)
    jm.infrared_lines(model, relaxed, field=0.1), jm.properties(model, relaxed, field=0.1)
    (
        jm.load_surface("water"),
        jm.read_geometry("NH3"),
        jm.save(tmp_path / "run.h5md", run),
        jm.load(tmp_path / "run.h5md"),
    )
    assert not compilations


def test_the_kick_and_the_model_stand_in_the_loop_once():
    calls = []

    class Counted(jm.ExactKick):
        def kick(self, *arguments):
            calls.append("kick")
            return super().kick(*arguments)

    model = jm.Model(TRAP.masses, TRAP.charges, lambda x, _: calls.append("energy") or (x**2).sum())
    settings = {
        "dt": 0.1,
        "steps": 2 * 263,
        "save_every": 2,
        "propagator": Counted(jm.schemes.S10),
        "throw": False,
    }
    jax.make_jaxpr(lambda field: jm.simulate(model, TRAP_START, field=field, **settings))(1.0)
    assert calls.count("kick") == 1 and calls.count("energy") <= 3  # the others begin the run


@pytest.mark.parametrize("seconds", [0.0, 1e-4])
def test_where_the_chunks_are_cut_changes_no_bit(monkeypatch, seconds):
    whole = jm.simulate(HEH, START, field=10.0, **SHORT)
    monkeypatch.setattr(pacing, "CHUNK_SECONDS", seconds)
    assert_identical(jm.simulate(HEH, START, field=10.0, **SHORT), whole)


class Interrupting:
    """A model from outside JAX that presses Ctrl-C at its 50th evaluation."""

    masses, charges, differentiable_forces, batch_size = [1.0], [1.0], False, 1

    def __init__(self, calls):
        self.count = lambda: next(calls)

    def spring(self, positions):
        if self.count() == 50:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.05)
        return np.append(0.5 * positions @ positions, -positions)

    def evaluate(self, positions, field):
        found = on_host(self.spring, jnp.ravel(positions), 4)
        return jm.Evaluation(found[0], found[None, 1:])


@pytest.mark.parametrize(
    "call",
    [
        lambda model, _: jm.simulate(
            model, TRAP_START, field=1.0, dt=0.1, steps=3000, save_every=3000
        ),
        lambda model, _: jm.sweep(
            model, TRAP_START, fields=[1, 2], dt=0.1, steps=300, propagator=jm.EXP(jm.schemes.M14)
        ),
        lambda model, path: jm.simulate_to_file(
            path / "run.h5md", model, TRAP_START, field=1.0, dt=0.1, steps=3000
        ),
        lambda model, _: jm.ensemble(
            model, [[0, 0, 0]], temperature=300.0, key=jax.random.key(0), samples=4, field=1.0
        ),
        lambda model, _: jm.recommend(model, TRAP_START, field=1.0, duration=100.0, tolerance=1e-6),
    ],
)
def test_ctrl_c_ends_a_call_within_an_evaluation(call, tmp_path, request):
    # a job in the background ignores the signal
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    calls = iter(range(1, 10**6))
    with pytest.raises(KeyboardInterrupt):
        call(Interrupting(calls), tmp_path)
    assert next(calls) <= 52


def test_a_run_that_goes_on_with_the_default_in_place_of_its_method_is_warned_of(tmp_path, recwarn):
    method = jm.ExactKick(jm.schemes.M14)
    run = jm.simulate(HEH, START, field=1.0, propagator=method, **SHORT)
    jm.save(tmp_path / "run.h5md", run)
    jm.simulate(HEH, run.final, field=1.0, propagator=method, **SHORT)
    jm.simulate(
        HEH,
        jm.simulate(HEH, run.final, field=1.0, propagator=jm.EXP(), **SHORT).final,
        field=1.0,
        **SHORT,
    )
    assert not recwarn
    for final in (run.final, jm.load(tmp_path / "run.h5md").final):
        with pytest.warns(UserWarning, match="the method has changed"):
            jm.simulate(HEH, final, field=1.0, **SHORT)


@pytest.mark.skipif(not xla.USES_KERNELS, reason="only JAX before 0.12 needs kernels")
@pytest.mark.parametrize(
    "propagator", [jm.ACM(), jm.TAJ(), jm.EXP(), jm.ExactKick(jm.schemes.RK4), jm.FilteredVerlet()]
)
def test_the_loop_of_a_small_model_is_one_kernel(propagator):
    """One operation that a kernel cannot hold makes a run ten times slower, and changes nothing
    else.
    """
    run = jax.jit(
        lambda fields: jm.sweep(HEH, START, fields=fields, propagator=propagator, **SHORT).positions
    )
    assert "xla_cpu_small_call" in run.lower(jnp.ones(2)).as_text()


def test_many_atoms_compute_their_energy_at_frames_only(unoptimized):
    """Each of 256 charges swings along the field as cos(t), and the trap's energy counts its own
    calls.
    """
    calls = []

    def counted(x):
        calls.append(1)
        return 0.5 * (np.asarray(x) ** 2).sum()

    energy = jax.custom_jvp(
        lambda x: jax.pure_callback(counted, jax.ShapeDtypeStruct((), float), x)
    )
    energy.defjvps(lambda tangent, _, x: (tangent * x).sum())
    model = jm.Model(np.ones(256), np.ones(256), lambda x, _: energy(x))
    start = jm.State(np.tile([0.0, 0.0, 1.0], (256, 1)), np.zeros((256, 3)))
    run = jm.simulate(model, start, field=0.3, dt=0.01, steps=200, save_every=100)
    assert len(calls) < 20
    np.testing.assert_allclose(run.potential_energy, 128 * np.cos([0.0, 1.0, 2.0]) ** 2, rtol=1e-4)
    wild = jm.simulate(model, start, field=0.3, dt=9.0, steps=20, save_every=10, throw=False)
    assert wild.status == jm.Status.DIVERGED
