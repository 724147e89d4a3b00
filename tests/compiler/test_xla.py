"""The hints to XLA change no value."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmag.compiler.xla import (
    USES_KERNELS,
    batch_cond,
    batch_max,
    checkpointed,
    differentiated_forwards,
    materialize,
)
from tests.support import finish, python


def checkpointed_kernel(function, argument):
    return checkpointed(checkpointed(function), kernel=True)(argument)


def loop(carry):
    x, _unused = carry
    return lax.scan(lambda x, _: (jnp.sin(materialize(x * x)) + 0.5, None), x, length=3)[0]


def reverse_of_mapped_forward(function):
    return jax.grad(lambda *x: (jax.jacfwd(function)(*x) ** 2).sum())


def pulled_back_twice(function):
    return jax.jacrev(jax.jacrev(function))


def linear_in_a_mapped_tangent(function):
    """A derivative that is batched first, and transposed afterwards."""

    def pushed(x, unused, tangents):
        return jax.vmap(lambda t: jax.jvp(lambda x: function(x, unused), (x,), (t,))[1])(tangents)

    return lambda x, unused: jax.linear_transpose(
        lambda t: pushed(x, unused, t), jnp.stack([x, x])
    )(jnp.stack([x, -x]))


TRANSFORMS = [
    lambda f: f,
    jax.vmap,
    jax.jacrev,
    jax.jacfwd,
    jax.hessian,
    reverse_of_mapped_forward,
    pulled_back_twice,
]


@pytest.mark.parametrize("transform", [*TRANSFORMS, linear_in_a_mapped_tangent])
def test_a_kernel_equals_its_function_and_may_ignore_an_argument(transform):
    x, unused = np.random.default_rng(0).normal(size=(2, 4, 3))
    hinted = jax.jit(transform(lambda x, unused: checkpointed_kernel(loop, (x, unused))))(x, unused)
    np.testing.assert_allclose(
        hinted, transform(lambda x, unused: loop((x, unused)))(x, unused), rtol=1e-12
    )


@pytest.mark.parametrize("constant", [(), (0,), (1,), (0, 1)])
@pytest.mark.parametrize("repeats", [1, 3])
def test_a_kernel_may_be_given_constants(constant, repeats):
    arrays = np.random.default_rng(0).normal(size=(2, 4, 3))

    def run(kernel, *given):
        x, table = (arrays[index] if index in constant else given[index] for index in range(2))

        def block(x):
            return lax.scan(lambda x, _: (0.1 * jnp.cos(x) * table + x, None), x, length=50)[0]

        return lax.fori_loop(0, repeats, lambda _, x: kernel(block, x), x)

    hinted = jax.jit(run, static_argnums=0)(checkpointed_kernel, *arrays)
    np.testing.assert_allclose(hinted, run(lambda function, x: function(x), *arrays), rtol=1e-12)


def test_a_choice_is_made_once_for_a_whole_batch():
    def choose(x):
        return batch_cond(x > 1.0, lambda: 1, lambda: 0), batch_max(x.astype(int))

    assert [np.unique(choice).tolist() for choice in jax.vmap(choose)(jnp.array([0.5, 2.5]))] == [
        [1],
        [2],
    ]
    assert [np.unique(choice).tolist() for choice in jax.vmap(choose)(jnp.array([0.5, 1.0]))] == [
        [0],
        [1],
    ]


@pytest.mark.parametrize("transform", [jax.jacrev, pulled_back_twice])
def test_reverse_mode_passes_a_loop_of_unknown_length_by_forward_derivatives(transform):
    def cube(x, y):
        def multiply(carry):
            count, power = carry
            return count + 1, power * x * y

        _, power = lax.while_loop(lambda carry: carry[0] < 3, multiply, (0, jnp.ones_like(x)))
        return power

    point = jnp.array([1.3, -0.7])
    found = transform(lambda z: differentiated_forwards(cube)(z[0], z[1]))(point)
    np.testing.assert_allclose(found, transform(lambda z: (z[0] * z[1]) ** 3)(point), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.skipif(not USES_KERNELS, reason="from 0.12 on, JAX has the plain path alone")
def test_the_plain_path_gives_the_same_runs_and_gradients():
    code = """
import json, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from tests.support import *
def run(model, start, fields, **settings):
    kick = jm.ExactKick(jm.schemes.RK4)
    return jm.sweep(model, start, fields=fields, propagator=kick, **settings).positions[:, -1]
cases = [
    (HEH, START, np.array([1.0, 900.0]), SHORT),
    (WAVY, WAVY_START, np.array([0.0, 40.0]), BRIEF),
]
slopes = [
    jax.grad(lambda b: (run(model, start, b, **settings) ** 2).sum())(b)
    for model, start, b, settings in cases
]
ends = [run(model, start, b, **settings) for model, start, b, settings in cases]
hinted = "jaxmag_" in str(jax.make_jaxpr(lambda b: run(HEH, START, b, **SHORT))(np.ones(2)))
print(json.dumps([hinted, np.concatenate([np.ravel(x) for x in (*slopes, *ends)]).tolist()]))
"""
    (hinted, ours), (plain, theirs) = (
        json.loads(finish(python(code, JAXMAG_NO_KERNELS=flag))) for flag in ("", "1")
    )
    assert hinted and not plain
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11)
