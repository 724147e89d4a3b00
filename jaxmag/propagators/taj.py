"""The Tajima kick."""

import equinox as eqx

from jaxmag.aliases import Scalar, Unchecked
from jaxmag.checks import as_count
from jaxmag.components import Vectors
from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.splitting import AbstractSplitting


class TAJ(AbstractSplitting):
    """p <- (1 - hW/2)^-1 (h f + (1 + hW/2) p): the paper's Algorithm 3.

    This is the implicit midpoint rule, which puts the Cayley transform in place of exp(hW), as the
    Boris push does. In a field it is of second order with every scheme.

    Args:
        scheme: The lengths of the kicks and drifts, such as `schemes.VV`.
        degree: The highest power kept in the Neumann series of the inverse; None is exact.
    """

    scheme: Unchecked[Scheme]
    degree: int | None = eqx.field(static=True)

    def __init__(
        self, scheme: Unchecked[Scheme] = VV, degree: Unchecked[int | None] = None
    ) -> None:
        self.scheme = scheme
        self.degree = None if degree is None else as_count("degree", degree, minimum=0)

    _takes_components = True

    def kick(self, momenta: Vectors, forces: Vectors, w: Gyration, h: Scalar) -> Vectors:
        explicit_half = momenta + h * forces + h / 2 * w.apply(momenta)
        if self.degree is None:
            return w.resolvent(h / 2, explicit_half)
        neumann_series = [1.0] * (self.degree + 1)
        return w.series(neumann_series, h / 2, explicit_half)
