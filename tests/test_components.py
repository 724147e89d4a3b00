"""Six separate numbers behave as the array that they stand for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.checks import on_device
from jaxmag.components import Components, put_together, taken_apart
from tests.support import DT, HEH, START, assert_identical


@given(st.integers(0, 2**32 - 1))
def test_sums_and_products_are_those_of_arrays(seed):
    random = np.random.default_rng(seed)
    first, second = random.normal(size=(2, 2, 3))
    column = random.normal(size=(2, 1))
    number = np.float64(random.normal())

    def formula(a, b, column):
        return number * a - b * column + column * (a + b)

    found = formula(*taken_apart(on_device((first, second, column))))
    assert isinstance(found, Components)
    np.testing.assert_allclose(put_together(found), formula(first, second, column), atol=1e-14)


def test_only_real_vectors_of_two_atoms_are_taken_apart():
    tree = on_device(
        [np.arange(6.0).reshape(2, 3), np.ones((2, 3), int), np.ones((3, 3)), np.ones(())]
    )
    assert [isinstance(leaf, Components) for leaf in taken_apart(tree)] == [
        True,
        False,
        False,
        False,
    ]
    assert_identical(put_together(taken_apart(tree)), tree)


class WithArrays(jm.ExactKick):
    def kick(self, momenta, forces, w, h):
        return super().kick(momenta.reshape(2, 3), forces[:, :3], w, h)


def test_a_users_kick_is_given_arrays_and_makes_the_same_run(unoptimized):
    ours, theirs = (
        jm.simulate(HEH, START, field=30.0, dt=6 * DT, steps=20, propagator=kind(jm.schemes.RK4))
        for kind in (jm.ExactKick, WithArrays)
    )
    np.testing.assert_allclose(theirs.momenta, ours.momenta, atol=1e-11)
