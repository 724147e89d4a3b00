"""What a model of two atoms gives for the Hamiltonian, at many bonds in a field along z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.aliases import Field, Positions, Real
from jaxmag.checks import is_traced, known_values, namespace, on_device
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe

_CHUNK = 128  # points in a call, so that one compilation serves any number


class Places(NamedTuple):
    """The bonds r and the centres of mass (points, 3), and the fields along z (points,)."""

    bonds: Real
    centres: Real
    fields: Real

    @classmethod
    def on_grid(cls, lengths: Real, cosines: np.ndarray, field: Real) -> "Places":
        """Each length at each angle to the field, in the xz plane."""
        directions = np.stack([np.sqrt(1.0 - cosines**2), 0.0 * cosines, cosines], axis=-1)
        bonds = (lengths[:, None, None] * directions).reshape(-1, 3)
        return cls(bonds, np.zeros(bonds.shape), namespace(field).broadcast_to(field, len(bonds)))


class Values(NamedTuple):
    """At each place, or NaN where the model fails. F is Omega - Z Bt, in the coordinates (C, r)."""

    energy: Real
    slope: Real  # dE/d|r|
    kappa: Real  # F[C_x, r_y], which is kappa B
    outward: Real  # the magnetic field that F[r, r] stands for, along r
    carried: Real  # F[C_x, C_y], which is q B
    dipole: Real | None
    status: Real


def _shares(model: AbstractModel) -> Real:
    masses = namespace(model.masses).asarray(model.masses)
    return masses[::-1] * np.array([-1.0, 1.0]) / masses.sum()


def _geometries(model: AbstractModel, places: Places) -> tuple[Real, Real]:
    positions = places.centres[:, None] + _shares(model)[:, None] * places.bonds[:, None]
    return positions, places.fields[:, None] * np.array([0.0, 0.0, 1.0])


def _samples(model: AbstractModel, places: Places, found: tuple) -> Values:
    (energy, forces, curvature, dipole, status), xp, shares = (
        found,
        namespace(model, places, found),
        _shares(model),
    )
    lorentz = xp.kron(xp.diag(xp.asarray(model.charges)), np.cross(np.eye(3), [0.0, 0.0, 1.0]))
    f = (
        (0.0 if curvature is None else curvature) - places.fields[:, None, None] * lorentz
    ).reshape(-1, 2, 3, 2, 3)
    directions = places.bonds / xp.linalg.norm(places.bonds, axis=-1, keepdims=True)
    inner = xp.einsum("i,niajb,j->nab", shares, f, shares)[:, [1, 2, 0], [2, 0, 1]]
    slope, kappa = (
        -((shares @ forces) * directions).sum(axis=-1),
        f[:, :, 0, :, 1].sum(axis=1) @ shares,
    )
    carried, energy = f[:, :, 0, :, 1].sum(axis=(1, 2)), xp.where(status == 0, energy, np.nan)
    return Values(energy, slope, kappa, (inner * directions).sum(axis=-1), carried, dipole, status)


@quickly_compiled
def _vectorised(model: AbstractModel, places: Places) -> Values:
    def one(positions: Positions, field: Field) -> tuple:
        found = model.evaluate(positions, field)
        return (
            found.energy,
            found.forces,
            found.curvature,
            model.dipole_at(positions, field, found),
            found.status,
        )

    return _samples(model, places, jax.vmap(one)(*map(jnp.asarray, _geometries(model, places))))


class Sampler:
    """A model from outside JAX is asked point by point, each in the electronic state of the nearest
    one before.
    """

    def __init__(self, model: AbstractModel) -> None:
        self.model, self.probe, self.anchors = model, Probe(model), list[Point]()

    def __call__(self, places: Places) -> Values:
        if not self.model.differentiable_forces:
            return self._one_by_one(places)
        if is_traced(known_values((self.model, places))):
            return _vectorised(self.model, places)
        count = len(places.bonds)
        chunks = np.arange(count + -count % _CHUNK).reshape(-1, _CHUNK) % count
        parts = [
            _vectorised(self.model, on_device(Places(*(x[some] for x in places))))
            for some in chunks
        ]
        return jax.tree.map(lambda *x: namespace(x).concatenate(x)[:count], *parts)

    def _one_by_one(self, places: Places) -> Values:
        if is_traced((self.model, places)):
            raise TypeError(
                "the levels of a model from outside JAX cannot be traced: use fit_surface first"
            )
        rows = []
        for positions, field in zip(*map(np.asarray, _geometries(self.model, places)), strict=True):
            self.anchors = self.anchors or [self.probe.fresh(positions, field)]
            near = min(
                self.anchors,
                key=lambda x: np.abs(x.positions - positions).sum() + abs(x.field[2] - field[2]),
            )
            try:
                self.anchors.append(point := self.probe.warm_start(near, positions, field))
            except ValueError:
                point = near._replace(energy=np.nan)
            rows.append((point.energy, point.forces, point.curvature, point.dipole, 0))
        return _samples(self.model, places, jax.tree.map(lambda *x: np.array(x), *rows))
