"""Analytic molecules with the symmetries of real ones, in a form that the fit's polynomials do not contain."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmag as jm
from jaxmag.checks import as_field
from tests.support import cross_matrix

WATER = np.array([[0.0, 0.0, 0.0], [1.43, 1.11, 0.0], [-1.43, 1.11, 0.0]])
DIATOMIC = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.8]])


def clouds(charges, positions, field):
    """The centre of each atom's electrons, drawn towards the other atoms and along the field."""
    bonds = positions[None] - positions[:, None]
    pull = 0.06 * charges**0.5 * jnp.exp(-(bonds**2 + jnp.cross(field, bonds) ** 2 / 3).sum(axis=-1) / 5)
    return positions + (pull[..., None] * (bonds + 0.3 * field * jnp.sin(bonds @ field)[..., None])).sum(axis=1)


class Toy(jm.AbstractModel):
    """Morse bonds between all pairs, with rigid clouds of electrons: a closed curvature, and a dipole."""

    masses: jax.Array
    charges: jax.Array
    electrons: jax.Array
    lengths: jax.Array
    depths: jax.Array
    spin: float = 0.0

    def potential(self, positions, field):
        i, j = np.triu_indices(len(positions), 1)
        bonds = positions[j] - positions[i]
        morse = self.depths * (1 - jnp.exp(self.lengths - jnp.linalg.norm(bonds, axis=1))) ** 2
        squeezed = jnp.sqrt(1 + (jnp.cross(field, bonds) ** 2).sum(axis=1) / 4)
        return morse.sum() + 0.05 * squeezed.sum() + self.spin * jnp.sqrt(field @ field + 1e-300)

    def evaluate(self, positions, field):
        return _evaluate(self, jnp.asarray(positions, float), as_field(field))


@eqx.filter_jit
def _evaluate(self, positions, field):
    energy, gradient = jax.value_and_grad(self.potential)(positions, field)
    moves = jax.jacfwd(lambda x: clouds(self.charges, x.reshape(-1, 3), field))(positions.ravel())
    curvature = jnp.einsum("k,kia,ij,kjb->ab", self.electrons, moves, cross_matrix(field), moves)
    dipole = self.charges @ positions - self.electrons @ clouds(self.charges, positions, field)
    return jm.Evaluation(energy, -gradient, curvature, dipole=dipole)


def toy(positions, charges, *, charge=0.0, spin=0.0, kind=Toy):
    """A molecule whose minimum at zero field is `positions`."""
    i, j = np.triu_indices(len(positions), 1)
    lengths, charges = np.linalg.norm(positions[j] - positions[i], axis=1), np.array(charges, float)
    arrays = 1836.0 * (2 * charges - 1), charges, charges * (1 - charge / charges.sum()), lengths, 0.8 / lengths**2
    return kind(*map(jnp.asarray, arrays), spin)
