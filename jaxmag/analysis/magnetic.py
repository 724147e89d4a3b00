"""What a weak field does to a molecule: its rotational g tensor and its magnetizability."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.aliases import ModelLike, PositionsLike, Unchecked
from jaxmag.analysis.properties import SinglePoint, single_point
from jaxmag.checks import as_field, as_positions, is_traced
from jaxmag.harmonic.modes import gyroscopic_matrix
from jaxmag.harmonic.rigid_body import centred_positions, infinitesimal_rotations
from jaxmag.harmonic.splitting import TILTED, is_proportional, weak_fields
from jaxmag.models.adapter import as_model
from jaxmag.models.input_mistakes import warn_of_angstrom
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.state import own_geometry

_PROTON_MASS = 1836.15267343  # electron masses (CODATA 2018)
_LINEAR_INERTIA = 1e-8  # tuned: a smaller share of the largest moment of inertia is zero
_LEAST_SPIN = 0.1  # tuned: a smaller estimate of M_S is noise


class WeakField(NamedTuple):
    """The two tensors. A model whose energy is no function of the field has no magnetizability."""

    g: Float[np.ndarray, "3 3"]
    magnetizability: Float[np.ndarray, "3 3"] | None


def weak_field(model: ModelLike, positions: Unchecked[PositionsLike | None]) -> WeakField:
    """Both tensors by finite fields: from the Berry curvature and the moment in `weak_fields`."""
    if is_traced((model, positions)):
        raise TypeError(
            "the g tensor and the magnetizability cannot be traced: call them outside jit and grad"
        )
    adapted = as_model(model)
    geometry = as_positions(own_geometry(adapted, positions), len(adapted.masses))
    warn_of_angstrom(adapted, geometry, np.zeros(3))
    fields = weak_fields(adapted)
    points = [single_point(model, geometry, as_field(field)) for field in fields]

    g = _g_tensor(adapted, np.asarray(geometry), fields, points)
    if points[0].magnetic_moment is None:
        return WeakField(g=g, magnetizability=None)
    moments = np.array([point.magnetic_moment for point in points])
    return WeakField(g=g, magnetizability=_magnetizability_tensor(fields, moments))


def _g_tensor(
    model: AbstractModel,
    positions: Float[np.ndarray, "atoms 3"],
    fields: Float[np.ndarray, "4 3"],
    points: list[SinglePoint],
) -> Float[np.ndarray, "3 3"]:
    """The rotational g tensor m_p (tr(S) - S) I^-1, where I is the tensor of inertia.

    Projected on the three rigid rotations, the gyroscopic matrix W is an antisymmetric 3 x 3
    matrix. Its axial vector is linear in a weak field, and is S B.
    """
    masses = np.asarray(model.masses)
    weighted_positions = centred_positions(masses, positions) * np.sqrt(masses)[:, None]
    rotations = infinitesimal_rotations(weighted_positions)  # (3, coordinates)
    inertia = rotations @ rotations.T

    axial_vectors = []
    for field, point in zip(fields, points, strict=True):
        curvature = None if point.curvature is None else np.asarray(point.curvature)
        projected = rotations @ gyroscopic_matrix(model, curvature, field) @ rotations.T
        axial_vectors.append([projected[1, 2], projected[2, 0], projected[0, 1]])
    responses = np.array(axial_vectors) / np.linalg.norm(fields[0])  # (fields, 3)
    if not is_proportional(responses):
        raise ValueError(
            "the Berry curvature is not proportional to a weak field, so there is no g tensor or "
            "magnetizability. The electronic state is degenerate or has orbital angular momentum, "
            "as a Pi state does"
        )
    s = responses[:3].T
    inverse_inertia = np.linalg.pinv(inertia, _LINEAR_INERTIA, hermitian=True)
    return _PROTON_MASS * (np.trace(s) * np.eye(3) - s) @ inverse_inertia


def _magnetizability_tensor(
    fields: Float[np.ndarray, "4 3"], moments: Float[np.ndarray, "4 3"]
) -> Float[np.ndarray, "3 3"]:
    """The derivative of the magnetic moment by the field, without the part of the spin.

    A spin adds -M_S along the field at any strength. So in the fourth field, which is twice as
    strong, the moment falls short of a linear response by just that much.
    """
    shortfall = TILTED @ moments[:3] - moments[3]
    estimate = shortfall @ TILTED / 2.0  # `TILTED` has the length 2
    spin_moment = 0.0 if abs(estimate) < _LEAST_SPIN else round(2.0 * estimate) / 2.0
    tensor = (moments[:3] - spin_moment * np.eye(3)) / np.linalg.norm(fields[0])
    return (tensor + tensor.T) / 2


def rotational_g(
    model: ModelLike, positions: Unchecked[PositionsLike | None] = None
) -> Float[np.ndarray, "3 3"]:
    """The rotational g tensor, from the Berry curvature.

    A rigid molecule that rotates has the magnetic moment mu = mu_N g J.

    Args:
        model: Any model that holds in weak fields of all directions.
        positions: Shape (N, 3), in bohr. By default the model's own geometry.

    Returns:
        The 3 x 3 tensor in the frame of `positions`. Along the axis of a linear molecule it is
        zero.

    Examples:
        >>> import jaxmag as jm
        >>> rotational_g(jm.load_surface("H2")).diagonal().max().round(2).item()
        0.88
    """
    return weak_field(model, positions).g


def magnetizability(
    model: ModelLike, positions: Unchecked[PositionsLike | None] = None
) -> Float[np.ndarray, "3 3"]:
    """The magnetizability -d2E/dB2 at zero field, without the spin's term in |B|.

    Args:
        model: A model whose energy is a function of the field, and that holds in weak fields of all
            directions.
        positions: Shape (N, 3), in bohr. By default the model's own geometry.

    Returns:
        The 3 x 3 tensor in the frame of `positions`, in units of 78.91e-30 J/T^2. It is negative
        for a diamagnet.
    """
    tensor = weak_field(model, positions).magnetizability
    if tensor is None:
        raise ValueError(
            "this model's energy is not a function of the field, so it has no magnetizability"
        )
    return tensor
