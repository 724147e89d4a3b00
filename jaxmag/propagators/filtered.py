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

_TERMS = 24
# the last term against the sum. The series ends at an angle of 2 pi, and this holds up to about 5.4
_CONVERGED = 1e-3


def _filter_series() -> list[float]:
    """The Taylor coefficients of S(z) = ((z/2)/sinh(z/2) - 1)/z^2."""
    inverse = [Fraction(1)]  # of sinh(z/2)/(z/2), in powers of z^2
    for n in range(1, _TERMS + 1):
        inverse.append(
            -sum(inverse[n - k] / (4**k * math.factorial(2 * k + 1)) for k in range(1, n + 1))
        )  # type: ignore[arg-type]
    return [float(x) for even in inverse[1:] for x in (even, 0)][:-1]


_SERIES = _filter_series()


def filter_shift(model: AbstractModel, field: Field, state: Snapshot, h: Scalar) -> Positions:
    """How far the atoms are from the circles that steps of length `h` would draw about the right
    centres.
    """
    w = gyration(model, state.evaluation, field)
    rate = state.evaluation.forces + w.apply(state.momenta)
    total, shorter = w.series(_SERIES, h, rate), w.series(_SERIES[:-2], h, rate)
    converged = jnp.abs(total - shorter).max() <= _CONVERGED * jnp.abs(total).max()
    return jnp.where(converged, h**2 * total / model.masses[:, None], 0.0)


class FilteredVerlet(ExactKick):
    """Velocity Verlet with the exact kick, from a start that is moved so that the atoms circle the
    right centres.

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
        # a thermostat's, whose noise moves the centres anyway
        if not isinstance(state.extra, jnp.ndarray):
            return super().advance(model, state, field, dt)

        changed = state.extra != jnp.abs(dt)

        def moved(state: Snapshot) -> Positions:
            now, before = jax.vmap(partial(filter_shift, model, field, state))(
                jnp.stack([dt, state.extra])
            )
            return state.positions + jnp.where(changed, now - before, 0.0)

        positions = batch_cond(changed, checkpointed(moved), lambda state: state.positions, state)
        return super().advance(
            model, state.replace(positions=positions, extra=jnp.abs(dt)), field, dt
        )
