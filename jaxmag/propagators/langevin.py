"""Constant temperature."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.checks import as_scalar
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.interface import AbstractPropagator, StepState
from jaxmag.propagators.schemes import Scheme
from jaxmag.propagators.splitting import AbstractSplitting
from jaxmag.propagators.state import State, maxwell_momenta

_GENERATOR = "threefry2x32"  # named, so that a saved key means the same under any JAX setting


class Langevin(AbstractPropagator):
    """A Langevin thermostat at `temperature` (kelvin), with `friction` in inverse atomic time units.

    A step of `propagator` sits between two exact half steps p <- c p + sqrt((1 - c^2) m k T) noise, with
    c = exp(-friction dt/2). Each run of a batch draws its own noise from `key`, and `.final` continues the sequence.
    """

    propagator: AbstractSplitting
    temperature: Any
    friction: Any
    seed: Array

    conserves_energy = False

    def __init__(self, propagator: AbstractSplitting = EXP(), *, temperature: Any, friction: Any, key: Array) -> None:
        if not isinstance(propagator, AbstractSplitting):
            raise TypeError(
                f"Langevin wraps a kick (EXP, TAJ, ExactKick or FieldFree), got {type(propagator).__name__}"
            )
        if isinstance(key, int):
            raise TypeError(f"key must be a JAX key, such as jax.random.key({key})")
        self.propagator = propagator
        self.temperature = as_scalar("temperature", temperature, minimum=0.0)
        self.friction = as_scalar("friction", friction, minimum=0.0)
        self.seed = jax.random.bits(key, (2,), jnp.uint32)

    @property  # type: ignore[misc]
    def scheme(self) -> Scheme:  # type: ignore[override]
        return self.propagator.scheme

    def initial_extra(self, start: State) -> Array:
        return self.seed

    def for_run(self, index: Array) -> Self:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.seed, impl=_GENERATOR), index)
        return eqx.tree_at(lambda thermostat: thermostat.seed, self, jax.random.key_data(key))

    def advance(self, model: AbstractModel, state: StepState, field: Array, dt: Array) -> StepState:
        key, now = jax.random.split(jax.random.wrap_key_data(state.extra, impl=_GENERATOR))
        damping = self.friction * jnp.abs(dt)
        kept = jnp.exp(-damping / 2)
        noise = jnp.sqrt(-jnp.expm1(-damping)) * maxwell_momenta(
            model, self.temperature, now, (2, *state.momenta.shape)
        )
        state = StepState(state.positions, kept * state.momenta + noise[0], state.evaluation, state.status, None)
        state = self.propagator.advance(model, state, field, dt)
        momenta = kept * state.momenta + noise[1]
        return StepState(state.positions, momenta, state.evaluation, state.status, jax.random.key_data(key))
