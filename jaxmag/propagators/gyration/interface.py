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

# The generators of rotations, (axis, 3, 3): _GENERATORS[k] v = e_k x v.
_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)


def inverse_factorials(first: int, count: int, stride: int = 1) -> list[float]:
    """The `count` numbers 1/first!, 1/(first + stride)!, 1/(first + 2 stride)! and so on."""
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
        n_atoms = len(self.masses)
        cross_with_field = sum(self.field[k] * _GENERATORS[k] for k in range(3))  # Bt, (3, 3)
        charges = (np.eye(n_atoms) * self.charges)[:, None, :, None]  # Z, (atom, 1, atom, 1)
        lorentz = charges * jnp.asarray(cross_with_field)[:, None, :]  # (atom, 3, atom, 3)
        on_velocities = self.berry() - lorentz.reshape(3 * n_atoms, 3 * n_atoms)
        return jnp.asarray(on_velocities) / jnp.repeat(self.masses, 3)

    def frequency(self) -> Scalar:
        """The largest cyclotron frequency: the spectral radius of W."""
        root_masses = jnp.repeat(jnp.sqrt(self.masses), 3)
        antisymmetric = self.matrix() * root_masses / root_masses[:, None]
        return jnp.linalg.norm(antisymmetric, ord=2)

    def series(
        self, coefficients: Sequence[float], h: Duration, v: Unchecked[Momenta]
    ) -> Unchecked[Momenta]:
        """The sum of `coefficients`[k] (`h` W)^k `v`."""

        def horner_step(total: Vectors, coefficient: Array) -> tuple[Vectors, None]:
            return coefficient * v + h * self.apply(total), None

        highest_term = coefficients[-1] * v
        lower_coefficients = jnp.array(coefficients[-2::-1], float)
        total, _ = lax.scan(horner_step, highest_term, lower_coefficients)
        return total
