"""The Tajima kick."""

import equinox as eqx
from jaxtyping import Array

from jaxmag.checks import as_count
from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.splitting import AbstractSplitting


class TAJ(AbstractSplitting):
    """p <- (1 - hW/2)^-1 (h f + (1 + hW/2) p): the paper's Algorithm 3.

    `degree` is the highest power kept in the Neumann series of the inverse; `None` is exact.
    In a field it is of second order with every scheme.
    """

    scheme: Scheme
    degree: int | None = eqx.field(static=True)

    def __init__(self, scheme: Scheme = VV, degree: int | None = None) -> None:
        self.scheme = scheme
        self.degree = None if degree is None else as_count("degree", degree, minimum=0)

    def kick(self, momenta: Array, forces: Array, w: Gyration, h: Array) -> Array:
        explicit = momenta + h * forces + h / 2 * w.apply(momenta)
        if self.degree is None:
            return w.resolvent(h / 2, explicit)
        return w.series([1.0] * (self.degree + 1), h / 2, explicit)
