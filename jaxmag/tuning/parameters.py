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

# Tuned: the vector holds log(coupling) in this unit. A step that is small for a coefficient is then
# small, but not tiny, for the coupling.
_LOG_UNIT = 10.0
# Tuned, as shares of the coupling that swaps ACM's two copies in each stage.
_WEAKEST_SCANNED_COUPLING = 1e-4
_WEAKEST_GIVEN_COUPLING = 1e-6  # so that zero has a logarithm


@dataclass(frozen=True)
class Parameters:
    """The layout of the vector: the free kicks a, the free drifts b, and then ACM's coupling.

    The free coefficients are the outer ones of a scheme's first half. The central ones follow from
    them, so that every vector gives a scheme that is palindromic and sums to 1.

    Attributes:
        n_kicks: How many of a are free.
        n_drifts: How many of b are free.
        has_coupling: Whether the vector ends with the logarithm of the coupling.
    """

    n_kicks: int
    n_drifts: int
    has_coupling: bool

    @classmethod
    def of(cls, propagator: AbstractPropagator, names: Sequence[str] | str | None) -> "Parameters":
        """The layout for "scheme", "coupling" or both; by default all that `propagator` has."""
        available = ("scheme", "coupling") if isinstance(propagator, ACM) else ("scheme",)
        if names is None:
            names = available
        elif isinstance(names, str):
            names = (names,)
        for name in names:
            if name not in available:
                raise ValueError(
                    f"{type(propagator).__name__} has no parameter {name!r}; it has {available}"
                )
        stages = propagator.scheme.stages if "scheme" in names else 1  # of which none is free
        return cls(
            n_kicks=stages // 2, n_drifts=(stages - 1) // 2, has_coupling="coupling" in names
        )

    @property
    def size(self) -> int:
        return self.n_kicks + self.n_drifts + self.has_coupling

    def build(self, propagator: AbstractPropagator, vector: Real) -> AbstractPropagator:
        """`propagator`, with the parameters of `vector` in place of its own."""
        if self.n_kicks:
            stages = propagator.scheme.stages
            kicks = vector[: self.n_kicks]
            drifts = vector[self.n_kicks : self.n_kicks + self.n_drifts]
            scheme = Scheme(palindrome(kicks, stages + 1), palindrome(drifts, stages))
            propagator = eqx.tree_at(lambda given: given.scheme, propagator, scheme)
        if self.has_coupling:
            coupling = jnp.exp(_LOG_UNIT * vector[-1])
            propagator = eqx.tree_at(lambda given: given.coupling, propagator, coupling)
        return propagator

    def guesses(
        self, propagator: AbstractPropagator, dt: float, count: int, seed: int
    ) -> Float[np.ndarray, "guesses free"]:
        """The given parameters, those of K equal Verlet steps, and `count` more.

        The others have random schemes near the first two, and couplings on a logarithmic grid.
        """
        schemes = self._scheme_guesses(propagator.scheme, count, seed)
        if not (self.has_coupling and isinstance(propagator, ACM)):
            return schemes
        swapping = np.pi * propagator.scheme.stages / abs(dt)  # swaps the copies in each stage
        given = max(abs(float(propagator.coupling)), _WEAKEST_GIVEN_COUPLING * swapping)
        scanned = np.geomspace(_WEAKEST_SCANNED_COUPLING * swapping, swapping, count)
        couplings = np.concatenate([[given, given], scanned])
        return np.column_stack([schemes, np.log(couplings) / _LOG_UNIT])

    def _scheme_guesses(
        self, scheme: Scheme, count: int, seed: int
    ) -> Float[np.ndarray, "guesses coefficients"]:
        a = np.asarray(scheme.a)
        b = np.asarray(scheme.b)
        # The mean with its mirror image makes the given scheme palindromic.
        kicks = (a + a[::-1]) / 2
        drifts = (b + b[::-1]) / 2
        given = np.concatenate([kicks[: self.n_kicks], drifts[: self.n_drifts]])
        verlet = np.full(len(given), 1.0 / scheme.stages)
        verlet[:1] /= 2  # the first kick is a half kick

        # Each random scheme is scattered round one of those two, or round their mean.
        random = np.random.default_rng(seed)
        weights = random.choice([0.0, 0.5, 1.0], (count, 1))
        spreads = random.uniform(0.0, 1.0 / scheme.stages, (count, 1))
        centers = weights * given + (1.0 - weights) * verlet
        scattered = centers + spreads * random.normal(size=(count, len(given)))
        return np.vstack([given, verlet, scattered])
