"""The hints to XLA change no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmag.xla import checkpointed_kernel, either, materialize, one_of


def loop(carry):
    x, _unused = carry
    return lax.scan(lambda x, _: (jnp.sin(materialize(x * x)) + 0.5, None), x, length=3)[0]


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap, jax.jacrev, jax.jacfwd, jax.hessian])
def test_a_kernel_equals_its_function_and_may_ignore_an_argument(transform):
    x, unused = np.random.default_rng(0).normal(size=(2, 4, 3))
    hinted = jax.jit(transform(lambda x, unused: checkpointed_kernel(loop, (x, unused))))(x, unused)
    np.testing.assert_allclose(hinted, transform(lambda x, unused: loop((x, unused)))(x, unused), rtol=1e-12)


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
        return either(x > 1.0, lambda: 1, lambda: 0), one_of(x.astype(int), [lambda: 0, lambda: 1, lambda: 2])

    assert [np.unique(choice).tolist() for choice in jax.vmap(choose)(jnp.array([0.5, 2.5]))] == [[1], [2]]
    assert [np.unique(choice).tolist() for choice in jax.vmap(choose)(jnp.array([0.5, 1.0]))] == [[0], [1]]
