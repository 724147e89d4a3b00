"""What a weak field does to a molecule: its rotational g tensor and its magnetizability."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.aliases import ModelLike, PositionsLike, Unchecked
from jaxmag.analysis.properties import solved
from jaxmag.checks import as_field, as_positions, is_traced
from jaxmag.harmonic.modes import weighted_rotation
from jaxmag.harmonic.splitting import TILTED, is_proportional, weak_fields
from jaxmag.models.adapter import as_model
from jaxmag.models.input_mistakes import warn_of_angstrom
from jaxmag.propagators.state import own_geometry

_PROTON = 1836.15267343  # electron masses


class WeakField(NamedTuple):
    g: Float[np.ndarray, "3 3"]
    magnetizability: Float[np.ndarray, "3 3"] | None


def weak_field(model: ModelLike, positions: Unchecked[PositionsLike | None]) -> WeakField:
    """Both tensors, from the curvature and the magnetic moment in four weak fields."""
    if is_traced((model, positions)):
        raise TypeError(
            "the g tensor and the magnetizability cannot be traced: call them outside jit and grad"
        )
    checked = as_model(model)
    points = as_positions(own_geometry(checked, positions), len(checked.masses))
    warn_of_angstrom(checked, points, np.zeros(3))
    fields = weak_fields(checked)
    strength = np.linalg.norm(fields[0])
    found = [solved(model, points, as_field(field)) for field in fields]

    masses = np.asarray(checked.masses)
    arms = (np.asarray(points) - masses @ np.asarray(points) / masses.sum()) * np.sqrt(masses)[
        :, None
    ]
    # mass-weighted, so their products are the inertia
    turns = np.cross(np.eye(3)[:, None], arms).reshape(3, -1)
    curvatures = (None if one.curvature is None else np.asarray(one.curvature) for one in found)
    blocks = [
        turns @ weighted_rotation(checked, *x) @ turns.T
        for x in zip(curvatures, fields, strict=True)
    ]
    s = np.array(blocks)[:, [1, 2, 0], [2, 0, 1]].T / strength
    if not is_proportional(s.T):
        raise ValueError(
            "the Berry curvature is not proportional to a weak field, so there is no g tensor or magnetizability. The "
            "electronic state is degenerate or has orbital angular momentum, as a Pi state does"
        )
    g = (
        _PROTON
        * (np.trace(s[:, :3]) * np.eye(3) - s[:, :3])
        @ np.linalg.pinv(turns @ turns.T, 1e-8, hermitian=True)
    )
    if found[0].moment is None:
        return WeakField(g, None)
    # A spin adds -M_S along the field at any strength. The fourth field, twice as strong, tells how
    # much.
    moments = np.array([one.moment for one in found])
    spin = (TILTED @ moments[:3] - moments[3]) @ TILTED / 2.0
    slopes = (
        moments[:3] - (0.0 if abs(spin) < 0.1 else round(2.0 * spin) / 2.0) * np.eye(3)
    ) / strength
    return WeakField(g, (slopes + slopes.T) / 2)


def rotational_g(
    model: ModelLike, positions: Unchecked[PositionsLike | None] = None
) -> Float[np.ndarray, "3 3"]:
    """The rotational g tensor, from the Berry curvature: a rigid molecule that rotates has the
    moment mu = mu_N g J.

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
    if (tensor := weak_field(model, positions).magnetizability) is None:
        raise ValueError(
            "this model's energy is not a function of the field, so it has no magnetizability"
        )
    return tensor
