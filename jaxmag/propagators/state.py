"""Positions and momenta, and Maxwell starts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag import units
from jaxmag.checks import as_array, as_scalar
from jaxmag.models.functions import as_model


class State(eqx.Module):
    """Positions and kinetic momenta, each of shape (N, 3). A leading axis makes a batch of starts."""

    positions: Array
    momenta: Array

    def __init__(self, positions: Any, momenta: Any) -> None:
        self.positions = as_array("positions", positions, finite=False)
        self.momenta = as_array("momenta", momenta, finite=False)
        shape = self.positions.shape
        if len(shape) < 2 or shape[-1] != 3 or 0 in shape:
            raise ValueError(f"positions must have shape (N, 3), or (starts, N, 3) for a batch, got shape {shape}")
        if self.momenta.shape != shape:
            raise ValueError(f"momenta must have the shape of positions, {shape}, got shape {self.momenta.shape}")


def check_atoms(model: Any, positions: Array) -> None:
    if positions.shape[-2:] != (len(model.masses), 3):
        raise ValueError(f"the model has {len(model.masses)} atoms, but positions have shape {positions.shape}")


def own_geometry(model: Any, positions: Any) -> Any:
    """`positions`, or the model's geometry if they are None."""
    if positions is None and (positions := getattr(model, "geometry", None)) is None:
        raise ValueError("this model has no geometry of its own: pass positions")
    return positions


def kinetic_energy(masses: Array, momenta: Array) -> Array:
    squares = momenta[..., 0] ** 2 + momenta[..., 1] ** 2 + momenta[..., 2] ** 2
    return 0.5 * (squares / masses).sum(axis=-1)


def maxwell_momenta(model: Any, temperature: Any, key: Array, shape: tuple[int, ...]) -> Array:
    momenta = jnp.sqrt(model.masses * (units.kelvin * temperature))[:, None] * jax.random.normal(key, shape, float)
    return jnp.where(jnp.arange(3) < 2, momenta, 0.0) if getattr(model, "in_plane", False) else momenta


def thermal_state(model: Any, positions: Any = None, *, temperature: Any, key: Array) -> State:
    """Maxwell momenta at `temperature` (kelvin), in the plane for an in-plane model.

    `positions` defaults to the model's own geometry; with a leading axis it gives a batch of independent starts.
    The motion of the centre of mass is kept, since in a field it couples to the internal motion.
    """
    positions = own_geometry(model, positions)
    if isinstance(key, int):
        raise TypeError(f"key must be a JAX key, such as jax.random.key({key})")
    model, positions = as_model(model), as_array("positions", positions)
    check_atoms(model, positions)
    temperature = as_scalar("temperature", temperature, minimum=0.0)
    return State(positions, maxwell_momenta(model, temperature, key, positions.shape))
