"""Why a run or a model evaluation failed."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxmag.checks import is_traced


class Status(enum.IntEnum):
    """The codes in `.status`. Files store the numbers, so a member keeps its number for good."""

    OK = 0
    DIVERGED = 1
    OUT_OF_RANGE = 2
    TILTED_FIELD = 3
    OUT_OF_PLANE = 4
    INVALID_INPUT = 5
    SCF_NOT_CONVERGED = 6
    RESPONSE_NOT_CONVERGED = 7
    WRONG_FIELD = 8
    ATOMS_OVERLAP = 9
    NEIGHBOR_OVERFLOW = 10
    INVALID_MODEL = 11
    SHAPE_NOT_SAMPLED = 12
    FIELD_NOT_SAMPLED = 13
    STATES_TOO_CLOSE = 14
    STATE_LOST = 15
    FIELD_TOO_STRONG = 16
    DEGENERATE_STATE = 17
    FRACTIONAL_POSITIONS = 18
    FIELD_UNKNOWN = 19

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the run finished",
    Status.DIVERGED: (
        "the run diverged: its energy blew up or became NaN. Try a smaller dt, or EXP or "
        "ExactKick with no `degree`"
    ),
    Status.OUT_OF_RANGE: (
        "the bond length left the range of the model's table. Start with less energy, or tabulate "
        "a wider range"
    ),
    Status.TILTED_FIELD: (
        "the field is tilted, but this in-plane model holds only for a field along z"
    ),
    Status.OUT_OF_PLANE: (
        "the start is out of the plane: this in-plane model needs equal z coordinates and no "
        "momentum along z"
    ),
    Status.INVALID_INPUT: (
        "an input is invalid: it holds NaN or infinity, a mass is not positive, "
        "or a scheme's coefficients do not sum to 1"
    ),
    Status.SCF_NOT_CONVERGED: (
        "the SCF did not converge. Allow more iterations, or try a smaller dt"
    ),
    Status.RESPONSE_NOT_CONVERGED: (
        "the response equations for the Berry curvature did not converge. The electronic state is "
        "close to an instability, or the basis is nearly dependent: try another basis, or more "
        "iterations"
    ),
    Status.WRONG_FIELD: (
        "the surface was tabulated at another field strength. Tabulate it at this one, or accept "
        "the paper's approximation with surface.at_any_field() (on the command line, --any-field)"
    ),
    Status.ATOMS_OVERLAP: "two atoms are on top of each other",
    Status.NEIGHBOR_OVERFLOW: "the neighbour list overflowed. Allocate it with more capacity",
    Status.INVALID_MODEL: (
        "the model is invalid at the start: it returned NaN or infinity, or a curvature that is "
        "not antisymmetric"
    ),
    Status.SHAPE_NOT_SAMPLED: (
        "the molecule left the shapes that the surface was fitted to. Start with less energy, or "
        "fit with a larger max_energy"
    ),
    Status.FIELD_NOT_SAMPLED: (
        "the field is outside the strengths that the surface was fitted to, which are in B0 and "
        "not in tesla. Fit a wider range"
    ),
    Status.STATES_TOO_CLOSE: (
        "the gap to another electronic state, or between occupied and virtual orbitals, is too "
        "small for this method. Evaluate the model at the last frame to see the gap"
    ),
    Status.STATE_LOST: (
        "the electronic state of the previous step could not be followed: it ends there, or "
        "changes too fast. Try a smaller dt, or start from the last good frame in the state that "
        "is lowest there"
    ),
    Status.FIELD_TOO_STRONG: (
        "the field is too strong for the basis at this geometry: rounding would spoil the "
        "integrals. Use a weaker field, or a basis without diffuse d and f shells"
    ),
    Status.DEGENERATE_STATE: (
        "the electronic state is degenerate, so its Berry curvature is not determined. Use a "
        "stronger field, or a geometry or an orientation that lifts the degeneracy"
    ),
    Status.FRACTIONAL_POSITIONS: (
        "the positions look fractional, but jaxmag takes Cartesian ones in bohr. Start from "
        "model.geometry, or multiply them by the box"
    ),
    Status.FIELD_UNKNOWN: (
        "a potential curve holds at zero field only. Add the field's effect from a model that "
        "knows it, with Composite(curve, model)"
    ),
}


def unless(ok: Bool[ArrayLike, "*runs"], status: Status) -> Int[Array, "*runs"]:
    """`Status.OK` where `ok` holds, and `status` elsewhere."""
    return jnp.where(ok, jnp.int32(Status.OK), jnp.int32(status))


def first_failure(first: ArrayLike, *others: ArrayLike) -> Array:
    """The first of the codes that is not `Status.OK`."""
    result = jnp.asarray(first, jnp.int32)
    for other in others:
        result = jnp.where(result == 0, jnp.asarray(other, jnp.int32), result)
    return result


def raise_if_known(status: Array | np.ndarray | np.integer | int) -> None:
    """Raise for a failure that is known now. A traced status is left to the run that carries it."""
    if not is_traced(status) and int(status) != Status.OK:
        raise ValueError(Status(int(status)).message)
