import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.support import DT, HEH, OBLIQUE, START, TRAP_START, WAVY, WAVY_START, approx


def assert_gradient(function, point, directions, step=1e-5):
    """Reverse mode against central differences, along each direction: a dict that moves some of the
    arguments.
    """
    both = jax.jit(jax.value_and_grad(function))
    gradient = both(point)[1]
    for direction in directions:
        high, low = (
            both(point | {k: point[k] + s * d for k, d in direction.items()})[0]
            for s in (step, -step)
        )
        slope = sum(jnp.sum(gradient[k] * d) for k, d in direction.items())
        assert slope == approx((high - low) / (2 * step), rel=2e-5, abs=1e-8), direction
    return both


@pytest.mark.parametrize("kind", [pytest.param(jm.EXP, marks=pytest.mark.slow), jm.ACM])
def test_heh_plus(kind, unoptimized):
    def function(v):
        propagator = kind(jm.Scheme(v["a"], v["b"]), *([v["s"]] if kind is jm.ACM else []))
        start = jm.State(v["x"], v["p"])
        run = jm.simulate(
            HEH, start, field=v["field"], dt=v["dt"], steps=20, save_every=4, propagator=propagator
        )
        return (run.momenta[-1] * np.arange(6.0).reshape(2, 3)).sum()

    plane = np.array([[0.3, -0.2, 0.0], [0.1, 0.5, 0.0]])
    directions = [{"field": 10.0}, {"dt": 1.0}, {"x": plane}, {"p": plane}, {"s": 0.1}]
    directions += [{"a": np.array([1.0, -3.0, 2.0])}, {"b": np.array([1.0, -1.0])}]
    point = {"field": 50.0, "dt": 2 * DT, "x": START.positions, "p": START.momenta, "s": 0.02}
    point |= {"a": np.array([0.2, 0.6, 0.2]), "b": np.array([0.5, 0.5])}
    both = assert_gradient(function, point, directions)

    for special in ({"field": 0.0}, {"s": 0.0}, {"field": 0.0, "s": 0.0}):
        at = point | special
        for name in ("field", "s"):
            above, _ = both(at | {name: at[name] + 1e-6})
            below, _ = both(at | {name: at[name] - 1e-6})
            difference = (above - below) / 2e-6
            assert both(at)[1][name] == approx(difference, rel=1e-4, abs=1e-7)


@pytest.mark.slow
def test_dense_model_in_a_sweep_that_includes_zero_field(unoptimized):
    def function(v):
        model = eqx.tree_at(lambda m: m.masses, WAVY, v["masses"])
        runs = jm.sweep(
            model,
            WAVY_START,
            fields=v["fields"],
            dt=0.1,
            steps=4,
            save_every=2,
            propagator=jm.ExactKick(),
        )
        return runs.positions[:, -1].sum()

    point = {"fields": np.array([0 * OBLIQUE, OBLIQUE]), "masses": WAVY.masses}
    assert_gradient(
        function,
        point,
        [{"fields": np.eye(2, 3)[:, ::-1] * mask} for mask in ([[1], [0]], [[0], [1]])]
        + [{"masses": 1.0}],
    )


def sweep_loss(v):
    model = eqx.tree_at(lambda m: m.spline.coefficients, HEH, v["table"])
    runs = jm.sweep(model, START, fields=v["fields"], dt=v["dt"], steps=192, save_every=24)
    return (runs.momenta[:, -1, 0] ** 2).sum() + runs.positions[:, 3].sum()


SWEEP_POINT = {"table": HEH.spline.coefficients, "fields": np.array([1.0, 30.0]), "dt": DT}


@pytest.mark.slow
def test_a_sweep_as_users_compile_it():
    """With the compiler's optimisations, and over several checkpointed blocks."""
    # alike in every interval
    table = 1e-2 * np.random.default_rng(0).normal(size=SWEEP_POINT["table"].shape[1:])
    directions = [{"table": table * (np.arange(6) == 5)[:, None]}, {"dt": 1.0}]
    assert_gradient(
        sweep_loss, SWEEP_POINT, [*directions, {"fields": np.eye(2)[0]}, {"fields": np.eye(2)[1]}]
    )


@pytest.mark.slow
def test_a_sweep_and_its_gradient_lower_for_cuda_without_the_host():
    exported = jax.export.export(jax.jit(jax.value_and_grad(sweep_loss)), platforms=["cuda"])(
        SWEEP_POINT
    )
    module = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in module
    assert not [
        word
        for word in ("callback", "stablehlo.send", "outfeed", "lapack", "xla_cpu")
        if word in module
    ]


@pytest.mark.slow
def test_reverse_mode_stores_no_copy_of_a_surface(unoptimized):
    """What the gradient of a sweep holds is states: far less than the tables of water for each step
    of one block.
    """
    water = jm.load_surface("water")
    start = jm.State(water.geometry, np.ones((3, 3)))
    tables = water.connection_fit.table.nbytes

    def loss(fields):
        return jm.sweep(
            water, start, fields=fields, dt=4.0, steps=128, save_every=8
        ).positions.sum()

    assert (
        jax.jit(jax.grad(loss)).lower(np.zeros(2)).compile().memory_analysis().temp_size_in_bytes
        < 16 * tables
    )


@pytest.mark.parametrize(
    "derivative", [jax.jacfwd, jax.grad, pytest.param(jax.hessian, marks=pytest.mark.slow)]
)
def test_closure_forward_mode_and_second_derivatives(derivative, unoptimized):
    """The stiffness reaches the model as a tracer in a closure, and x(t) = cos(sqrt(k) t) along the
    field.
    """

    def end(k):
        model = jm.Model([1.0], [1.0], lambda x, _: 0.5 * k * (x**2).sum())
        start = jm.State([[0.0, 0.0, 1.0]], [[0.0, 0.0, 0.0]])
        return jm.simulate(model, start, field=0.5, dt=1e-3, steps=1000, save_every=500).positions[
            -1, 0, 2
        ]

    def exact(k):
        return jnp.cos(jnp.sqrt(k))

    assert derivative(end)(2.0) == approx(derivative(exact)(2.0), rel=1e-5)


@pytest.mark.slow
def test_gradient_through_a_continued_run(unoptimized):
    model = jm.Model([1.0], [1.0], lambda x, field: 0.5 * (1 + field[2]) * (x**2).sum())

    def end(field, pieces):
        state = TRAP_START
        for _ in range(pieces):
            state = jm.simulate(
                model, state, field=field, dt=0.1, steps=8 // pieces, propagator=jm.FieldFree()
            ).final
        return state.momenta.sum()

    assert jax.grad(end)(0.7, 2) == approx(jax.grad(end)(0.7, 1), rel=1e-12)
