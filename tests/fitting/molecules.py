"""Analytic molecules with the symmetries of real ones, in a form that the fit's polynomials do not
contain.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxmag as jm
from jaxmag.checks import as_field
from tests.support import cross_matrix

WATER = np.array([[0.0, 0.0, 0.0], [1.43, 1.11, 0.0], [-1.43, 1.11, 0.0]])
AMMONIA = np.array(
    [[0.0, 0.0, 0.8], [1.76, 0.0, 0.0], [-0.88, 0.88 * 3**0.5, 0.0], [-0.88, -0.88 * 3**0.5, 0.0]]
)
ACETYLENE = np.outer([-3.1, -1.1, 1.1, 3.1], [0.0, 0.0, 1.0])
DIATOMIC = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.8]])


def clouds(charges, positions, field):
    """The centre of each atom's electrons, drawn towards the other atoms and along the field."""
    bonds = positions[None] - positions[:, None]
    squeezed = (bonds**2 + jnp.cross(field, bonds) ** 2 / 3).sum(axis=-1)
    pull = 0.06 * charges**0.5 * jnp.exp(-squeezed / 5)
    along_field = 0.3 * field * jnp.sin(bonds @ field)[..., None]
    return positions + (pull[..., None] * (bonds + along_field)).sum(axis=1)


class Toy(jm.AbstractModel):
    """Morse bonds between all pairs, with rigid clouds of electrons: a closed curvature, and a
    dipole.
    """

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


class Acetylene(Toy):
    """Either H may be bound to either C."""

    def potential(self, positions, field):
        return jnp.minimum(
            *(
                Toy.potential(self, positions[np.array(order)], field)
                for order in ([0, 1, 2, 3], [3, 1, 2, 0])
            )
        )


@eqx.filter_jit
def _evaluate(self, positions, field):
    energy, gradient = jax.value_and_grad(self.potential)(positions, field)
    moves = jax.jacfwd(lambda x: clouds(self.charges, x.reshape(-1, 3), field))(positions.ravel())
    curvature = jnp.einsum("k,kia,ij,kjb->ab", self.electrons, moves, cross_matrix(field), moves)
    dipole = self.charges @ positions - self.electrons @ clouds(self.charges, positions, field)
    return jm.Evaluation(energy, -gradient, curvature, dipole=dipole)


def toy(positions, charges, *, charge=0.0, spin=0.0, kind=Toy):
    """A molecule whose minimum at zero field is `positions`, or a little longer if they are in a
    line.
    """
    i, j = np.triu_indices(len(positions), 1)
    lengths = np.linalg.norm(positions[j] - positions[i], axis=1)
    depths = 0.8 / lengths**2
    # bonds that span others push outwards, and resist bending
    if np.linalg.matrix_rank(positions - positions[0]) == 1:
        lengths[j > i + 1] += 1.5
    charges = np.array(charges, float)
    masses = 1836.0 * (2 * charges - 1)
    electrons = charges * (1 - charge / charges.sum())
    return kind(*map(jnp.asarray, (masses, charges, electrons, lengths, depths)), spin)


@eqx.filter_jit
def evaluate(model, positions, field):
    return model.evaluate(positions, field)


def measured_errors(model, surface, count=60):
    """RMS errors at shapes from Metropolis walks on `model` at 1000 K, below max_energy, in random
    fields.
    """
    random = np.random.default_rng(1)
    kt = 1000.0 * jm.units.kelvin
    fields = Rotation.random(count, rng=random).apply([0.0, 0.0, 1.0]) * random.uniform(
        *surface.fields, (count, 1)
    )
    energy = jax.jit(jax.vmap(model.potential))
    positions = np.tile(surface.geometry, (count, 1, 1))
    now = floor = np.asarray(energy(positions, fields))
    for _ in range(400):
        trial = positions + 0.05 * random.normal(size=positions.shape)
        new = np.asarray(energy(trial, fields))
        accepted = new < now + kt * random.exponential(size=count)
        moved = accepted & (new < floor + surface.max_energy)
        positions = np.where(moved[:, None, None], trial, positions)
        now = np.where(moved, new, now)
    pairs = [
        (evaluate(surface, *point), model.evaluate(*point))
        for point in zip(positions, fields, strict=True)
    ]
    return {
        name: np.sqrt(
            np.mean([np.square(np.subtract(getattr(a, name), getattr(b, name))) for a, b in pairs])
        )
        for name in ("energy", "forces", "curvature", "dipole")
    }


def assert_symmetric(surface, order, seed):
    """What holds by construction: under a shift, a rotation or reflection, a reversed field, and
    this exchange.
    """
    random = np.random.default_rng(seed)
    atoms = len(order)
    positions = np.asarray(surface.geometry) + 0.03 * random.normal(size=(atoms, 3))
    field = Rotation.random(rng=random).apply([0.0, 0.0, random.uniform(*surface.fields)])
    mirror, sign = random.choice([-1.0, 1.0], 2)
    turn = mirror * Rotation.random(rng=random).as_matrix()
    shift = 5.0 * random.normal(size=3)
    first = evaluate(surface, positions, field)
    second = evaluate(surface, positions[order] @ turn.T + shift, sign * mirror * turn @ field)
    assert first.status == second.status == jm.Status.OK
    whole = np.kron(np.eye(atoms)[order], turn)
    omega = np.asarray(first.curvature)
    for found, expected in (
        (second.energy, first.energy),
        (np.ravel(second.forces), whole @ np.ravel(first.forces)),
        (second.curvature, sign * whole @ omega @ whole.T),
        (second.dipole, turn @ np.asarray(first.dipole) + surface.total_charge * shift),
        (omega, -omega.T),
        (
            omega.reshape(atoms, 3, atoms, 3).sum(axis=(0, 2)),
            surface.electrons * np.cross(np.eye(3), field),
        ),
    ):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
