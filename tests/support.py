"""Systems, and solutions of them that owe nothing to jaxmag."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxmag as jm

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
END_STATES = json.loads((DATA / "heh_plus_end_states.json").read_text())
HEH = jm.heh_plus()
START = jm.State(END_STATES["start"]["positions"], END_STATES["start"]["momenta"])
DT = 0.1 * jm.units.fs
# Tests that share these settings share a compilation.
SHORT = {"dt": DT, "steps": 240, "save_every": 24}
LONG = {"dt": DT, "steps": 240_000, "save_every": 24}


def cross_matrix(field):
    x, y, z = field
    return jnp.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def trap_energy(positions, field):
    return 0.5 * (positions**2).sum()


def no_energy(positions, field):
    return 0.0 * positions.sum()


def _wavy_energy(positions, field):
    return 0.5 * (positions**2).sum() + 0.1 * (positions[0] @ positions[1]) ** 2


def _wavy_curvature(positions, field):
    upper = jnp.sin(positions.ravel()[:, None] + 2.0 * positions.ravel()) * field.sum() / 3.0
    return upper - upper.T


TRAP = jm.Model([2.0], [1.5], trap_energy)
TRAP_START = jm.State([[1.0, 0.2, -0.4]], [[0.3, -0.8, 0.5]])
# Two atoms whose W depends on position and has no structure.
WAVY = jm.Model([1.0, 2.5], [1.0, -0.6], _wavy_energy, _wavy_curvature)
WAVY_START = jm.State([[0.5, -0.2, 0.1], [-0.3, 0.6, 0.4]], [[0.2, 0.4, -0.3], [0.5, -0.1, 0.6]])
BRIEF = {"dt": 0.1, "steps": 20}
OBLIQUE = np.array([0.6, -0.9, 1.5])


def w_matrix(model, curvature, field):
    lorentz = np.kron(np.diag(model.charges), cross_matrix(field))
    return ((0.0 if curvature is None else np.asarray(curvature)) - lorentz) / np.repeat(
        model.masses, 3
    )


def solve_with_scipy(model, start, field, time):
    """Positions and momenta after `time`, by a general solver."""
    evaluate, shape = jax.jit(lambda x: model.evaluate(x, field)), start.positions.shape

    def rate(_, y):
        x, p = np.split(y, 2)
        result = evaluate(x.reshape(shape))
        force = np.ravel(result.forces) + w_matrix(model, result.curvature, field) @ p
        return np.concatenate([p / np.repeat(model.masses, 3), force])

    first = np.concatenate([np.ravel(start.positions), np.ravel(start.momenta)])
    return (
        solve_ivp(rate, (0.0, time), first, "DOP853", rtol=3e-14, atol=1e-15)
        .y[:, -1]
        .reshape(2, *shape)
    )


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def assert_identical(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


def python(code, *arguments, **environment):
    """A fresh interpreter, not yet waited for."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
        cwd=ROOT,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array itself."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)
