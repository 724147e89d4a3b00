"""What a kick may ask of W."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag.aliases import Curvature, Duration, Field, Momenta, PerAtom, Scalar, Unchecked
from jaxmag.components import Vectors

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)  # Bt = sum_k B[k] _CROSS[k]


def inverse_factorials(first: int, count: int, stride: int = 1) -> list[float]:
    return [1 / math.factorial(first + stride * k) for k in range(count)]


@dataclass
class Gyration(abc.ABC):
    """W as an operator on (N, 3) arrays. Its functions are exact to round-off for any size of h W.

    A kick is handed one, in the cheapest form that the model allows.

    Attributes:
        masses: Shape (N,).
        charges: Shape (N,).
        field: A 3-vector.
    """

    masses: PerAtom
    charges: PerAtom
    field: Field

    @abc.abstractmethod
    def apply(self, v: Momenta) -> Momenta:
        """W applied to `v`."""

    @abc.abstractmethod
    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        """With U = exp(`h` W): U v for one of `vectors`, U (v2 + U v1) for two, and so on."""

    @abc.abstractmethod
    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        """phi1(`h` W) `v`, with phi1(z) = (e^z - 1)/z."""

    @abc.abstractmethod
    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        """(1 - `h` W)^-1 `v`."""

    def berry(self) -> Curvature | float:
        """The Berry curvature as a matrix, or zero."""
        return 0.0

    def matrix(self) -> Float[Array, "coordinates coordinates"]:
        """W as a (3N, 3N) matrix."""
        cross, size = sum(self.field[k] * _CROSS[k] for k in range(3)), 3 * len(self.masses)
        lorentz = (np.eye(size // 3) * self.charges)[:, None, :, None] * jnp.asarray(cross)[
            :, None, :
        ]
        return jnp.asarray(self.berry() - lorentz.reshape(size, size)) / jnp.repeat(self.masses, 3)

    def frequency(self) -> Scalar:
        """The largest cyclotron frequency: the spectral radius of W."""
        roots = jnp.repeat(jnp.sqrt(self.masses), 3)
        return jnp.linalg.norm(self.matrix() * roots / roots[:, None], ord=2)

    def series(
        self, coefficients: Sequence[float], h: Duration, v: Unchecked[Momenta]
    ) -> Unchecked[Momenta]:
        """The sum of `coefficients`[k] (`h` W)^k `v`."""

        def horner(total: Vectors, coefficient: Array) -> tuple[Vectors, None]:
            return coefficient * v + h * self.apply(total), None

        return lax.scan(horner, coefficients[-1] * v, jnp.array(coefficients[-2::-1], float))[0]
