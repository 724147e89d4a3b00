"""`levels`."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag import printing, units
from jaxmag.aliases import FieldLike, ModelLike, PositionsLike, Real, ScalarLike, Unchecked
from jaxmag.checks import (
    as_count,
    as_positions,
    as_scalar,
    is_traced,
    known_values,
    namespace,
    on_device,
)
from jaxmag.models.adapter import as_model, field_for
from jaxmag.models.input_mistakes import warn_of_angstrom
from jaxmag.models.interface import field_direction
from jaxmag.propagators.state import own_geometry
from jaxmag.rovibrational.electronic_state import refuse_orbital_momentum, warn_of_spin
from jaxmag.rovibrational.linear_algebra import constant
from jaxmag.rovibrational.solving import solve
from jaxmag.rovibrational.states import States, Wanted

_MOST_LEVELS = 20_000
# of cm-1: levels that agree this far are printed in the order of their labels
_DEGENERATE_DECIMALS = 6


class Levels(eqx.Module):
    """The result of `levels`, in the order of v, then J, then M. Indexing picks levels:
    `found[found.rotation == 1]`.

    In a strong field J is only a label, which counts the levels of one v and M upwards from |M|.

    Attributes:
        energies: In hartree, with the zero-point energy and the motion across the field.
        wavenumbers: Above the lowest level, in cm-1.
        vibration: v.
        rotation: J.
        projection: M, along the field.
        error: An estimate of the largest numerical error in cm-1, from the nuclei's basis and the
            ends of the range. The model's own error, which is usually far larger, is not in it.
    """

    energies: Float[Array, "..."]
    wavenumbers: Float[Array, "..."]
    vibration: Int[Array, "..."]
    rotation: Int[Array, "..."]
    projection: Int[Array, "..."]
    error: Float[Array, "..."]

    def __getitem__(self, index: object) -> "Levels":
        xp, names = (
            namespace(self, index),
            [member.name for member in dataclasses.fields(self)][:-1],
        )
        chosen = index if is_traced(index) else np.arange(self.energies.shape[-1])[index]  # type: ignore[call-overload]
        return dataclasses.replace(
            self, **{x: on_device(xp.asarray(getattr(self, x))[..., chosen]) for x in names}
        )

    @printing.summary
    def __repr__(self) -> str:
        wavenumbers = np.asarray(self.wavenumbers).reshape(self.error.size, -1)  # (sets, levels)
        count = wavenumbers.shape[1]
        heading = f"Levels: {printing.batch_of(self.error.shape, 'sets')}{printing.counted(count, 'level')}"
        if count == 0:
            return heading
        heading += f", with a numerical error of at most {np.asarray(self.error).max():.1g} cm-1"

        names = level_names(self)
        by_energy = np.argsort(wavenumbers[0].round(_DEGENERATE_DECIMALS), kind="stable")
        lowest = by_energy[: printing.PRINTED_ROWS]
        rows = [[names[level], printing.span(wavenumbers[:, level], ".4f")] for level in lowest]
        return printing.table(heading, ["v J M", "cm-1"], rows, left_out=count - len(rows))


def level_names(levels: Levels) -> list[str]:
    """v, J and M of each level as text. In a batch they are the same in every set."""
    numbers = (levels.vibration, levels.rotation, levels.projection)
    first_set = [np.asarray(values).reshape(levels.error.size, -1)[0] for values in numbers]
    return [f"{v} {j} {m:+d}" for v, j, m in zip(*first_set, strict=True)]


def solved(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None],
    field: object,
    across: object,
    dipoles: bool,
    **counts: object,
) -> tuple[Levels, States, Wanted]:
    """The levels for a user's arguments, and the states behind them."""
    checked = as_model(model)
    if len(checked.masses) != 2:
        raise ValueError(
            f"quantum levels need two atoms, and this model has {len(checked.masses)}: use mode_scan"
        )
    if checked.in_plane or checked.cell is not None:
        raise ValueError(
            "quantum levels need a free molecule in three dimensions, but this model is periodic or holds in a plane "
            "only: use fit_surface, or a shipped surface such as HeH+-wide"
        )
    v, j, landau, refinement = (
        as_count(name, x, minimum=int(name == "vibrations")) for name, x in counts.items()
    )
    if v * (j + 1) ** 2 > _MOST_LEVELS or refinement > 8:
        raise ValueError(
            f"there may be up to {_MOST_LEVELS:,} levels, and refinement goes up to 8: ask for less"
        )
    momentum, vector = as_scalar("across", across), field_for(checked, field)
    points = constant(known_values(as_positions(own_geometry(checked, positions), 2)))
    warn_of_angstrom(checked, points, vector)
    start: Real = namespace(points).linalg.norm(namespace(points).diff(points, axis=0))
    if not is_traced(start) and start == 0.0:
        raise ValueError(
            "the two atoms are on top of each other: pass positions near the minimum, in bohr"
        )
    strength = (
        vector @ field_direction(vector)
        if is_traced(vector)
        else np.asarray(np.linalg.norm(vector))
    )

    refuse_orbital_momentum(checked)
    wanted = Wanted(v, j, landau, is_traced(momentum) or bool(momentum), False, dipoles)
    found, error = solve(
        checked, namespace(start).asarray(start), strength, momentum, wanted, refinement
    )
    warn_of_spin(checked)
    wavenumbers = (found.energies - found.energies.min()) / units.inverse_cm
    return (
        Levels(*on_device((found.energies, wavenumbers, *wanted.labels, error / units.inverse_cm))),
        found,
        wanted,
    )


def levels(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    field: Unchecked[FieldLike],
    vibrations: Unchecked[int] = 2,
    rotations: Unchecked[int] = 6,
    across: Unchecked[ScalarLike] = 0.0,
    landau: Unchecked[int] = 0,
    refinement: Unchecked[int] = 0,
) -> Levels:
    """The quantum levels of a diatomic, with the Berry curvature and the coupling to its centre of
    mass.

    The grid and the basis grow until the levels change by less than 0.001 cm-1. On a surface or a
    `Model` this works under `jit`, `vmap` and `grad`. Under the first two the basis cannot grow,
    and an error above 0.1 cm-1 is refused. An open shell gives a warning, since the levels of its
    spin and their couplings are left out.

    Args:
        model: A model of two atoms that holds in three dimensions. An ab initio one is evaluated
            about 600 times.
        positions: Two atoms near the minimum, in bohr. By default the model's own geometry.
        field: A 3-vector, or a number meaning along z. Only its strength counts.
        vibrations: The levels have v below this.
        rotations: They have J up to this, and every M.
        across: A neutral molecule's pseudomomentum across the field: about its mass times its
            speed.
        landau: An ion's Landau level.
        refinement: Each step up makes the first basis a quarter larger in every respect.

    Returns:
        The `Levels`.

    Raises:
        ValueError: If a level is not bound or reaches past the model's range, or the electrons have
            orbital angular momentum.

    Examples:
        >>> import jaxmag as jm
        >>> found = levels(jm.load_surface("H2-wide"), field=0.0)
        >>> found[found.rotation == 0].wavenumbers.round(-1).tolist()
        [0.0, 4160.0]
    """
    counts = {
        "vibrations": vibrations,
        "rotations": rotations,
        "landau": landau,
        "refinement": refinement,
    }
    return solved(model, positions, field, across, False, **counts)[0]
