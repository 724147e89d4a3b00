"""W = (Omega - Z Bt) M^-1, the matrix of the velocity-dependent force, in the cheapest form that a
model allows.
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
    curvature = evaluation.stored_curvature
    if curvature is None:
        return BareGyration(model.masses, model.charges, field)
    if isinstance(curvature, PlanarCurvature):
        return PlanarGyration(model.masses, model.charges, field, curvature)
    return DenseGyration(model.masses, model.charges, field, curvature)
