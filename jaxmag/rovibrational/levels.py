"""`levels`, and its result."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag import printing, units
from jaxmag.aliases import FieldLike, ModelLike, PositionsLike, Real, ScalarLike, Unchecked
from jaxmag.checks import is_traced, namespace, on_device
from jaxmag.rovibrational.arrays import compiled_if_traced, in_numpy, is_hidden
from jaxmag.rovibrational.electronic_state import warn_of_spin
from jaxmag.rovibrational.problem import Problem, problem_of
from jaxmag.rovibrational.request import USUAL_ROTATIONS, USUAL_VIBRATIONS, Request, request_of
from jaxmag.rovibrational.solving import Converged, solve
from jaxmag.rovibrational.spins import spin_weights

# of cm-1: levels that agree this far are printed in the order of their labels
_DEGENERATE_DECIMALS = 6
_LABELS = ("vibration", "rotation", "projection")


class _KnownLabels(np.ndarray):
    """Labels under `jit`. A comparison of JAX's array would be traced there, and could not pick
    levels. Unlike NumPy's own array, this one still takes a traced index.
    """

    def __getitem__(self, index: object) -> object:  # type: ignore[override]
        if is_traced(index):
            return jnp.asarray(self.view(np.ndarray))[index]  # type: ignore[index]
        return super().__getitem__(index)  # type: ignore[call-overload]


class Levels(eqx.Module):
    """The result of `levels`, in the order of v, then J, then M.

    Indexing picks levels: `found[found.rotation == 1]`. In a strong field J is only a label, which
    counts the levels of one v and M upwards from |M|.

    Attributes:
        energies: In hartree, with the zero-point energy and the motion across the field.
        wavenumbers: Above the lowest level, in cm-1.
        vibration: v.
        rotation: J.
        projection: M, along the field.
        error: An estimate of the largest numerical error in cm-1, from the nuclei's basis and the
            ends of the range. The model's own error, which is usually far larger, is not in it.
        spin_weights: The number of states of the nuclear spins that each level has, such as 1 for
            even J of H2 and 3 for odd. It is 1 if the isotopes are not known.
    """

    energies: Float[Array, "..."]
    wavenumbers: Float[Array, "..."]
    vibration: Int[Array | np.ndarray, "..."]
    rotation: Int[Array | np.ndarray, "..."]
    projection: Int[Array | np.ndarray, "..."]
    error: Float[Array, "..."]
    spin_weights: Float[Array, "..."] | None = None

    def __getitem__(self, index: object) -> "Levels":
        chosen = _chosen_levels(index, self.energies.shape[-1])
        picked = {}
        for name in ("energies", "wavenumbers", "spin_weights", *_LABELS):
            values = getattr(self, name)
            if values is None:
                continue
            part = namespace(values, chosen).asarray(values)[..., chosen]
            stays_known = isinstance(values, _KnownLabels) and not is_traced(part)
            picked[name] = np.asarray(part).view(_KnownLabels) if stays_known else on_device(part)
        return dataclasses.replace(self, **picked)  # type: ignore[arg-type]

    @printing.summary
    def __repr__(self) -> str:
        wavenumbers = np.asarray(self.wavenumbers).reshape(self.error.size, -1)  # (sets, levels)
        count = wavenumbers.shape[1]
        sets = printing.batch_of(self.error.shape, "sets")
        heading = f"Levels: {sets}{printing.counted(count, 'level')}"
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


def _chosen_levels(index: object, count: int) -> object:
    """The positions of the levels that an index picks. A mask may have the axes of a batch."""
    if is_traced(index):
        if jnp.issubdtype(jnp.result_type(index), bool):  # type: ignore[arg-type]
            raise TypeError(
                "this mask is traced, so the number of its levels is not known. Pick levels by "
                "their labels in the function that calls `levels`, or outside jit"
            )
        return index
    if isinstance(index, Array | np.ndarray) and index.dtype == bool and index.ndim > 1:
        masks = np.asarray(index).reshape(-1, index.shape[-1])
        if (masks != masks[0]).any():
            raise ValueError("a mask must pick the same levels from every set of a batch")
        index = masks[0]
    return np.arange(count)[index]  # type: ignore[call-overload]


@compiled_if_traced
def _energies_and_wavenumbers(floor: Real, energies: Real) -> tuple[Real, Real]:
    return floor + energies, (energies - energies.min()) / units.inverse_cm


def levels_of(problem: Problem, request: Request, converged: Converged) -> Levels:
    solution = converged.solution
    labels = request.selection.labels
    energies, wavenumbers = _energies_and_wavenumbers(solution.floor, solution.energies)
    weights = in_numpy(spin_weights(problem.model))[labels.rotation % 2]
    error = converged.error / units.inverse_cm
    energies, wavenumbers, weights, error = on_device((energies, wavenumbers, weights, error))
    if is_hidden(energies):
        vibration, rotation, projection = (numbers.view(_KnownLabels) for numbers in labels)
    else:
        vibration, rotation, projection = on_device(tuple(labels))
    return Levels(energies, wavenumbers, vibration, rotation, projection, error, weights)


def levels(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    field: Unchecked[FieldLike],
    vibrations: Unchecked[int] = USUAL_VIBRATIONS,
    rotations: Unchecked[int] = USUAL_ROTATIONS,
    below: Unchecked[float | None] = None,
    across: Unchecked[ScalarLike] = 0.0,
    landau: Unchecked[int] = 0,
    refinement: Unchecked[int] = 0,
) -> Levels:
    """The quantum levels of a diatomic, with the Berry curvature and the motion of its centre.

    The grid and the basis grow until the levels change by less than 0.001 cm-1. On a surface or a
    `Model` this works under `jit`, `vmap` and `grad`. Under the first two the basis cannot grow,
    and an error above 0.1 cm-1 is refused. An open shell gives a warning, since the levels of its
    spin and their couplings are left out. So does a curve with a second well, whose levels are
    counted with those of the first.

    Args:
        model: A model of two atoms that holds in three dimensions. An ab initio one is evaluated
            about 500 times.
        positions: Two atoms near the minimum, in bohr. By default the model's own geometry.
        field: A 3-vector, or a number meaning along z. Only its strength counts.
        vibrations: The levels have v below this.
        rotations: They have J up to this, and every M.
        below: In place of those two: every bound level that, without a field, lies within this
            many cm-1 of the lowest. `math.inf` gives all. If `vibrations` or `rotations` is given
            as well, it still limits v or J.
        across: A neutral molecule's pseudomomentum across the field: about its mass times its
            speed.
        landau: An ion's Landau level.
        refinement: Each step up makes the first basis about a quarter larger in every respect.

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
    problem = problem_of(
        model, positions, field, across=across, landau=landau, refinement=refinement
    )
    request = request_of(problem, vibrations, rotations, below)
    converged = solve(problem, request, with_lines=False)
    warn_of_spin(problem.model)
    return levels_of(problem, request, converged)
