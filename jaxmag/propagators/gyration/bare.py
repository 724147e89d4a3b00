"""W without curvature: a rotation of each atom's momentum about the field, linear in the number of
atoms.
"""

import jax.numpy as jnp

from jaxmag.aliases import Duration, Momenta, PerAtom, Scalar
from jaxmag.compiler.xla import computed_once
from jaxmag.propagators.gyration.interface import Gyration
from jaxmag.propagators.gyration.stumpff import stumpff


class BareGyration(Gyration):
    """For each atom (hW)^3 = -z hW with z = (h B Z/m)^2, so every function of hW is a quadratic in
    it.
    """

    def _cross(self, v: Momenta) -> Momenta:
        x, y, z = self.field[0], self.field[1], self.field[2]
        return jnp.stack(
            [v[:, 1] * z - v[:, 2] * y, v[:, 2] * x - v[:, 0] * z, v[:, 0] * y - v[:, 1] * x],
            axis=1,
        )

    _shared_cross = computed_once(_cross)

    def _angle_squared(self, h: Duration) -> PerAtom:
        return (h * self.charges / self.masses) ** 2 * (self.field**2).sum()

    @computed_once
    def _quadratic(self, h: Duration, first: PerAtom, second: PerAtom, v: Momenta) -> Momenta:
        """(1 + first hW + second (hW)^2) v."""
        rate = h * self.charges / self.masses
        once = self._shared_cross(v)
        return v + (first * rate)[:, None] * once + (second * rate**2)[:, None] * self._cross(once)

    def apply(self, v: Momenta) -> Momenta:
        return (self.charges / self.masses)[:, None] * self._cross(v)

    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        _, first, second, _ = stumpff(self._angle_squared(h))
        total = jnp.zeros_like(vectors[0])
        for v in vectors:
            total = self._quadratic(h, first, second, total + v)
        return total

    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        _, _, first, second = stumpff(self._angle_squared(h))
        return self._quadratic(h, first, second, v)

    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        both = 1.0 / (1.0 + self._angle_squared(h))
        return self._quadratic(h, both, both, v)

    def frequency(self) -> Scalar:
        return jnp.abs(self.charges / self.masses).max() * jnp.linalg.norm(self.field)
