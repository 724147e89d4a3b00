"""Rotating an earlier solution's coefficients with the molecule, so that its state is followed."""

import numpy as np
from scipy.linalg import block_diag

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.basis_sets.catalogue import MAX_ORBITAL_MOMENTUM
from jaxmag.london.basis_sets.harmonics import angular_functions
from jaxmag.london.integrals.system import System
from jaxmag.london.kernels.indices import cartesian_powers
from jaxmag.london.molecule import Mole

# Radians, tuned: over a smaller angle, as in a step of a run, the old coefficients serve as they
# are.
_NEGLIGIBLE_ANGLE = 0.1
# Bohr^2, tuned: picks the smallest of the rotations that serve a linear molecule equally.
_BIAS_TO_IDENTITY = 1e-3
_N_SAMPLE_POINTS = 40  # well above the ten components of a Cartesian f shell


def _kabsch_rotation(before: Reals, now: Reals) -> Reals:
    """The proper rotation that takes the centred positions `before` nearest to `now`."""
    left, _, right = np.linalg.svd(now.T @ before + _BIAS_TO_IDENTITY * np.eye(3))
    handedness = np.linalg.det(left @ right)
    return (left * [1.0, 1.0, handedness]) @ right


def _shell_rotation(rotation: Reals, angular_momentum: int, cartesian: bool) -> Reals:
    """The matrix that rotates a shell's components, which is Wigner's D for real harmonics.

    It is fitted, exactly, to the components' values at some points and at their rotated images.
    """
    components = angular_functions(angular_momentum, cartesian)

    def values_at(points: Reals) -> Reals:
        monomials = (points[:, None] ** cartesian_powers(angular_momentum)).prod(axis=-1)
        return monomials @ components.T

    points = np.random.default_rng(0).normal(size=(_N_SAMPLE_POINTS, 3))
    return np.linalg.lstsq(values_at(points), values_at(points @ rotation))[0].astype(float)


def _ao_rotation(molecule: Mole, before: Reals, now: Reals) -> Reals:
    """The matrix that rotates coefficients as the centred positions go from `before` to `now`."""
    rotation = _kabsch_rotation(before, now)
    is_large = np.trace(rotation) < 1.0 + 2.0 * np.cos(_NEGLIGIBLE_ANGLE)
    if not (before.any() and is_large):  # an atom has no orientation, and old memories no positions
        return np.eye(molecule.n_ao)

    by_momentum = [
        _shell_rotation(rotation, momentum, molecule.cartesian)
        for momentum in range(MAX_ORBITAL_MOMENTUM + 1)
    ]
    shells = molecule.basis.shells
    momenta = np.repeat(shells.angular_momenta, shells.n_contractions)
    return block_diag(*(by_momentum[momentum] for momentum in momenta))


def transfer_matrix(system: System, earlier_positions: Reals) -> Complexes:
    """The map from coefficients at an earlier geometry to the system's orthonormal basis.

    Those are over Loewdin's functions, and the positions (N, 3) are measured from their centroid.
    """
    rotation = _ao_rotation(system.molecule, earlier_positions, system.positions)
    return adjoint(system.to_loewdin) @ rotation
