"""Velocity Verlet for fields so strong that a step does not resolve the gyration."""

import math
from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp

from jaxmag.aliases import Field, Positions, Scalar, Unchecked
from jaxmag.compiler.xla import batch_cond, checkpointed
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State

_SERIES_TERMS = 24  # even powers
# The series counts as converged if its last term is below this share of the sum. Its radius of
# convergence is an angle of 2 pi, and this holds up to about 5.4.
_SERIES_TOLERANCE = 1e-3


def _filter_series() -> list[float]:
    """The Taylor coefficients of S(z) = ((z/2)/sinh(z/2) - 1)/z^2, for z^0, z^1, z^2 and so on."""
    # Both lists are in powers of z^2. The second is the reciprocal of the first, term by term.
    sinh_ratio = [Fraction(1, 4**k * math.factorial(2 * k + 1)) for k in range(_SERIES_TERMS + 1)]
    reciprocal = [Fraction(1)]
    for n in range(1, _SERIES_TERMS + 1):
        products = [sinh_ratio[k] * reciprocal[n - k] for k in range(1, n + 1)]
        reciprocal.append(-sum(products, Fraction(0)))

    coefficients = [0.0] * (2 * _SERIES_TERMS - 1)
    coefficients[::2] = map(float, reciprocal[1:])
    return coefficients


_FILTER_SERIES = _filter_series()


def filter_shift(model: AbstractModel, field: Field, state: Snapshot, h: Scalar) -> Positions:
    """h^2 M^-1 S(hW) (f + W p): the move of `FilteredVerlet` for steps of length `h`.

    It is zero where the series of S does not converge.
    """
    w = gyration(model, state.evaluation, field)
    total_force = state.evaluation.forces + w.apply(state.momenta)
    filtered = w.series(_FILTER_SERIES, h, total_force)
    without_last_term = w.series(_FILTER_SERIES[:-2], h, total_force)

    last_term = jnp.abs(filtered - without_last_term).max()
    converged = last_term <= _SERIES_TOLERANCE * jnp.abs(filtered).max()
    return jnp.where(converged, h**2 * filtered / model.masses[:, None], 0.0)


class FilteredVerlet(ExactKick):
    """Velocity Verlet with the exact kick, from a start that has the right centres of gyration.

    A step h that turns the momenta by the angle t draws circles that are too wide by
    (t/2)/sin(t/2). From the given positions they have the wrong centres, where the forces, and so
    the slow drift, are wrong for the whole run. So the first step moves the positions onto the
    wider circles about the right centres,

        x <- x + h^2 M^-1 S(hW) (f + W p),    S(z) = ((z/2)/sinh(z/2) - 1)/z^2,

    which costs no evaluation. The idea is that of the filtered Boris algorithm (Hairer, Lubich and
    Wang, arXiv:1907.07452), which narrows the circles through the velocities instead. The method is
    of second order, and gains for angles from about 0.2 to 4. Beyond 5, and inside a thermostat, it
    is `ExactKick()`. A run continued from `.final` is not moved again, unless the step has changed.

    Args:
        scheme: `schemes.VV`, the only one for which the filter holds.

    Examples:
        >>> FilteredVerlet().evaluations
        1
    """

    _takes_components = True

    def __init__(self, scheme: Unchecked[Scheme] = VV) -> None:
        if isinstance(scheme, Scheme) and (scheme.stages != 1 or scheme.a[0] != 0.5):
            raise ValueError(
                "FilteredVerlet holds for the scheme VV alone: with another scheme, use ExactKick"
            )
        self.scheme = scheme

    def initial_extra(self, start: State) -> Scalar:
        """The length of the step for which the positions have been moved."""
        return jnp.zeros(())

    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        # Inside a thermostat, `extra` is the thermostat's, whose noise moves the centres anyway.
        if not isinstance(state.extra, jnp.ndarray):
            return super().advance(model, state, field, dt)

        step_has_changed = state.extra != jnp.abs(dt)

        def moved_positions(state: Snapshot) -> Positions:
            """Moved for `dt`, and back from the move for the step so far, which is 0 at first."""
            shift_for = jax.vmap(partial(filter_shift, model, field, state))
            new_shift, old_shift = shift_for(jnp.stack([dt, state.extra]))
            return state.positions + jnp.where(step_has_changed, new_shift - old_shift, 0.0)

        positions = batch_cond(
            step_has_changed, checkpointed(moved_positions), lambda state: state.positions, state
        )
        state = state.replace(positions=positions, extra=jnp.abs(dt))
        return super().advance(model, state, field, dt)
