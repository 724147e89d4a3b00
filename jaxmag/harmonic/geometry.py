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

TOLERANCE = 1e-7  # hartree/bohr: the largest force that is left at a stationary point
MAX_STEPS = 500
# hartree, tuned: two energies at one geometry that differ by more belong to different states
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
    """The stationary geometry downhill from a start, in the model's electronic state there.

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
    adapted = as_model(model)
    minimiser = Minimiser(
        Probe.of(adapted),
        steps=as_count("max_steps", max_steps),
        tolerance=float(as_scalar("tolerance", tolerance, minimum=0.0)),
        fixed=is_fixed(orientation),
    )
    start = first_point(minimiser.probe, positions, field)
    relaxed = minimiser.relax(start, minimum=as_flag("minimum", minimum))
    warn_of_dissociation(minimiser.probe, relaxed.point, start.positions)
    point = converged(minimiser, relaxed)
    gap = _gap_to_cold_start(adapted, point.positions, point.field, point.energy)
    if gap:
        warnings.warn(
            "electronic states cross on the way to this geometry. It is stationary for the state "
            f"followed from the start, but the next call will begin in another, {gap:+.2g} hartree "
            "from it. To stay in the first, go on with model.in_state(model.evaluate(start, "
            "field)); for the other, optimise again from here",
            stacklevel=2,
        )
    return jax.device_put(point.positions)


def first_point(probe: Probe, positions: PositionsLike | None, field: FieldLike) -> Point:
    """Check a user's geometry and field, and evaluate the model there from a cold start."""
    start = as_positions(own_geometry(probe.model, positions), len(probe.model.masses))
    vector = as_field(field)
    warn_of_angstrom(probe.model, start, vector)
    return probe.fresh(np.asarray(start), np.asarray(vector))


def converged(minimiser: Minimiser, relaxed: Relaxed) -> Point:
    """The point at which the minimiser has converged. If it has not, an error says why."""
    if relaxed.force <= minimiser.tolerance:
        if minimiser.is_out_of_steps:
            warnings.warn(
                "the forces have converged, but the steps ran out before it was sure that the "
                "molecule would turn no further or is at a minimum. Raise max_steps",
                stacklevel=3,
            )
        return relaxed.point

    residual = f"a force of {relaxed.force:.1e} hartree/bohr is left"
    if relaxed.obstacle:
        raise ValueError(
            f"the way downhill leads to where the model fails, and {residual}: {relaxed.obstacle}"
        )
    raise RuntimeError(
        f"the geometry did not converge: {residual}. Raise max_steps or tolerance, or start nearer "
        "a minimum"
    )


def _gap_to_cold_start(
    model: AbstractModel, positions: np.ndarray, field: np.ndarray, energy: float
) -> float:
    """The energy of the state that a cold start finds, less the `energy` of the state followed.

    It is 0 if they are the same state. Only an ab initio model has more than one.
    """
    if not isinstance(model, AbstractAbInitio):
        return 0.0
    try:
        gap = float(model.energy(positions, field)) - energy
    except ValueError:  # the next call will say why
        return 0.0
    return gap if abs(gap) > SAME_STATE else 0.0


def warn_of_crossing(
    model: AbstractModel,
    positions: np.ndarray,
    field: np.ndarray,
    energy: float,
    unit: FieldUnit = FIELD_UNITS[0],
) -> bool:
    """Warn, and return True, if a cold start finds another state than the one with `energy`."""
    gap = _gap_to_cold_start(model, positions, field, energy)
    if gap:
        strength = unit.format(float(np.linalg.norm(field)))
        warnings.warn(
            f"electronic states cross on the way to the minimum at {strength}. The results are "
            "those of the state that was followed; a cold start there finds another, "
            f"{gap:+.2g} hartree from it",
            stacklevel=3,
        )
    return bool(gap)
