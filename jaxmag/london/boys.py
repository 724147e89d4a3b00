"""The Boys function F_n(z), the integral of t^2n exp(-z t^2) over 0 < t < 1, for complex z."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

_TERMS = 40
_POLE = np.sqrt(_TERMS / np.sqrt(2.0))


@functools.cache
def _faddeeva_coefficients() -> np.ndarray:
    """Weideman's rational approximation of the Faddeeva function, from the lowest power up.

    w(is) = (2 p(Z) / (L + s) + 1 / sqrt(pi)) / (L + s), with Z = (L - s) / (L + s) and Re s >= 0. The coefficients
    of p are the cosine coefficients of (L^2 + t^2) exp(-t^2) in the angle of t = L tan(angle / 2).
    """
    angles = np.pi * (np.arange(4 * _TERMS) + 0.5) / (4 * _TERMS)
    squares = (_POLE * np.tan(angles / 2.0)) ** 2
    return (np.cos(np.outer(np.arange(1, _TERMS + 1), angles)) * (_POLE**2 + squares) * np.exp(-squares)).mean(axis=1)


def boys(order: int, z: Complex[Array, "*shape"], damping: Float[Array, "*shape"]) -> Complex[Array, "orders *shape"]:
    """exp(-damping) F_n(z) for n = 0, ..., `order`.

    London phases make Re z as low as -damping, where F_n alone overflows, so the two are never formed apart.
    Near zero a power series gives the highest order, and the recursion runs down. Elsewhere the Faddeeva function
    gives the lowest, and it runs up. Either direction is unstable in the other's region.
    """
    # XLA's complex square root and division guard against overflow, at the price of a dozen kernels to compile.
    size = jnp.sqrt(z.real**2 + z.imag**2 + 1e-30)
    near, larger = size < 0.5 * order + 1.0, jnp.sqrt(0.5 * (size + jnp.abs(z.real)))
    smaller = 0.5 * z.imag / larger
    root = jnp.where(
        z.real >= 0.0, lax.complex(larger, smaller), lax.complex(jnp.abs(smaller), jnp.copysign(larger, z.imag))
    )
    inverse = (_POLE + root.conj()) * (1.0 / (_POLE**2 + 2.0 * _POLE * root.real + size))
    decay, reciprocal = jnp.exp(-z - damping), 1.0 / size

    series = np.cumprod(2.0 / (2 * order + 1 + 2 * np.arange(_TERMS))) / 2.0
    variable = jnp.where(near, z, (_POLE - root) * inverse)

    def horner(total: Array, coefficients: Array) -> tuple[Array, None]:
        return total * variable + jnp.where(near, coefficients[0], coefficients[1]), None

    table = jnp.asarray(np.stack([series, _faddeeva_coefficients()], axis=1)[::-1])
    polynomial, _ = lax.scan(horner, jnp.zeros_like(z), table, unroll=4)
    faddeeva = (2.0 * polynomial * inverse + 1.0 / np.sqrt(np.pi)) * inverse
    lowest = 0.5 * np.sqrt(np.pi) * (jnp.exp(-damping) - decay * faddeeva) * root.conj() * reciprocal
    half_inverse = 0.5 * z.conj() * reciprocal**2

    def recur(value: Array, step: Array) -> tuple[Array, Array]:
        down = (2.0 * z * value + decay) * (1.0 / (2.0 * (order - step) - 1.0))
        return jnp.where(near, down, ((2.0 * step + 1.0) * value - decay) * half_inverse), value

    _, values = lax.scan(recur, jnp.where(near, decay * polynomial, lowest), jnp.arange(order + 1.0))
    return jnp.where(near, values[::-1], values)
