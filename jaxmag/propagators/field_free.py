"""The kick that ignores the velocity-dependent force."""

from jaxmag.aliases import Forces, Momenta, Scalar, Unchecked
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

    def kick(self, momenta: Momenta, forces: Forces, w: Gyration, h: Scalar) -> Momenta:
        return momenta + h * forces
