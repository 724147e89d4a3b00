"""W = (Omega - Z Bt) M^-1, the matrix of the velocity-dependent force, and its functions.

The momenta obey dp/dt = f + W p. Omega is the Berry curvature, Z and M hold the charges and the
masses, and Bt v = B x v for each atom, so that -Z Bt M^-1 p is the Lorentz force. M^-1/2 W M^1/2 is
antisymmetric, so exp(hW) is a rotation, and the eigenvalues of W are i times cyclotron frequencies.

`interface.py` says what a kick may ask of W. `gyration` picks the cheapest of three forms:

- `bare.py`: no curvature. Rodrigues' formula for each atom, with the functions of `stumpff.py`.
- `planar.py`: two atoms in a plane. Closed forms, by the quaternions of a rotation in 4 dimensions.
- `dense.py`: any curvature. A Taylor series on the vector, or else `exponential.py` on the matrix.
"""

from jaxmag.aliases import Field
from jaxmag.models.evaluation import Evaluation, PlanarCurvature
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.gyration.bare import BareGyration
from jaxmag.propagators.gyration.dense import DenseGyration
from jaxmag.propagators.gyration.interface import Gyration
from jaxmag.propagators.gyration.planar import PlanarGyration

__all__ = ["Gyration", "gyration"]


def gyration(model: AbstractModel, evaluation: Evaluation, field: Field) -> Gyration:
    """W at the geometry of `evaluation`, in the cheapest form that its curvature allows."""
    curvature = evaluation.stored_curvature
    if curvature is None:
        return BareGyration(model.masses, model.charges, field)
    if isinstance(curvature, PlanarCurvature):
        return PlanarGyration(model.masses, model.charges, field, curvature)
    return DenseGyration(model.masses, model.charges, field, curvature)
