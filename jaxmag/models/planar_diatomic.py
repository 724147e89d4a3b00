"""The paper's model: a diatomic that moves in the plane normal to the field."""

from importlib import resources
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag import units
from jaxmag.checks import as_array, as_particles
from jaxmag.models.interface import Evaluation, PlanarCurvature
from jaxmag.models.spline import Spline, fit, lowest_point, polynomial
from jaxmag.models.surface import AbstractSurface, Samples
from jaxmag.status import Status, first_failure, unless
from jaxmag.xla import materialize

_FLAT = 1e-12  # the relative size of a component that is round-off, as in a field rotated onto z
_CONSISTENT = 1e-4  # how far a derived charge may be from the table's


class PlanarDiatomic(AbstractSurface):
    """A diatomic perpendicular to a field along z, from a table over the bond length d.

        Omega_IJ = -Q_IJ Bt - P_IJ (Bt u u^T - u u^T Bt),    u = (R2 - R1)/d

    A true Berry curvature has two free charges, X = d (P12 - Q12 - Q22) and Q22. If the table bears that out, the
    others are derived from those two splines, and the exact motion conserves the pseudomomentum. If not, because it is
    coarse or approximate, P12 has a spline of its own.
    """

    spline: Spline  # E, X, Q22, and perhaps P12
    electrons: float = eqx.field(static=True)

    in_plane = True

    def __init__(
        self,
        symbols: tuple[str, ...] | None,
        masses: Any,
        charges: Any,
        electrons: float,
        table: dict[str, np.ndarray],
        samples: Samples | None = None,
    ) -> None:
        """`table` has the columns d (increasing), E, Q12, Q22 and P12."""
        d = table["d"]
        x = d * (table["P12"] - table["Q12"] - table["Q22"])
        derived = (x / d - fit(d, x)(d, nu=1)) / 2
        own = [] if np.abs(derived - table["P12"]).max() <= _CONSISTENT else [table["P12"]]
        self.spline = Spline(d, np.stack([table["E"], x, table["Q22"], *own], axis=1))
        self.masses, self.charges = as_particles(masses, charges)
        self.geometry = as_array("geometry", [[0.0, 0.0, 0.0], [lowest_point(d, table["E"]), 0.0, 0.0]])
        self.electrons, self.symbols, self.samples, self.any_field = electrons, symbols, samples, samples is None

    def _profile(self, d: Array, piece: Array, offset: Array) -> tuple[Array, ...]:
        """E, dE/dd, Q11, Q12, Q22 and P12."""
        one = jnp.ones_like(offset)
        energy, slope = jax.jvp(lambda t: polynomial(piece[:, 0], t), (offset,), (one,))
        x, x_slope = jax.jvp(lambda t: polynomial(piece[:, 1], t), (offset,), (one,))
        q22, x_over_d = polynomial(piece[:, 2], offset), x / d
        p12 = polynomial(piece[:, 3], offset) if piece.shape[1] > 3 else 0.5 * (x_over_d - x_slope)
        q12 = p12 - q22 - x_over_d
        return energy, slope, -self.electrons - 2.0 * q12 - q22, q12, q22, p12

    def _perpendicular(self, d: Array, piece: Array, offset: Array) -> tuple[Array, ...]:
        energy, _, *charges = self._profile(d, piece, offset)
        return energy, *charges

    def _evaluate(self, positions: Array, field: Array, status: Array) -> Evaluation:
        dx, dy = positions[1, 0] - positions[0, 0], positions[1, 1] - positions[0, 1]
        d = jnp.sqrt(dx * dx + dy * dy)
        status = first_failure(status, unless(self.spline.covers(d), Status.OUT_OF_RANGE))
        piece, offset = self.spline.piece(d)
        offset, ux, uy = materialize((offset + jnp.where(status == 0, 0.0, jnp.nan), dx / d, dy / d))
        energy, slope, q11, q12, q22, p12 = materialize(self._profile(d, piece, offset))

        cos, sin, zero = p12 * (ux * ux - uy * uy), p12 * 2.0 * ux * uy, jnp.zeros_like(d)
        elements = tuple(field[2] * element for element in (q11, sin, q12 - cos, -q12 - cos, -sin, q22))
        forces = jnp.stack([slope * ux, slope * uy, zero, -slope * ux, -slope * uy, zero]).reshape(2, 3)
        forces, elements = materialize((forces, elements))
        return Evaluation(energy, forces, PlanarCurvature(elements), status)

    def check_start(self, positions: Array, momenta: Array, field: Array) -> Array:
        upright = jnp.abs(field[:2]).max() <= _FLAT * jnp.abs(field[2])
        level = jnp.abs(positions[1, 2] - positions[0, 2]) <= _FLAT * jnp.abs(positions).max()
        still = jnp.abs(momenta[:, 2]).max() <= _FLAT * jnp.abs(momenta).max()
        return first_failure(
            unless(upright, Status.TILTED_FIELD),
            unless(level & still, Status.OUT_OF_PLANE),
            super().check_start(positions, momenta, field),
        )

    def pseudomomentum(self, positions: Array, momenta: Array, field: Array) -> Array:
        if self.spline.coefficients.shape[-1] > 3:
            raise ValueError("this table's charges are too coarse or approximate to define a pseudomomentum")
        bond = positions[1] - positions[0]
        d = jnp.linalg.norm(bond)
        dipole = self.charges @ positions - self.electrons * positions[0] - self.spline(d)[1] * bond / d
        return momenta.sum(axis=0) + jnp.cross(field, dipole)


def heh_plus() -> PlanarDiatomic:
    """The paper's HeH+: Hartree-Fock with uncontracted aug-cc-pVTZ London orbitals at 0.1 B0, from 0.7 to 10 bohr.

    Atom 0 is 4He and atom 1 is 1H. As in the paper, this one table serves at every field strength.

    >>> round(float(heh_plus().geometry[1, 0]), 5)
    1.45576
    """
    text = resources.files("jaxmag").joinpath("data/heh_plus_B0.1.csv").read_text()
    rows = np.genfromtxt([line for line in text.splitlines() if not line.startswith("#")], delimiter=",", names=True)
    table = {"d": rows["d"], "E": rows["E"], "Q12": rows["Q_HeH"], "Q22": rows["Q_HH"], "P12": rows["P_HeH"]}
    masses = np.array([4.00260325413, 1.00782503223]) * units.amu
    return PlanarDiatomic(("He", "H"), masses, [2.0, 1.0], 2, table)
