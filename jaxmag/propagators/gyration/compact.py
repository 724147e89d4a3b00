"""W as a general matrix, in the form that is quickest to compile. Reverse mode cannot pass through it.

It serves models whose forces come from outside JAX. Their runs have no derivatives, and beside their evaluations the
cost of a kick is nothing, while the compilation of `DenseGyration`'s many forms would be most of a short run.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Duration, Momenta
from jaxmag.propagators.gyration.dense import DenseGyration
from jaxmag.propagators.gyration.interface import inverse_factorials

_TERMS = 18  # of phi1, which reach round-off up to a norm of 1
_MAX_PARTS = 10_000  # a kick that turns by more radians than this is NaN, so that a blow-up ends at once


@dataclass
class CompactGyration(DenseGyration):
    def apply(self, v: Momenta) -> Momenta:
        return (v.reshape(-1) @ self._columns).reshape(v.shape)

    def _flow(self, h: Duration, start: Momenta, source: Momenta) -> Momenta:
        """y(1), from dy/dt = hW y + source and y(0) = start, in parts that are short enough for one series."""
        size = self._norm(h)
        parts = jnp.where(size <= _MAX_PARTS, jnp.floor(size) + 1.0, 1.0)

        def part(_: Array, y: Momenta) -> Momenta:
            return y + self.series(inverse_factorials(1, _TERMS), h / parts, (h * self.apply(y) + source) / parts)

        return lax.fori_loop(0, parts.astype(int), part, jnp.where(size <= _MAX_PARTS, start, jnp.nan))

    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        zero = jnp.zeros_like(vectors[0])
        return lax.scan(lambda total, v: (self._flow(h, total + v, zero), None), zero, jnp.stack(vectors))[0]

    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        return self._flow(h, jnp.zeros_like(v), v)

    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        return self._solve(h, v)
