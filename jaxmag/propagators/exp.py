"""The exponential kick."""

import equinox as eqx

from jaxmag.aliases import Scalar, Unchecked
from jaxmag.checks import as_count
from jaxmag.components import Vectors, in_form_of, put_together
from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.gyration.exponential import by_expm
from jaxmag.propagators.gyration.interface import inverse_factorials
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.splitting import AbstractSplitting


class EXP(AbstractSplitting):
    """p <- U (h f + U p) with U = exp(hW/2): the paper's Algorithm 4.

    In a field it is of second order with every scheme; `ExactKick` keeps the higher orders.

    Args:
        scheme: The lengths of the kicks and drifts, such as `schemes.VV`.
        degree: The highest power kept in the Taylor series of U; the paper's N = 2 is `degree=2`.
            With None, U is exact to round-off by the fastest means for the model.
        use_expm: Compute U by `jax.scipy.linalg.expm` throughout, which is slower and gives the
            same.

    Examples:
        >>> import jaxmag as jm
        >>> EXP(jm.schemes.RK4, degree=2).evaluations
        6
    """

    scheme: Unchecked[Scheme]
    degree: int | None = eqx.field(static=True)
    use_expm: bool = eqx.field(static=True)

    def __init__(
        self,
        scheme: Unchecked[Scheme] = VV,
        degree: Unchecked[int | None] = None,
        *,
        use_expm: bool = False,
    ) -> None:
        if use_expm and degree is not None:
            raise ValueError(
                "use_expm asks for the exact exponential and degree for a truncated one: "
                "pass only one"
            )
        self.scheme = scheme
        self.use_expm = use_expm
        self.degree = None if degree is None else as_count("degree", degree, minimum=0)

    _takes_components = True

    def kick(self, momenta: Vectors, forces: Vectors, w: Gyration, h: Scalar) -> Vectors:
        if self.use_expm:
            half_turn = by_expm(h / 2 * w.matrix())
            impulse = h * put_together(forces).ravel()
            midway = impulse + half_turn @ put_together(momenta).ravel()
            return in_form_of(momenta, (half_turn @ midway).reshape(-1, 3))
        if self.degree is None:
            return w.exp(h / 2, momenta, h * forces)
        taylor = inverse_factorials(0, self.degree + 1)
        midway = h * forces + w.series(taylor, h / 2, momenta)
        return w.series(taylor, h / 2, midway)
