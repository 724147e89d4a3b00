"""Geometry optimisation in a field."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.aliases import Field, FieldLike, ModelLike, Positions, PositionsLike
from jaxmag.checks import as_count, as_field, as_positions, as_scalar
from jaxmag.models.functions import as_model
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.propagators.state import own_geometry
from jaxmag.status import Status, raise_if_known

_FIRST_REACH = 0.2  # bohr
_LEAST_REACH = 1e-12
_ENERGY_NOISE = 1e-8  # hartree; smaller changes are judged by the forces


@eqx.filter_jit
def _evaluate(model: AbstractModel, positions: Positions, field: Field, previous: Evaluation | None) -> Evaluation:
    return model.evaluate(positions, field) if previous is None else model.evaluate_from(positions, field, previous)


def optimize_geometry(
    model: ModelLike,
    positions: PositionsLike | None = None,
    *,
    field: FieldLike,
    tolerance: float = 1e-7,
    max_steps: int = 500,
) -> Positions:
    """The stationary geometry downhill from a start, by BFGS with damped updates and bounded steps.

    The orientation to the field relaxes too. A step to where the model fails, such as past the end of its table, is
    taken back and shortened. A symmetric start keeps its symmetry and can end on a saddle point, which `normal_modes`
    reports.

    Args:
        model: Any model.
        positions: The start, shape (N, 3). By default the model's own geometry.
        field: A 3-vector, or a number meaning along z.
        tolerance: The largest force that may be left, in hartree/bohr.
        max_steps: The most evaluations to spend.

    Returns:
        The positions, shape (N, 3).

    Examples:
        >>> from jaxmag import heh_plus
        >>> relaxed = optimize_geometry(heh_plus(), [[0.0, 0.0, 0.0], [3.0, 0.0, 0.0]], field=0.1)
        >>> round(float(relaxed[1, 0] - relaxed[0, 0]), 5)
        1.45576
    """
    model, field, steps = as_model(model), as_field(field), as_count("max_steps", max_steps)
    tolerance = float(as_scalar("tolerance", tolerance, minimum=0.0))
    here = np.asarray(as_positions(own_geometry(model, positions), len(model.masses)))
    current = _evaluate(model, jnp.asarray(here), field, None)
    raise_if_known(current.status)
    if not np.isfinite(forces := np.ravel(current.forces)).all():
        raise ValueError(Status.INVALID_MODEL.message)

    inverse_hessian, reach, obstacle = np.eye(here.size), _FIRST_REACH, Status.OK
    for _ in range(steps):
        if np.abs(forces).max() <= tolerance or reach < _LEAST_REACH:
            break
        step = inverse_hessian @ forces
        step *= (share := _allowed_share(here, step.reshape(-1, 3), reach))
        trial = _evaluate(model, jnp.asarray(here + step.reshape(-1, 3)), field, current)
        rise, after, length = float(trial.energy) - float(current.energy), np.ravel(trial.forces), np.abs(step).max()
        if np.asarray(trial.status) or not np.isfinite([rise, *after]).all():
            obstacle, reach = Status(int(trial.status)) or Status.DIVERGED, length / 4.0
            continue
        inverse_hessian = _updated(inverse_hessian, step, forces - after, share * forces)
        if rise < -_ENERGY_NOISE or (rise < _ENERGY_NOISE and step @ (forces + after) > 0.0):
            here, current, forces, reach = here + step.reshape(-1, 3), trial, after, max(reach, 2.0 * length)
        else:
            obstacle, reach = Status.OK, length / 2.0
    if (force := np.abs(forces).max()) <= tolerance:
        return jnp.asarray(here)
    left = f"a force of {force:.1e} hartree/bohr is left"
    if obstacle and reach < 1e-6:
        cause = "its energy is not finite" if obstacle == Status.DIVERGED else obstacle.message
        raise ValueError(f"the way downhill leads to where the model fails, and {left}: {cause}")
    raise RuntimeError(
        f"the geometry did not converge: {left}. Raise max_steps or tolerance, or start nearer a minimum"
    )


def _allowed_share(positions: np.ndarray, step: np.ndarray, reach: float) -> float:
    """How much of `step` keeps within `reach`, and keeps the atoms from jumping past each other."""
    from scipy.spatial import KDTree

    nearest = KDTree(positions).query(positions, k=[2])[0].min()
    deformation = np.linalg.norm(step - step.mean(axis=0), axis=1).max()
    return float(1.0 / max(1.0, np.abs(step).max() / reach, deformation / max(_FIRST_REACH, 0.2 * nearest)))


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The BFGS update for a `change` of the gradient. Powell's damping keeps it positive on concave ground."""
    found, foreseen = step @ change, step @ expected
    if found < 0.2 * foreseen:
        weight = 0.8 * foreseen / (foreseen - found)
        change, found = weight * change + (1.0 - weight) * expected, 0.2 * foreseen
    image = inverse @ change
    cross = np.outer(image, step)
    return inverse + ((1.0 + change @ image / found) * np.outer(step, step) - cross - cross.T) / found
