"""The kick that ignores the velocity-dependent force."""

from jaxmag.aliases import Scalar, Unchecked
from jaxmag.components import Vectors
from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.splitting import AbstractSplitting


class FieldFree(AbstractSplitting):
    """p <- p + h f: the paper's Algorithm 1, which is velocity Verlet with `VV`.

    It leaves out the Lorentz and Berry forces. The field still reaches the model's energy.

    Args:
        scheme: The lengths of the kicks and drifts, such as `schemes.VV`.
    """

    scheme: Unchecked[Scheme] = VV

    _takes_components = True

    def kick(self, momenta: Vectors, forces: Vectors, w: Gyration, h: Scalar) -> Vectors:
        return momenta + h * forces
