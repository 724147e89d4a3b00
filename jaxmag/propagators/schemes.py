"""Splitting coefficients."""

import json
from collections.abc import Callable
from importlib import resources
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag import printing
from jaxmag.aliases import Numbers, Real, Unchecked
from jaxmag.checks import as_real, is_traced

T = TypeVar("T")

MAX_PADDED = 16  # the stages for which a `PaddedScheme` has room
_SUM_TOLERANCE = 1e-10


class Scheme(eqx.Module):
    """The lengths of a step's kicks and drifts, as fractions of dt.

    A step is kick a[0], drift b[0], kick a[1], ..., drift b[K-1], kick a[K], and evaluates the
    model K times.

    Args:
        a: The K + 1 lengths of the kicks, which sum to 1.
        b: The K lengths of the drifts, which sum to 1.

    Examples:
        >>> Scheme([0.25, 0.5, 0.25], [0.5, 0.5]).stages
        2
    """

    a: Real
    b: Real

    def __init__(self, a: Unchecked[Numbers], b: Unchecked[Numbers]) -> None:
        self.a = as_real("the coefficients a", a)
        self.b = as_real("the coefficients b", b)
        if self.b.ndim != 1 or self.a.shape != (self.b.size + 1,):
            raise ValueError(
                f"a scheme needs K + 1 coefficients a and K of b, "
                f"got shapes {self.a.shape} and {self.b.shape}"
            )
        for name, values in (("a", self.a), ("b", self.b)):
            if not is_traced(values) and abs(values.sum() - 1.0) > _SUM_TOLERANCE:
                raise ValueError(
                    f"the coefficients {name} must sum to 1, but sum to {values.sum():.12g}"
                )
            if isinstance(values, np.ndarray):
                values.flags.writeable = False  # the named schemes are shared

    @property
    def stages(self) -> int:
        """K, the number of drifts in a step."""
        return self.b.shape[-1]

    def _shipped_name(self) -> str | None:
        """Such as "RK4", for a scheme that has the coefficients of one in this file."""
        if is_traced(self):
            return None
        for name, shipped in globals().items():
            if not isinstance(shipped, Scheme):
                continue
            if np.array_equal(shipped.a, self.a) and np.array_equal(shipped.b, self.b):
                return name
        return None

    def _printed_rows(self) -> dict[str, str | None]:
        """Every coefficient, where the scheme is a single one."""
        if is_traced(self) or self.b.ndim > 1:
            return printing.members(self)
        return {
            "kicks a": ", ".join(f"{length:.6g}" for length in np.asarray(self.a)),
            "drifts b": ", ".join(f"{length:.6g}" for length in np.asarray(self.b)),
        }

    @printing.summary
    def __repr__(self) -> str:
        name = self._shipped_name()
        heading = f"Scheme {name}" if name else "Scheme"
        size = printing.counted(self.stages, "stage")
        return printing.block(f"{heading}: {size}", self._printed_rows())

    def _each_stage(self, stage: Callable[[T, Array, Array, Array], T], state: T) -> T:
        """Apply `stage(state, b, a, has_drift)` for each kick a, with the drift b before it.

        The first kick has no drift, and b = 0.
        """
        drifts = jnp.concatenate([np.zeros(1), self.b])
        kicks = jnp.asarray(self.a)
        has_drift = jnp.arange(self.stages + 1) > 0
        state, _ = lax.scan(
            lambda state, lengths: (stage(state, *lengths), None), state, (drifts, kicks, has_drift)
        )
        return state


class PaddedScheme(Scheme):
    """A scheme padded with zeros to `MAX_PADDED` stages, so that all schemes share a compilation.

    Its true K is data, and so reverse mode cannot pass through it.
    """

    used_stages: Real

    def __init__(self, scheme: Scheme) -> None:
        padding = (0, MAX_PADDED - scheme.stages)
        self.a = np.pad(np.asarray(scheme.a), padding)
        self.b = np.pad(np.asarray(scheme.b), padding)
        self.used_stages = np.array(scheme.stages)

    def _each_stage(self, stage: Callable[[T, Array, Array, Array], T], state: T) -> T:
        kicks = jnp.asarray(self.a)
        drifts = jnp.concatenate([np.zeros(1), self.b])

        def stage_number(k: Array, state: T) -> T:
            return stage(state, drifts[k], kicks[k], k > 0)

        return lax.fori_loop(0, self.used_stages + 1, stage_number, state)


def palindrome(outer: Real, length: int) -> Real:
    """The symmetric list of `length` numbers that begins with `outer` and sums to 1.

    `outer` has (length - 1) // 2 numbers, which leaves one or two in the middle.
    """
    xp = outer.__array_namespace__()
    n_middle = length - 2 * len(outer)
    middle = xp.full(n_middle, (1.0 - 2.0 * outer.sum()) / n_middle)
    return xp.concatenate([outer, middle, outer[::-1]])


def _symmetric(a: list[float], b: list[float]) -> Scheme:
    """The time-reversible scheme with an even K that begins with these coefficients."""
    stages = 2 * len(a)
    return Scheme(palindrome(np.array(a), stages + 1), palindrome(np.array(b), stages))


# Order 2, K = 1: velocity Verlet.
VV = Scheme([0.5, 0.5], [1.0])

# Order 4, K = 4: Omelyan, Mryglod and Folk, as tabulated by Peters, Tellgren and Helgaker.
OM = _symmetric([0.1786178958448091, -0.0662645826698185], [0.7123418310626054])

# Order 4, K = 6: S6 of Blanes and Moan (2002). It is a splitting, not the classical Runge-Kutta
# method.
RK4 = _symmetric(
    [0.0792036964311957, 0.3531729060497740, -0.0420650803577195],
    [0.2095151066133620, -0.1438517731798180],
)

# Order 6, K = 10: S10 of Blanes and Moan (2002).
S10 = _symmetric(
    [
        0.0502627644003922,
        0.413514300428344,
        0.0450798897943977,
        -0.188054853819569,
        0.541960678450780,
    ],
    [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175],
)

# Order 6, K = 14: Malezic and Ostmeyer, from the data of
# github.com/MarkoMalezic/Efficient_Trotterizations.
M14 = _symmetric(
    [
        0.037251326545569924,
        0.17718426065178935,
        0.028865165538714245,
        -0.06715328495288723,
        0.11555181568821542,
        0.1454633098356913,
        0.2628534117717855,
    ],
    [
        0.09383530840357773,
        -0.11659755012826774,
        0.03524115616973312,
        0.207903530698921,
        0.1586626395707955,
        0.1322632231298638,
    ],
)


def _shipped(name: str) -> Scheme:
    """The scheme in a propagator's file that comes with the package."""
    file = resources.files("jaxmag").joinpath("data", name)
    content = json.loads(file.read_text(encoding="utf-8"))
    return Scheme(content["a"], content["b"])


# K = 6, tuned for ExactKick on HeH+ with dt = 0.6 fs at 100 and at 1000 B0. Formally they are of
# order 2, and they hold only near the dt B that they were tuned for: see docs/choosing.md.
TUNED_100 = _shipped("tuned_100.json")
TUNED_1000 = _shipped("tuned_1000.json")
