"""Curves whose levels are known in closed form, and models and lines that are made of them."""

import jax.numpy as jnp
import numpy as np

import jaxmag as jm

CM = jm.units.inverse_cm
MASSES = np.array([12.0, 15.99491461957]) * jm.units.amu  # those of CO
MU = MASSES.prod() / MASSES.sum()
BOND = 2.13
GEOMETRY = np.array([[0.0, 0.0, 0.0], [BOND, 0.0, 0.0]])
DEPTH = 0.41
STEEPNESS = 1.22
KRATZER_DEPTH = 2.4


def morse(length, xp=np):
    return DEPTH * (1.0 - xp.exp(STEEPNESS * (BOND - length))) ** 2


def morse_levels(vibration):
    """In cm-1, for J = 0."""
    harmonic = STEEPNESS * np.sqrt(2 * DEPTH / MU) * (vibration + 0.5)
    return (harmonic - harmonic**2 / (4 * DEPTH)) / CM


def kratzer_levels(vibration, rotation, bond=2.18):
    """In cm-1, for the curve D (1 - bond / r)^2, which is 10% softer than the Morse curve."""
    strength = 2 * MU * KRATZER_DEPTH * bond**2
    principal = vibration + 0.5 + np.sqrt((rotation + 0.5) ** 2 + strength)
    return KRATZER_DEPTH * (1.0 - strength / principal**2) / CM


def kratzer_lines(bands, rotations, **more):
    """The P and R lines of the `bands` (upper v, lower v) from these lower J, which are not 0."""
    labels = [(*band, j + change, j) for band in bands for j in rotations for change in (-1, 1)]
    upper_v, lower_v, upper_j, lower_j = np.array(labels).T
    wavenumbers = kratzer_levels(upper_v, upper_j) - kratzer_levels(lower_v, lower_j)
    return jm.MeasuredLines(
        wavenumbers, upper_v=upper_v, upper_j=upper_j, lower_v=lower_v, lower_j=lower_j, **more
    )


def changed(lines, **columns):
    return jm.MeasuredLines(**(vars(lines) | columns))


def _morse_in_field(positions, field):
    bond = positions[1] - positions[0]
    return morse(jnp.linalg.norm(bond), jnp) + 0.1 * (jnp.cross(field, bond) ** 2).sum()


POLAR = jm.Model(MASSES, [0.3, -0.3], _morse_in_field)


def write_curve(path, lengths, energies, dipoles=None):
    """A file in atomic units that states them."""
    columns = [lengths, energies] + ([] if dipoles is None else [dipoles])
    header = " ".join(["r/bohr", "E/hartree", "mu/au"][: len(columns)])
    np.savetxt(path, np.column_stack(columns), header=header)
    return path
