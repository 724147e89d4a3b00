"""W without curvature: each atom's momentum rotates about the field, at its cyclotron frequency.

The cost is linear in the number of atoms.
"""

import jax.numpy as jnp

from jaxmag.aliases import Duration, Momenta, PerAtom, Scalar
from jaxmag.compiler.xla import computed_once
from jaxmag.propagators.gyration.interface import Gyration
from jaxmag.propagators.gyration.stumpff import stumpff


class BareGyration(Gyration):
    """W v = (Z/m) v x B for each atom.

    With the angle t = h B Z/m, (hW)^3 = -t^2 hW. So every function of hW is a quadratic in it:

        exp(hW) = 1 + c1 hW + c2 (hW)^2          Rodrigues' formula
        phi1(hW) = 1 + c2 hW + c3 (hW)^2
        (1 - hW)^-1 = 1 + (hW + (hW)^2) / (1 + t^2)

    The c_k are the Stumpff functions of t^2.
    """

    def _cross_field(self, v: Momenta) -> Momenta:
        """v x B for each atom, in slices, which XLA fuses."""
        bx = self.field[0]
        by = self.field[1]
        bz = self.field[2]
        x = v[:, 1] * bz - v[:, 2] * by
        y = v[:, 2] * bx - v[:, 0] * bz
        z = v[:, 0] * by - v[:, 1] * bx
        return jnp.stack([x, y, z], axis=1)

    _stored_cross_field = computed_once(_cross_field)

    def _angle_squared(self, h: Duration) -> PerAtom:
        return (h * self.charges / self.masses) ** 2 * (self.field**2).sum()

    @computed_once
    def _polynomial(self, h: Duration, linear: PerAtom, quadratic: PerAtom, v: Momenta) -> Momenta:
        """(1 + `linear` hW + `quadratic` (hW)^2) v."""
        angle_per_field = h * self.charges / self.masses
        crossed = self._stored_cross_field(v)
        to_first_order = v + (linear * angle_per_field)[:, None] * crossed
        second_order = (quadratic * angle_per_field**2)[:, None] * self._cross_field(crossed)
        return to_first_order + second_order

    def apply(self, v: Momenta) -> Momenta:
        return (self.charges / self.masses)[:, None] * self._cross_field(v)

    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        functions = stumpff(self._angle_squared(h))
        total = jnp.zeros_like(vectors[0])
        for v in vectors:
            total = self._polynomial(h, functions.c1, functions.c2, total + v)
        return total

    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        functions = stumpff(self._angle_squared(h))
        return self._polynomial(h, functions.c2, functions.c3, v)

    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        coefficient = 1.0 / (1.0 + self._angle_squared(h))
        return self._polynomial(h, coefficient, coefficient, v)

    def frequency(self) -> Scalar:
        return jnp.abs(self.charges / self.masses).max() * jnp.linalg.norm(self.field)
