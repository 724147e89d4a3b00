"""The kick that ignores the velocity-dependent force."""

from jaxtyping import Array

from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.splitting import AbstractSplitting


class FieldFree(AbstractSplitting):
    """p <- p + h f: the paper's Algorithm 1, which is velocity Verlet with `VV`.

    It leaves out the Lorentz and Berry forces. The field still reaches the model's energy.
    """

    scheme: Scheme = VV

    def kick(self, momenta: Array, forces: Array, w: Gyration, h: Array) -> Array:
        return momenta + h * forces
