"""Geometry optimisation in a field."""

import warnings

import jax
import numpy as np

from jaxmag.aliases import FieldLike, ModelLike, Positions, PositionsLike, Unchecked
from jaxmag.checks import as_count, as_field, as_flag, as_positions, as_scalar
from jaxmag.field_units import FIELD_UNITS, FieldUnit
from jaxmag.harmonic.fragments import warn_of_dissociation
from jaxmag.harmonic.minimiser import Minimiser, Relaxed, is_fixed
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model
from jaxmag.models.input_mistakes import warn_of_angstrom
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe
from jaxmag.propagators.state import own_geometry

TOLERANCE, MAX_STEPS = 1e-7, 500
# hartree: two energies at one geometry that differ by more belong to different states
SAME_STATE = 1e-7


def optimize_geometry(
    model: ModelLike,
    positions: PositionsLike | None = None,
    *,
    field: FieldLike,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    minimum: Unchecked[bool] = False,
    orientation: Unchecked[str] = "free",
) -> Positions:
    """The stationary geometry downhill from a start, in the electronic state that the model has
    there.

    A step to where the model fails, such as past the end of its table, is taken back and shortened.
    If another state is the model's own at the end, or the molecule has come apart, a warning says
    so.

    Args:
        model: Any model.
        positions: The start, shape (N, 3). By default the model's own geometry.
        field: A 3-vector, or a number meaning along z.
        tolerance: The largest force that may be left, in hartree/bohr. The orientation is converged
            further, since a weak field turns a molecule with a far smaller force.
        max_steps: The most evaluations to spend.
        minimum: Leave saddle points, at about twice the cost. Otherwise a symmetric start keeps its
            symmetry, and can end on one.
        orientation: "free" lets the molecule turn in the field. "fixed" relaxes its shape alone, as
            in a crystal.

    Returns:
        The positions, shape (N, 3).

    Examples:
        >>> from jaxmag import heh_plus
        >>> relaxed = optimize_geometry(heh_plus(), [[0.0, 0.0, 0.0], [3.0, 0.0, 0.0]], field=0.1)
        >>> round(float(relaxed[1, 0] - relaxed[0, 0]), 5)
        1.45576
    """
    checked, steps = as_model(model), as_count("max_steps", max_steps)
    limit = float(as_scalar("tolerance", tolerance, minimum=0.0))
    minimiser = Minimiser(
        Probe.of(checked), tolerance=limit, steps=steps, fixed=is_fixed(orientation)
    )
    start = first_point(minimiser.probe, positions, field)
    relaxed = minimiser.relax(start, minimum=as_flag("minimum", minimum))
    warn_of_dissociation(minimiser.probe, relaxed.point, start.positions)
    point = converged(minimiser, relaxed)
    change = change_of_state(checked, point.positions, point.field, point.energy)
    if change:
        warnings.warn(
            "electronic states cross on the way to this geometry. It is stationary for the state followed from "
            f"the start, but the next call will begin in another, {change:+.2g} hartree from it. To stay in the first, "
            "go on with model.in_state(model.evaluate(start, field)); for the other, optimise again from here",
            stacklevel=2,
        )
    return jax.device_put(point.positions)


def first_point(probe: Probe, positions: PositionsLike | None, field: FieldLike) -> Point:
    """The model's answer to a user's geometry and field."""
    start, vector = (
        as_positions(own_geometry(probe.model, positions), len(probe.model.masses)),
        as_field(field),
    )
    warn_of_angstrom(probe.model, start, vector)
    return probe.fresh(np.asarray(start), np.asarray(vector))


def converged(minimiser: Minimiser, end: Relaxed) -> Point:
    """The point at which the minimiser has ended, or else an error that says what stood in the way."""
    point, force, obstacle = end
    if force <= minimiser.tolerance:
        if minimiser.spent:
            warnings.warn(
                "the forces have converged, but the steps ran out before it was sure that the molecule would turn no "
                "further or is at a minimum. Raise max_steps",
                stacklevel=3,
            )
        return point
    left = f"a force of {force:.1e} hartree/bohr is left"
    if obstacle:
        raise ValueError(f"the way downhill leads to where the model fails, and {left}: {obstacle}")
    raise RuntimeError(
        f"the geometry did not converge: {left}. Raise max_steps or tolerance, or start nearer a minimum"
    )


def change_of_state(
    model: AbstractModel, positions: np.ndarray, field: np.ndarray, energy: float
) -> float:
    """How far the state that `evaluate` finds is from the one that was followed to `energy`, or 0."""
    if not isinstance(model, AbstractAbInitio):
        return 0.0
    try:
        change = float(model.energy(positions, field)) - energy
    except ValueError:  # the next call will say why
        return 0.0
    return change if abs(change) > SAME_STATE else 0.0


def warn_of_crossing(
    model: AbstractModel,
    positions: np.ndarray,
    field: np.ndarray,
    energy: float,
    unit: FieldUnit = FIELD_UNITS[0],
) -> bool:
    """Whether the state that was followed to `energy` is another than the model's own there."""
    change = change_of_state(model, positions, field, energy)
    if change:
        strength = unit.format(float(np.linalg.norm(field)))
        warnings.warn(
            f"electronic states cross on the way to the minimum at {strength}. The results are those "
            f"of the state that was followed; a cold start there finds another, {change:+.2g} hartree from it",
            stacklevel=3,
        )
    return bool(change)
