"""The kick that is exact at fixed positions."""

from jaxmag.aliases import Scalar, Unchecked
from jaxmag.components import Vectors
from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.splitting import AbstractSplitting


class ExactKick(AbstractSplitting):
    """p <- p + h phi1(hW) (f + W p): the exact solution of dp/dt = f + W p at fixed x.

    Here phi1(z) = (e^z - 1)/z. Every scheme keeps its order in a field. The kick is known from
    plasma physics: Chin (2008), and Knapp, Kendl, Koskela and Ostermann, arXiv:1510.01484.

    Args:
        scheme: The lengths of the kicks and drifts, such as `schemes.VV`.

    Examples:
        >>> import jaxmag as jm
        >>> ExactKick(jm.schemes.S10).evaluations
        10
    """

    scheme: Unchecked[Scheme] = VV

    _takes_components = True

    def kick(self, momenta: Vectors, forces: Vectors, w: Gyration, h: Scalar) -> Vectors:
        return momenta + h * w.phi1(h, forces + w.apply(momenta))
