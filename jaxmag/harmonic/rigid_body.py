"""The rigid motions of a molecule, and the vibrations that the Eckart conditions part from them."""

import numpy as np
from jaxtyping import Float

from jaxmag.models.probe import Point

# bohr, tuned: a chain that the field bends by less is still linear, and keeps both of its bends
_LINEAR_TOLERANCE = 0.1
_RANK_CUTOFF = 1e-6  # relative, tuned: it drops the rotation about the axis of a linear molecule


def sqrt_masses(masses: Float[np.ndarray, " atoms"]) -> Float[np.ndarray, " coordinates"]:
    """The diagonal of M^1/2, which turns Cartesian displacements into mass-weighted ones."""
    return np.repeat(np.sqrt(masses), 3)


def centre_of_mass(
    masses: Float[np.ndarray, " atoms"], positions: Float[np.ndarray, "atoms 3"]
) -> Float[np.ndarray, "3"]:
    return masses @ positions / masses.sum()


def centred_positions(
    masses: Float[np.ndarray, " atoms"], positions: Float[np.ndarray, "atoms 3"]
) -> Float[np.ndarray, "atoms 3"]:
    """The positions about the centre of mass."""
    return positions - centre_of_mass(masses, positions)


def torque(masses: Float[np.ndarray, " atoms"], point: Point) -> Float[np.ndarray, "3"]:
    """The torque about the centre of mass."""
    return np.cross(centred_positions(masses, point.positions), point.forces).sum(axis=0)


def rotated(
    masses: Float[np.ndarray, " atoms"],
    positions: Float[np.ndarray, "atoms 3"],
    rotation_vector: Float[np.ndarray, "3"],
) -> tuple[Float[np.ndarray, "atoms 3"], Float[np.ndarray, "3 3"]]:
    """The positions after a finite rotation about their centre of mass, and its matrix."""
    from scipy.spatial.transform import Rotation

    centre = centre_of_mass(masses, positions)
    matrix = Rotation.from_rotvec(rotation_vector).as_matrix()
    return centre + (positions - centre) @ matrix.T, matrix


def translations(n_atoms: int) -> Float[np.ndarray, "3 coordinates"]:
    """The displacements of unit translations along x, y and z."""
    return np.tile(np.eye(3), n_atoms)


def infinitesimal_rotations(
    vectors: Float[np.ndarray, "atoms 3"], axes: Float[np.ndarray, "axes 3"] | None = None
) -> Float[np.ndarray, "axes coordinates"]:
    """How a vector on each atom changes per radian about each of the `axes`: axis x vector.

    The axes are x, y and z by default.
    """
    if axes is None:
        axes = np.eye(3)
    return np.cross(axes[:, None], vectors).reshape(len(axes), -1)


def rotation_vectors(
    centred: Float[np.ndarray, "atoms 3"], displacements: Float[np.ndarray, "*each coordinates"]
) -> Float[np.ndarray, "*each 3"]:
    """The rotation vectors t that give these small rigid `displacements` as t x `centred`."""
    return displacements @ np.linalg.pinv(infinitesimal_rotations(centred), _RANK_CUTOFF)


def eckart_rotations(
    masses: Float[np.ndarray, " atoms"], positions: Float[np.ndarray, "atoms 3"]
) -> Float[np.ndarray, "coordinates rotations"]:
    """Orthonormal, mass-weighted rotations about the principal axes of inertia.

    There are three, or two for a linear molecule, or none for an atom.
    """
    centred = centred_positions(masses, positions)
    about_xyz = infinitesimal_rotations(centred * np.sqrt(masses)[:, None])
    rotations, _, principal_axes = np.linalg.svd(about_xyz.T, full_matrices=False)
    # (axes, atoms)
    distances_from_axes = np.linalg.norm(np.cross(principal_axes[:, None], centred), axis=-1)
    moves_an_atom = distances_from_axes.max(axis=1) > _LINEAR_TOLERANCE
    return rotations[:, moves_an_atom]


def vibrational_basis(
    masses: Float[np.ndarray, " atoms"], positions: Float[np.ndarray, "atoms 3"]
) -> Float[np.ndarray, "coordinates vibrations"]:
    """The 3N - 6 (or 5) orthonormal, mass-weighted displacements that obey the Eckart conditions.

    They are the orthogonal complement of the translations and the rotations.
    """
    weighted_translations = np.kron(np.sqrt(masses)[:, None], np.eye(3))
    rigid_motions = np.hstack([weighted_translations, eckart_rotations(masses, positions)])
    complete_basis, _, _ = np.linalg.svd(rigid_motions)
    return complete_basis[:, rigid_motions.shape[1] :]


def without_rotation(
    masses: Float[np.ndarray, " atoms"],
    positions: Float[np.ndarray, "atoms 3"],
    step: Float[np.ndarray, " coordinates"],
) -> Float[np.ndarray, "atoms 3"]:
    """A Cartesian `step` with its Eckart rotations projected out."""
    sqrt_mass = sqrt_masses(masses)
    rotations = eckart_rotations(masses, positions)
    components = (sqrt_mass * step) @ rotations
    return (step - rotations @ components / sqrt_mass).reshape(-1, 3)


def shape_forces(
    masses: Float[np.ndarray, " atoms"], point: Point
) -> Float[np.ndarray, " coordinates"]:
    """The forces with the torque projected out, which whatever holds the molecule takes up."""
    sqrt_mass = sqrt_masses(masses)
    rotations = eckart_rotations(masses, point.positions)
    forces = point.forces.ravel()
    components = (forces / sqrt_mass) @ rotations
    return forces - sqrt_mass * (rotations @ components)
