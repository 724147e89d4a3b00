import mpmath
import numpy as np
import pytest

from jaxmag.london.kernels.boys import boys


def exact(order, z, damping):
    with mpmath.workdps(40):
        return complex(
            mpmath.exp(-damping) * mpmath.hyp1f1(order + 0.5, order + 1.5, -z) / (2 * order + 1)
        )


@pytest.mark.parametrize("top", [0, 1, 6, 14])
def test_boys_matches_mpmath_over_the_complex_plane(top):
    random = np.random.default_rng(top)
    switch = 0.5 * top + 1.0
    radii = np.r_[
        0.0, 1e-9, 10.0 ** random.uniform(-2, 4, 50), switch * (1 - 1e-9), switch * (1 + 1e-9)
    ]
    directions = np.r_[1.0, -1.0, 1j, np.exp(2j * np.pi * random.random(4))]
    near_the_axis = random.uniform(-6, 90, 150) + 1j * 10.0 ** random.uniform(-3, 0.5, 150)
    z = np.r_[
        np.outer(radii, directions).ravel(),
        near_the_axis,
        36.0 + 3.0 * top + np.array([-1e-9, 1e-9, 1 + 15j]),
    ]
    # the least that London orbitals can have, where F_n alone overflows
    damping = np.maximum(-z.real, 0.0)
    values = np.empty((len(z), top + 1), complex)
    for point, least, row in zip(z, damping, values, strict=True):
        boys(top, point, least, np.exp(-least), row)
    for order in {0, top // 2, top}:
        expected = np.array([exact(order, *point) for point in zip(z, damping, strict=True)])
        np.testing.assert_allclose(values[:, order], expected, rtol=2e-12, atol=0.0)
