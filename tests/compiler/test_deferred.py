"""A deferred derivative is JAX's own, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmag.checks import known_values
from jaxmag.compiler.deferred import with_deferred_derivative

X = np.array([0.3, -1.2])


def parts(x, power):
    return {"powers": x**power, "largest": x.argmax(), "total": (x * x[::-1]).sum()}


def direct(x):
    return parts(x, 3)["powers"]


def deferred(x):
    values = np.asarray(known_values(x)), 3
    return with_deferred_derivative(parts, (x, 3), values, parts(*values))["powers"]


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(lambda x: f(x).sum()),
        lambda f: lambda x: jax.jvp(f, (x,), (jnp.ones(2),))[1],
        lambda f: lambda x: jax.jit(jax.linearize(f, x)[1])(x),
        lambda f: lambda x: jax.jacrev(jax.linearize(f, x)[1])(x),
        jax.jacfwd,
        jax.jacrev,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
    ],
)
def test_it_agrees_with_the_plain_derivative(transform, unoptimized):
    np.testing.assert_allclose(transform(deferred)(X), transform(direct)(X), rtol=1e-14)
