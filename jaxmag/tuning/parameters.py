"""A propagator's free parameters as one unconstrained vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.aliases import Real
from jaxmag.propagators.acm import ACM
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import Scheme, palindrome

NAMES = ("scheme", "coupling")
# a step that is small for a coefficient is then small, but not tiny, for the coupling
_LOG_UNIT = 10.0


@dataclass(frozen=True)
class Parameters:
    """The vector holds the outer coefficients of a and of b, then the logarithm of ACM's coupling.

    Every vector gives a scheme that is palindromic and sums to 1.
    """

    kicks: int
    drifts: int
    coupling: bool

    @classmethod
    def of(cls, propagator: AbstractPropagator, names: Sequence[str] | str | None) -> "Parameters":
        available = NAMES if isinstance(propagator, ACM) else NAMES[:1]
        names = available if names is None else (names,) if isinstance(names, str) else names
        if unknown := [name for name in names if name not in available]:
            raise ValueError(
                f"{type(propagator).__name__} has no parameter {unknown[0]!r}; it has {available}"
            )
        stages = propagator.scheme.stages if "scheme" in names else 1
        return cls(stages // 2, (stages - 1) // 2, "coupling" in names)

    @property
    def size(self) -> int:
        return self.kicks + self.drifts + self.coupling

    def build(self, propagator: AbstractPropagator, vector: Real) -> AbstractPropagator:
        if self.kicks:
            stages = propagator.scheme.stages
            a, b = vector[: self.kicks], vector[self.kicks : self.kicks + self.drifts]
            scheme = Scheme(palindrome(a, stages + 1), palindrome(b, stages))
            propagator = eqx.tree_at(lambda p: p.scheme, propagator, scheme)
        if self.coupling:
            propagator = eqx.tree_at(
                lambda p: p.coupling, propagator, jnp.exp(_LOG_UNIT * vector[-1])
            )
        return propagator

    def guesses(
        self, propagator: AbstractPropagator, dt: float, count: int, seed: int
    ) -> Float[np.ndarray, "guesses free"]:
        """The given parameters, K equal Verlet steps, and `count` more scattered around and between
        the two.
        """
        a, b, stages = (
            np.asarray(propagator.scheme.a),
            np.asarray(propagator.scheme.b),
            propagator.scheme.stages,
        )
        given = np.concatenate([(a + a[::-1])[: self.kicks], (b + b[::-1])[: self.drifts]]) / 2
        equal = np.full(len(given), 1.0 / stages)
        equal[:1] /= 2

        random = np.random.default_rng(seed)
        weight, spread = (
            random.choice([0.0, 0.5, 1.0], (count, 1)),
            random.uniform(0.0, 1.0 / stages, (count, 1)),
        )
        scattered = (
            weight * given
            + (1.0 - weight) * equal
            + spread * random.normal(size=(count, len(given)))
        )
        vectors = np.vstack([given, equal, scattered])
        if not (self.coupling and isinstance(propagator, ACM)):
            return vectors
        exchange = np.pi * stages / abs(dt)  # the coupling that swaps the copies in each stage
        own = max(abs(float(propagator.coupling)), 1e-6 * exchange)
        couplings = np.concatenate([[own, own], np.geomspace(1e-4 * exchange, exchange, count)])
        return np.column_stack([vectors, np.log(couplings) / _LOG_UNIT])
