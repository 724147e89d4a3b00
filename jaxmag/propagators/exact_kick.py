"""The kick that is exact at fixed positions."""

from jaxtyping import Array

from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.splitting import AbstractSplitting


class ExactKick(AbstractSplitting):
    """p <- p + h phi1(hW) (f + W p) with phi1(z) = (e^z - 1)/z, the exact solution of dp/dt = f + W p at fixed x.

    Every scheme keeps its order in a field. The kick is known from plasma physics: Chin (2008), and Knapp, Kendl,
    Koskela and Ostermann, arXiv:1510.01484.
    """

    scheme: Scheme = VV

    def kick(self, momenta: Array, forces: Array, w: Gyration, h: Array) -> Array:
        return momenta + h * w.phi1(h, forces + w.apply(momenta))
