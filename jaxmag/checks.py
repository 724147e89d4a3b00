"""Conversion of users' input to arrays, with errors that name the cause.

Shapes are always checked. Values are checked where they are known; traced values are left to a
run's status.
"""

import codecs
import functools
import operator
import os
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import NoReturn, SupportsIndex, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmag.aliases import Field, Fields, PerAtom, Positions, Real

T = TypeVar("T")

ENCODING_BYTES = 200  # the first bytes of a file, from which its encoding is told
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@functools.cache
def _first_process() -> int:
    """The id of the process that first computed something. A forked copy of it has another."""
    return os.getpid()


def require_x64() -> None:
    """Raise unless JAX is in 64-bit mode, and warn in a process that was forked after using JAX."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "jaxmag needs 64-bit mode. A worker process, as of joblib or Dask, does not inherit "
            "that mode, and needs JAX_ENABLE_X64=1 in its environment. In a script or a notebook, "
            'turn it on first: jax.config.update("jax_enable_x64", True)'
        )
    if os.getpid() != _first_process():
        warnings.warn(
            "this process was forked from one that had used JAX, whose threads a fork loses, so "
            'it may hang. Start workers afresh, as multiprocessing.get_context("spawn").Pool '
            "does, with JAX_ENABLE_X64=1 set",
            RuntimeWarning,
            stacklevel=1,  # one place, so that each worker says it once
        )


def require_double(array: object) -> None:
    """Raise if an array that jaxmag made in 64 bits has since been rounded to 32."""
    if isinstance(array, jax.Array) and array.dtype == np.float32:
        raise ValueError(
            "this object has been rounded to 32 bits, since it was unpickled before 64-bit mode "
            "was on, as in a new worker process. Set JAX_ENABLE_X64=1 in the workers' "
            "environment, or make the object in the worker"
        )


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def refusing_derivatives(
    reason: str, error: type[Exception] = NotImplementedError
) -> Callable[[T], T]:
    """An identity that raises `error(reason)` where it is differentiated."""

    def refuse(primals: tuple, tangents: tuple) -> NoReturn:
        raise error(reason)

    identity = jax.custom_jvp(lambda values: values)
    identity.defjvp(refuse)
    return identity


def known_values(tree: PyTree) -> PyTree:
    """`tree` without the tracers of a plain `jax.grad` or `jax.jvp`, whose values are known.

    Other tracers stay.
    """

    def value(leaf: object) -> object:
        concrete = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if concrete is None else concrete

    return jax.tree.map(value, tree)


def as_real(name: str, value: object, *, finite: bool = True) -> Real:
    """`value` in float64, as a NumPy array unless it is traced.

    NumPy's works before 64-bit mode is on. An error calls the value by `name`.
    """
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"{name} must hold real numbers, got {value!r:.60}")
    if is_traced(array):
        require_x64()
    elif finite and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(np.float64)


def as_array(name: str, value: object, *, finite: bool = True) -> Array:
    """`value` as a float64 JAX array."""
    require_x64()
    return on_device(as_real(name, value, finite=finite))


def namespace(*values: PyTree) -> ModuleType:
    """NumPy for known values, which then compile nothing, and JAX's NumPy for traced ones."""
    return jnp if is_traced(values) else np


def on_device(tree: PyTree) -> PyTree:
    """`tree` with JAX's arrays in place of NumPy's.

    They stay known under `jit`, and nothing is compiled for them.
    """
    with jax.ensure_compile_time_eval():
        leaves, structure = jax.tree.flatten(tree)
        # In one call, since each takes a while however small its arrays are.
        on_host = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)]
        moved = iter(jax.device_put(on_host))
        leaves = [leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves]
        return jax.tree.unflatten(structure, leaves)


def as_scalar(name: str, value: object, *, minimum: float | None = None) -> Real:
    number = as_real(name, value)
    if number.shape != ():
        raise ValueError(f"{name} must be a single number, got shape {number.shape}")
    if minimum is not None and not is_traced(number) and number < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, got {float(number):g}")
    return number


def as_count(name: str, value: object, *, minimum: int = 1) -> int:
    """A whole number that is known at compile time. 1e6 counts as whole."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shape of the result, so it cannot be traced: pass a Python int"
        )
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    return count


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def as_key(key: object) -> Array:
    """One JAX random key, typed or raw."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            is_single = key.ndim == 0
        else:
            is_single = key.ndim == 1 and key.dtype == np.uint32
        if is_single:
            return jnp.asarray(key)
    seed = key if isinstance(key, int) else 0
    raise TypeError(f"key must be a JAX key, such as jax.random.key({seed})")


def _along_z(strength: Real) -> Real:
    xp = namespace(strength)
    return xp.stack([xp.zeros_like(strength), xp.zeros_like(strength), strength], axis=-1)


def as_field(field: object) -> Field:
    """A 3-vector, from a 3-vector or a number meaning along z."""
    array = as_real("field", field)
    if array.shape not in ((), (3,)):
        raise ValueError(
            f"field must be a number or a 3-vector, got shape {array.shape}. For several, use "
            "`sweep`"
        )
    return as_array("field", array if array.ndim else _along_z(array))


def as_fields(fields: object) -> Fields:
    """An (n, 3) array, from n 3-vectors or n numbers meaning along z."""
    array = as_real("fields", fields, finite=False)
    if array.ndim == 0 or array.shape[1:] not in ((), (3,)) or array.size == 0:
        raise ValueError(
            f"fields must have shape (n,) or (n, 3) with n at least 1, got shape {array.shape}"
        )
    return as_array("fields", array if array.ndim == 2 else _along_z(array), finite=False)


def as_positions(positions: object, atoms: int) -> Positions:
    array = as_array("positions", positions)
    if array.shape != (atoms, 3):
        raise ValueError(
            f"positions must have shape ({atoms}, 3) for this model's {atoms} atoms, got "
            f"{array.shape}"
        )
    return array


def as_particles(masses: object, charges: object) -> tuple[PerAtom, PerAtom]:
    """Positive masses and finite charges, one of each per atom."""
    require_x64()
    masses = as_real("masses", masses)
    charges = as_real("charges", charges)
    if masses.ndim != 1 or masses.size == 0:
        raise ValueError(
            f"masses must have shape (N,), one for each atom, got shape {masses.shape}"
        )
    if charges.shape != masses.shape:
        raise ValueError(
            f"charges must have the shape of masses, {masses.shape}, got shape {charges.shape}"
        )
    if not is_traced(masses) and (masses <= 0).any():
        atom = int(np.argmin(masses))
        raise ValueError(f"masses must be positive, but atom {atom} has mass {masses[atom]:g}")
    return as_array("masses", masses), as_array("charges", charges)


def encoding_of(raw: bytes) -> str:
    """The encoding of a file that begins with these bytes: UTF-8 unless they show another.

    That is shown by a byte-order mark, or by the zeros that UTF-16 has in every ASCII character.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:ENCODING_BYTES]
    if b"\0" not in head:
        return "utf-8-sig"
    zeros_come_first = head[::2].count(0) > head[1::2].count(0)
    return "utf-16-be" if zeros_come_first else "utf-16-le"
