"""Model diatomics for the tests. Their parameters are arrays, so that each kind compiles once."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxmag as jm

CM = jm.units.inverse_cm
BOND = [[0, 0, 0], [0, 0, 1.4]]


class Toy(eqx.Module):
    electrons: jax.Array
    depth: jax.Array
    squeeze: jax.Array

    def energy(self, x, b):
        d = jnp.linalg.norm(r := x[1] - x[0])
        return self.depth * (1 - jnp.exp(1.4 - d)) ** 2 + self.squeeze * (
            jnp.cross(b, r) ** 2
        ).sum() * jnp.exp(-d / 2)

    def curvature(self, x, b):
        def connection(x):
            d = jnp.linalg.norm(r := x[1] - x[0])
            own = jnp.outer(jnp.array([0.3 * jnp.exp(-d / 2), -0.5 / (1 + d)]), jnp.cross(b, r))
            return own + self.electrons * jnp.cross(b, x.mean(axis=0)) / 4

        slopes = jax.jacfwd(connection)(x).reshape(6, 6)
        return slopes - slopes.T

    def dipole(self, x, b):
        return (3 - self.electrons) * x.mean(axis=0) + 0.1 * (x[1] - x[0]) * jnp.linalg.norm(
            x[1] - x[0]
        )


def toy(electrons, masses=(7296.0, 1837.0), depth=0.17, squeeze=0.02):
    own = Toy(*(jnp.asarray(x, float) for x in (electrons, depth, squeeze)))
    return jm.Model(masses, [2.0, 1.0], own.energy, own.curvature, own.dipole)


class Curve(eqx.Module):
    """A Morse well, a Lennard-Jones well and a Gaussian dip at 4.4 bohr, each with its depth."""

    morse: jax.Array
    lennard_jones: jax.Array
    dip: jax.Array
    steepness: jax.Array
    length: jax.Array

    def at(self, r):
        morse = (1 - jnp.exp(-self.steepness * (r - self.length))) ** 2 - 1
        attraction = (self.length / r) ** 6
        dip = jnp.exp(-(((r - 4.4) / 0.9) ** 2))
        return (
            self.morse * morse + self.lennard_jones * attraction * (attraction - 2) - self.dip * dip
        )

    def __call__(self, x, b):
        return self.at(jnp.linalg.norm(x[1] - x[0]))


def _diatomic(masses, charge, *parameters):
    curve = Curve(*(jnp.asarray(value, float) for value in parameters))
    model = jm.Model([mass * jm.units.amu for mass in masses], [charge, -charge], curve)
    return model, [[0, 0, 0], [0, 0, parameters[-1]]]


def morse(depth, harmonic, length, masses, charge=0.0, dip=0.0):
    """A model and its positions, from cm-1, bohr and u. Energies count from dissociation."""
    reduced_mass = jm.units.amu * masses[0] * masses[1] / sum(masses)
    steepness = harmonic * CM * (reduced_mass / (2 * depth * CM)) ** 0.5
    return _diatomic(masses, charge, depth * CM, 0.0, dip * CM, steepness, length)


def lennard_jones(depth, length, mass):
    return _diatomic((mass, mass), 0.0, 0.0, depth * CM, 0.0, 1.0, length)
