"""Constant temperature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from jaxmag import printing, units
from jaxmag.aliases import Count, Field, Real, Scalar, ScalarLike, Unchecked
from jaxmag.checks import as_key, as_scalar
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.registry import KICKS
from jaxmag.propagators.schemes import Scheme
from jaxmag.propagators.snapshot import Snapshot, recast
from jaxmag.propagators.splitting import AbstractSplitting
from jaxmag.propagators.state import State, maxwell_momenta

_GENERATOR = "threefry2x32"  # named, so that a saved key means the same under any JAX setting
_FLUCTUATION = 20  # in kT, generous: how far the energy of a few atoms may rise above its mean

Bits = UInt32[Array, "2"]  # the data of a random key, which a file can hold


class Noise(NamedTuple):
    """The thermostat's `extra`."""

    key: Array  # where the run is in its sequence of random numbers
    seed: Array  # that of the thermostat to which the sequence belongs


def _fold_in(bits: Bits, *numbers: Array) -> Bits:
    """The key of an independent sequence for these `numbers`."""
    key = jax.random.wrap_key_data(bits, impl=_GENERATOR)
    for number in numbers:
        key = jax.random.fold_in(key, number)
    return jax.random.key_data(key)


class Langevin(AbstractPropagator):
    """A Langevin thermostat.

    A step of `propagator` sits between two exact half steps of the Ornstein-Uhlenbeck process,
    p <- c p + sqrt((1 - c^2) m k T) noise, with c = exp(-friction dt/2). With velocity Verlet this
    is the OBABO splitting of Bussi and Parrinello (2007).

    Args:
        propagator: Any kick; not `ACM`.
        temperature: In kelvin.
        friction: In inverse atomic time units, such as `1 / units.ps`.
        key: A JAX random key, from which each run of a batch draws its own noise. From a run's
            `.final`, the same key continues the sequence exactly, and another key branches off with
            new noise.

    Examples:
        >>> import jaxmag as jm
        >>> bath = {"temperature": 300.0, "friction": 1 / jm.units.ps, "key": jax.random.key(0)}
        >>> Langevin(jm.ExactKick(), **bath).evaluations
        1
    """

    propagator: AbstractSplitting
    temperature: Real
    friction: Real
    seed: Bits

    conserves_energy = False

    def __init__(
        self,
        propagator: Unchecked[AbstractSplitting] = EXP(),
        *,
        temperature: Unchecked[ScalarLike],
        friction: Unchecked[ScalarLike],
        key: Unchecked[Array],
    ) -> None:
        if not isinstance(propagator, AbstractSplitting):
            *others, last = KICKS
            raise TypeError(
                f"Langevin wraps a kick ({', '.join(others)} or {last}), "
                f"got {type(propagator).__name__}"
            )
        self.propagator = propagator
        self.temperature = as_scalar("temperature", temperature, minimum=0.0)
        self.friction = as_scalar("friction", friction, minimum=0.0)
        self.seed = jax.random.bits(as_key(key), (2,), jnp.uint32)

    @property  # type: ignore[misc]
    def scheme(self) -> Scheme:  # type: ignore[override]
        """That of the propagator inside."""
        return self.propagator.scheme

    def _printed_rows(self) -> dict[str, str | None]:
        return {
            "around": type(self.propagator).__name__,
            **self.propagator._printed_rows(),
            "temperature": printing.numbers(self.temperature, "g", "K"),
            "friction": printing.numbers(self.friction, ".6g", "per ps", 1 / units.ps),
        }

    def initial_extra(self, start: State) -> Noise:
        return Noise(key=self.seed, seed=self.seed)

    def extra_for_run(self, start: State, number: Count, copy: Count) -> Noise:
        fresh = Noise(key=_fold_in(self.seed, number), seed=self.seed)
        if not isinstance(start, Snapshot):
            return fresh

        earlier = recast(start.extra, fresh)
        if earlier is None:
            # A file of format version 1 may hold the key alone, which is then taken to belong to
            # this seed.
            earlier = recast((start.extra, self.seed), fresh)
        if earlier is None:
            return fresh

        # Another seed branches off, and so does each further copy of one start.
        continues = (earlier.seed == self.seed).all() & (copy == 0)
        branch = _fold_in(earlier.key, *fresh.key)
        return Noise(key=jnp.where(continues, earlier.key, branch), seed=self.seed)

    def bath_energy(self, model: AbstractModel) -> ScalarLike:
        return (3 * len(model.masses) + _FLUCTUATION) * units.kelvin * self.temperature

    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        key = jax.random.wrap_key_data(state.extra.key, impl=_GENERATOR)
        next_key, step_key = jax.random.split(key)
        damping = self.friction * jnp.abs(dt)
        decay = jnp.exp(-damping / 2)  # c
        # (half step, atoms, 3)
        thermal = maxwell_momenta(model, self.temperature, step_key, (2, *state.momenta.shape))
        noise_before, noise_after = jnp.sqrt(-jnp.expm1(-damping)) * thermal

        state = state.replace(momenta=decay * state.momenta + noise_before)
        state = self.propagator.advance(model, state, field, dt)
        extra = state.extra._replace(key=jax.random.key_data(next_key))
        return state.replace(momenta=decay * state.momenta + noise_after, extra=extra)
