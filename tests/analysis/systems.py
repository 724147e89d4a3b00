"""Models and exact motions that the tests of spectra and ensembles share, and with them their
compilations.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmag as jm

KT = 300.0 * jm.units.kelvin
SAMPLES = 1024


class Well(eqx.Module):
    """kT (sum_a quadratic_a x_a^2 + quartic x^4 + cubic x^3), valid for x below `edge`."""

    quadratic: jax.Array
    cubic: jax.Array
    quartic: jax.Array
    edge: jax.Array

    def __call__(self, positions, field):
        x = positions[0, 0]
        energy = (
            (self.quadratic * positions[0] ** 2).sum() + self.cubic * x**3 + self.quartic * x**4
        )
        return KT * jnp.where(x < self.edge, energy, jnp.nan)


def well(quadratic, cubic=0.0, quartic=0.0, edge=np.inf):
    """A particle of mass 2 and charge 1.5."""
    return jm.Model(
        [2.0],
        [1.5],
        Well(*(jnp.asarray(np.array(x, float)) for x in (quadratic, cubic, quartic, edge))),
    )


def draw(model, field=0.0, seed=0, **options):
    key = jax.random.key(seed)
    return jm.ensemble(
        model, [[0, 0, 0]], temperature=300.0, key=key, samples=SAMPLES, field=field, **options
    )


def assert_mean(values, expected):
    """The mean over the first axis is within three standard errors."""
    values = np.asarray(values)
    deviations = (values.mean(axis=0) - expected) / (
        values.std(axis=0, ddof=1) / np.sqrt(len(values))
    )
    assert (np.abs(deviations) < 3.0).all(), deviations


def as_run(times, positions, velocities, field, dt=None, charge=1.5):
    """A motion that is known exactly, of particles of mass 2, as a run."""
    atoms = positions.shape[1]
    arrays = (times, positions, 2.0 * velocities, 0.0 * times, np.int32(0))
    return jm.Trajectory(
        *map(jax.device_put, arrays),
        jm.State(positions[-1], 2.0 * velocities[-1]),
        *map(jax.device_put, (np.array(field, float), np.full(atoms, 2.0), np.full(atoms, charge))),
        dipoles=jax.device_put(charge * positions.sum(axis=1)),
        dt=None if dt is None else jax.device_put(np.float64(dt)),
    )


def helix(field, velocity, times, dt=None):
    """A free ion of mass 2 and charge 1.5. It turns clockwise about the field."""
    axis = field / np.linalg.norm(field)
    rate = 0.75 * np.linalg.norm(field)
    along = (velocity @ axis) * axis
    side = np.cross(velocity, axis)
    cos = np.cos(rate * times)[:, None]
    sin = np.sin(rate * times)[:, None]
    positions = 40.0 + along * times[:, None] + ((velocity - along) * sin - side * cos) / rate
    return as_run(
        times,
        positions[:, None],
        (along + (velocity - along) * cos + side * sin)[:, None],
        field,
        dt,
    )
