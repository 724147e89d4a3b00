"""Turning an earlier solution's coefficients along with the molecule, so that its state can be
followed.
"""

import numpy as np
from scipy.linalg import block_diag

from jaxmag.london.arrays import Reals
from jaxmag.london.basis_sets.harmonics import angular_functions, cartesian_powers
from jaxmag.london.molecule import Mole

# radians: over a smaller turn, as in a step of a run, the old coefficients serve as they are
_NEGLIGIBLE = 0.1


def rotation_between(before: Reals, now: Reals) -> Reals | None:
    """Kabsch's rotation that takes the centred positions `before` nearest to `now`; None if it is a
    small one.
    """
    # The unit matrix picks the smallest of the rotations that serve a linear molecule equally.
    left, _, right = np.linalg.svd(now.T @ before + 1e-3 * np.eye(3))
    rotation = left * [1.0, 1.0, np.linalg.det(left @ right)] @ right
    turned = before.any() and np.trace(rotation) < 1.0 + 2.0 * np.cos(_NEGLIGIBLE)
    return rotation if turned else None


def _on_shell(rotation: Reals, momentum: int, cartesian: bool) -> Reals:
    points, angular = (
        np.random.default_rng(0).normal(size=(40, 3)),
        angular_functions(momentum, cartesian),
    )
    plain, turned = (
        (x[:, None] ** cartesian_powers(momentum)).prod(-1) @ angular.T
        for x in (points, points @ rotation)
    )
    return np.linalg.lstsq(plain, turned)[0]


def carrier(molecule: Mole, before: Reals, now: Reals) -> Reals:
    """The matrix that carries coefficients over Loewdin's functions from the centred positions
    `before` to `now`.
    """
    if (rotation := rotation_between(before, now)) is None:
        return np.eye(molecule.size)
    shells, on_shell = (
        molecule.basis.shells,
        [_on_shell(rotation, k, molecule.cartesian) for k in range(4)],
    )
    return block_diag(
        *(on_shell[momentum] for momentum in np.repeat(shells.momenta, shells.columns))
    )
