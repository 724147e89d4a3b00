"""Every kind of fast model under every nesting of JAX's transformations.

Lowering alone finds a crash, and is cheap.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.support import DATA, HEH, TRAP, TRAP_START, WAVY, WAVY_START

MODELS = {
    "bare": lambda: (TRAP, TRAP_START),
    "dense": lambda: (
        jm.Model(WAVY.masses, WAVY.charges, WAVY.energy, WAVY.curvature, lambda x, _: x[0]),
        WAVY_START,
    ),
    "heh_plus": lambda: (HEH, None),
    "table": lambda: (jm.load_surface(DATA / "93a5b6e/table.json").at_any_field(), None),
    "dboc": lambda: (jm.load_surface(DATA / "93a5b6e/fit.json"), None),
    **{
        name: functools.partial(lambda name: (jm.load_surface(name), None), name)
        for name in ("H2", "HeH+", "water")
    },
}


def mapped(function):
    return lambda fields: jax.vmap(function)(fields[None] * np.array([[1.0], [0.5]]))


def summed(function):
    return lambda fields: function(fields).sum()


TRANSFORMS = {
    "jit": jax.jit,
    "vmap": mapped,
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "vmap of grad": lambda f: mapped(jax.grad(f)),
    "grad of vmap": lambda f: jax.grad(summed(mapped(f))),
    "jacfwd of vmap": lambda f: jax.jacfwd(mapped(f)),
    "hessian": jax.hessian,
    "grad of jacfwd": lambda f: jax.grad(summed(jax.jacfwd(f))),
}
QUICK = {(model, "grad") for model in ("dense", "heh_plus", "table", "H2")}
QUICK |= {("bare", name) for name in TRANSFORMS}


def band(name):
    model, start = MODELS[name]()
    start = start or jm.State(
        model.geometry,
        np.array([[0.5, 0.2, 0.0], [-0.4, 0.3, 0.0], [0, 0, 0.1]])[: len(model.masses)],
    )

    def power(fields):
        runs = jm.sweep(model, start, fields=fields, dt=0.5, steps=16)
        return jm.infrared(runs).intensities.sum() + (runs.positions**2).sum()

    return power


@pytest.mark.parametrize(
    ("model", "transform"),
    [
        pytest.param(*pair, marks=[pytest.mark.slow] * (pair not in QUICK))
        for pair in ((m, t) for m in MODELS for t in TRANSFORMS)
    ],
)
def test_a_spectrum_of_a_sweep_can_be_transformed(model, transform):
    lowered = jax.jit(TRANSFORMS[transform](band(model))).lower(np.array([0.03, 0.08]))
    axes = transform.count("vmap") + transform.count("jacfwd") + 2 * transform.count("hessian")
    assert lowered.out_info.shape == (2,) * (
        1 if transform.startswith("grad") else axes + transform.count("grad")
    )


@pytest.mark.slow
def test_the_gradient_of_a_homonuclear_sweep_is_that_of_differences():
    power = band("H2")
    fields = np.array([0.3, 0.8])
    differences = [
        (power(fields + step) - power(fields - step)) / 2e-4 for step in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(jax.grad(power)(fields), differences, rtol=1e-6)


@pytest.mark.parametrize(
    "propagator", [jm.ExactKick(), pytest.param(jm.EXP(), marks=pytest.mark.slow)]
)
def test_the_gradient_of_a_sweep_of_more_than_three_screened_atoms(propagator, unoptimized):
    """Their kick falls back on `expm`, which the stronger of these fields needs."""
    upper = np.triu(np.random.default_rng(0).normal(size=(12, 12)), 1)
    start = jm.State(np.eye(4, 3), np.ones((4, 3)))
    model = jm.Model(
        np.ones(4),
        np.ones(4),
        lambda x, _: (x**2).sum(),
        lambda x, b: b[2] * jnp.cos(x[0, 0]) * (upper - upper.T),
    )

    @jax.jit
    @jax.value_and_grad
    def end(scale):
        return jm.sweep(
            model,
            start,
            fields=scale * np.array([0.1, 9.0]),
            dt=0.1,
            steps=3,
            propagator=propagator,
        ).positions.sum()

    _, derivative = end(1.0)
    above, _ = end(1.0 + 1e-6)
    below, _ = end(1.0 - 1e-6)
    np.testing.assert_allclose(derivative, (above - below) / 2e-6, rtol=1e-6)
