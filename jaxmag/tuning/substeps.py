"""Runs of any step size on one compilation."""

import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, Int

from jaxmag.aliases import Field, Memory, Scalar
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State


class Substeps(AbstractPropagator):
    """Each step is as many steps of `inner` as the next of `counts` says, in a cycle. A count of 0 stands still."""

    inner: AbstractPropagator
    counts: Int[Array, " cycle"]

    def __init__(self, inner: AbstractPropagator, counts: list[int]) -> None:
        self.inner, self.counts = inner, jnp.asarray(counts)

    @property  # type: ignore[misc]
    def scheme(self) -> Scheme:  # type: ignore[override]
        return self.inner.scheme

    def initial_extra(self, start: State) -> Memory:
        return jnp.zeros((), int), self.inner.initial_extra(start)

    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        index, own = state.extra
        count = unvmap_max(self.counts[index])  # the same for all runs of a batch, which then share the loop
        state = lax.fori_loop(
            0, count, lambda _, state: self.inner.advance(model, state, field, dt / count), state.replace(extra=own)
        )
        return state.replace(extra=(jnp.where(index + 1 < len(self.counts), index + 1, 0), state.extra))
