import jax
import mpmath
import numpy as np
import pytest

from jaxmag.london.boys import boys


def exact(order, z, damping):
    with mpmath.workdps(40):
        return complex(mpmath.exp(-damping) * mpmath.hyp1f1(order + 0.5, order + 1.5, -z) / (2 * order + 1))


@pytest.mark.parametrize("top", [1, 6, 13])
def test_boys_matches_mpmath_over_the_complex_plane(top):
    random = np.random.default_rng(top)
    switch = 0.5 * top + 1.0
    radii = np.r_[0.0, 1e-9, 10.0 ** random.uniform(-2, 4, 50), switch * (1 - 1e-9), switch * (1 + 1e-9)]
    directions = np.r_[1.0, -1.0, 1j, np.exp(2j * np.pi * random.random(4))]
    z = np.outer(radii, directions).ravel()
    damping = np.maximum(-z.real, 0.0)  # the least that London orbitals can have, where F_n alone overflows
    values = np.asarray(jax.jit(boys, static_argnums=0)(top, z, damping))
    for order in {0, top // 2, top}:
        expected = np.array([exact(order, *point) for point in zip(z, damping, strict=True)])
        np.testing.assert_allclose(values[order], expected, rtol=2e-12, atol=0.0)
