"""`quantum_lines`, and its result."""

import warnings

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag import printing
from jaxmag.aliases import FieldLike, ModelLike, PositionsLike, Real, ScalarLike, Unchecked
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.checks import as_scalar, is_traced, namespace, on_device
from jaxmag.harmonic.polarization import as_polarization
from jaxmag.rovibrational.arrays import is_hidden, known, sum_into_bins
from jaxmag.rovibrational.electronic_state import warn_of_spin
from jaxmag.rovibrational.field_free import field_free_energies
from jaxmag.rovibrational.levels import Levels, level_names, levels_of
from jaxmag.rovibrational.partition import (
    DensityOfStates,
    Populations,
    missing_share_at,
    populations_of,
    thermal_states,
)
from jaxmag.rovibrational.problem import problem_of
from jaxmag.rovibrational.request import USUAL_ROTATIONS, USUAL_VIBRATIONS, request_of
from jaxmag.rovibrational.solving import solve
from jaxmag.rovibrational.spins import spin_weights
from jaxmag.rovibrational.transitions import line_list

FAINTEST = 1e-6  # km/mol: weaker lines are not listed
_LEAST_HELD = 0.95  # of the molecules, in the levels that were asked for
_MOST_DOUBT = 0.01  # of the partition function

_POINTS_PER_WIDTH = 6
_DRAWN_WIDTHS = 4  # to either side of a line
_MOST_POINTS = 10**7
_LINES_AT_ONCE = 100_000


class QuantumLines(eqx.Module):
    """The result of `quantum_lines`.

    The lines are not sorted: at every field, each has the same two levels.

    Attributes:
        wavenumbers: In cm-1.
        intensities: In km/mol of the whole gas: absorption less stimulated emission, by the
            populations of the two levels. 1 km/mol is 1.66054e-19 cm/molecule.
        polarizations: +1 (sigma+) for light that turns counter-clockwise about the field, seen from
            its tip; -1 (sigma-); or 0 (pi) along it.
        lower: The index of each line's lower level in `levels`, so
            `lines.levels[lines.lower].rotation` is its J.
        upper: That of its upper level.
        levels: The `Levels`.
        einstein_a: The rate of emission from the upper level into the lower, in 1/s. Its sum over
            the lower M is the A of a line without a field.
        shifts: Each wavenumber less that of the same line without a field, in cm-1. It is NaN if
            the model does not hold at zero field, or a level is not bound there.
        partition_function: Of all bound levels, counted from the lowest, with the nuclei's spins
            where the isotopes are known.
        temperature: In kelvin.
        field: Its strength.
        masses: Those of the two atoms.
        charge: That of the molecule.
        density_of_states: From which `save_lines` takes the partition function at other
            temperatures.
        symbols: The two elements, or None.
    """

    wavenumbers: Float[Array, "*fields lines"]
    intensities: Float[Array, "*fields lines"]
    polarizations: Int[Array, "*fields lines"]
    lower: Int[Array, "*fields lines"]
    upper: Int[Array, "*fields lines"]
    levels: Levels
    einstein_a: Float[Array, "*fields lines"] | None = None
    shifts: Float[Array, "*fields lines"] | None = None
    partition_function: Float[Array, "*fields"] | None = None
    temperature: Float[Array, "*fields"] | None = None
    field: Float[Array, "*fields"] | None = None
    masses: Float[Array, "*fields atoms"] | None = None
    charge: Float[Array, "*fields"] | None = None
    density_of_states: DensityOfStates | None = None
    symbols: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @printing.summary
    def __repr__(self) -> str:
        *batch, count = self.wavenumbers.shape
        among = printing.counted(self.levels.energies.shape[-1], "level")
        sets = printing.batch_of(batch, "sets")
        heading = f"QuantumLines: {sets}{printing.counted(count, 'line')} among {among}"
        if not np.asarray(self.intensities).max(initial=0.0) > FAINTEST:
            return f"{heading}, none above {FAINTEST:g} km/mol"

        # These have the axes (sets, lines).
        wavenumbers = np.asarray(self.wavenumbers).reshape(-1, count)
        intensities = np.asarray(self.intensities).reshape(-1, count)
        polarizations = np.asarray(self.polarizations).reshape(-1, count)
        lower = np.asarray(self.lower).reshape(-1, count)
        upper = np.asarray(self.upper).reshape(-1, count)
        peak_intensities = intensities.max(axis=0)
        listed = np.argsort(-peak_intensities)[: (peak_intensities > FAINTEST).sum()]

        names = level_names(self.levels)
        rows = []
        for line in listed[: printing.PRINTED_ROWS]:
            brightest = intensities[:, line].argmax(), line  # in the set whose labels are shown
            row = [
                printing.span(wavenumbers[:, line], ".4f"),
                printing.span(intensities[:, line], ".4g"),
                f"{polarizations[brightest]:+d}",
                names[lower[brightest]],
                names[upper[brightest]],
            ]
            rows.append(row)
        columns = ["cm-1", "km/mol", "polarization", "lower v J M", "upper v J M"]
        return printing.table(f"{heading}. The strongest:", columns, rows)

    def spectrum(
        self,
        width: Unchecked[ScalarLike],
        *,
        polarization: Unchecked[int | None] = None,
        highest: Unchecked[ScalarLike | None] = None,
    ) -> Spectrum:
        """The lines, each broadened into a Gaussian.

        Args:
            width: The full width at half maximum, in cm-1.
            polarization: +1, -1 or 0; by default all three.
            highest: The last wavenumber; by default just past the last line. Under `jit` and `vmap`
                it must be given.

        Returns:
            A `Spectrum` in km/mol per cm-1.
        """
        *batch, n_lines = self.wavenumbers.shape
        if n_lines == 0:
            raise ValueError(
                "there are no lines to draw, since a dipole line changes J: ask for rotations of "
                "at least 1, or for a higher value of below"
            )
        if highest is None and is_hidden(self.wavenumbers):
            raise TypeError("under jit and vmap, give the spectrum its highest wavenumber")
        full_width = float(as_scalar("width", width))
        if full_width <= 0.0:
            raise ValueError(f"width must be positive, in cm-1, got {full_width:g}")
        if highest is None:
            highest = known(self.wavenumbers).max() + _DRAWN_WIDTHS * full_width
        spacing = full_width / _POINTS_PER_WIDTH
        n_points = int(as_scalar("highest", highest, minimum=full_width) / spacing) + 1
        if n_points > _MOST_POINTS:
            raise ValueError(
                f"a width of {full_width:g} cm-1 would take {n_points:,} points: take a larger "
                "one, or lower highest"
            )

        xp = namespace(self)
        sense = as_polarization(polarization)
        centres = xp.asarray(self.wavenumbers).reshape(-1, n_lines) / spacing
        areas = xp.asarray(self.intensities).reshape(-1, n_lines)
        if sense is not None:
            areas = areas * (xp.asarray(self.polarizations).reshape(-1, n_lines) == sense)
        heights = np.zeros((len(centres), n_points))
        for first in range(0, n_lines, _LINES_AT_ONCE):
            some = slice(first, first + _LINES_AT_ONCE)
            heights = heights + _gaussians(centres[:, some], areas[:, some] / spacing, n_points)

        wavenumbers = spacing * np.arange(n_points)
        parts = wavenumbers, heights.reshape(*batch, n_points), full_width, wavenumbers[-1]
        return Spectrum(*on_device(parts), quantity="absorption")  # type: ignore[misc]


def _gaussians(centres: Real, areas: Real, n_points: int) -> Real:
    """The sum (set, point) of Gaussians whose centres and areas (set, line) are in grid steps."""
    xp = namespace(centres, areas)
    reach = _POINTS_PER_WIDTH * _DRAWN_WIDTHS
    points = xp.rint(centres).astype(int)[..., None] + np.arange(-reach, reach + 1)
    distances = (points - centres[..., None]) / _POINTS_PER_WIDTH  # in widths
    peaks = areas * np.sqrt(np.log(16) / np.pi) / _POINTS_PER_WIDTH
    heights = peaks[..., None] * 0.5 ** (4 * distances**2)
    heights = xp.where((points >= 0) & (points < n_points), heights, 0.0)

    n_sets = len(centres)
    bins = points.clip(0, n_points - 1) + n_points * np.arange(n_sets)[:, None, None]
    return sum_into_bins(bins.ravel(), heights.ravel(), n_sets * n_points).reshape(n_sets, -1)


def band_of_each(lines: QuantumLines) -> np.ndarray:
    """The change of v in each line, in the shape of the wavenumbers: 0 for rotation, and 1 for the
    fundamental.
    """
    vibrations = np.asarray(lines.levels.vibration)
    upper = np.take_along_axis(vibrations, np.asarray(lines.upper), axis=-1)
    lower = np.take_along_axis(vibrations, np.asarray(lines.lower), axis=-1)
    return np.abs(upper - lower)


def _warn_of_missing(populations: Populations, density: DensityOfStates, kelvin: Real) -> None:
    """Warn of lines that are left out, and of a partition function that may be wrong by 1%."""
    populations, density, kelvin = known((populations, density, kelvin))
    if is_traced((populations, density, kelvin)):
        return
    held = float(populations.shares.sum())
    if held < _LEAST_HELD:
        warnings.warn(
            f"these levels hold only {held:.1%} of the molecules. Their lines have the right "
            "intensities, but those of the others are missing: raise rotations and vibrations, or "
            "below",
            stacklevel=3,
        )
    missing = float(missing_share_at(density, kelvin))
    if missing > _MOST_DOUBT:
        warnings.warn(
            f"the partition function may miss a share of {missing:.0%}, and all lines may be too "
            "strong by as much: at this temperature the molecules reach levels that lie past the "
            "model's range. Take a model that holds at more bond lengths",
            stacklevel=3,
        )
    if populations.doubt > _MOST_DOUBT:
        warnings.warn(
            f"the partition function may be wrong by a share of {float(populations.doubt):.0%}, "
            "since the motion across the field is left out for the levels that were not asked for: "
            "raise rotations, or below",
            stacklevel=3,
        )


def quantum_lines(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    field: Unchecked[FieldLike],
    temperature: Unchecked[ScalarLike],
    vibrations: Unchecked[int] = USUAL_VIBRATIONS,
    rotations: Unchecked[int] = USUAL_ROTATIONS,
    below: Unchecked[float | None] = None,
    across: Unchecked[ScalarLike] = 0.0,
    landau: Unchecked[int] = 0,
    refinement: Unchecked[int] = 0,
) -> QuantumLines:
    """The dipole lines among the `levels` of a diatomic.

    The intensities are absolute: the molecules are spread over all bound levels, whichever were
    asked for. A warning tells if that sum may be wrong by more than 1%. An ion keeps its Landau
    level, and like nuclei have no lines. Like `levels`, it works under `jit`, `vmap` and `grad`.

    Args:
        model: A model of two atoms that holds in three dimensions, with a dipole.
        positions: Two atoms near the minimum, in bohr. By default the model's own geometry.
        field: A 3-vector, or a number meaning along z. Only its strength counts.
        temperature: In kelvin. At 0 only the lowest level absorbs.
        vibrations: The levels have v below this.
        rotations: They have J up to this, and every M.
        below: In place of those two, as in `levels`.
        across: A neutral molecule's pseudomomentum across the field.
        landau: An ion's Landau level.
        refinement: As in `levels`.

    Returns:
        The `QuantumLines`.
    """
    kelvin = as_scalar("temperature", temperature, minimum=0.0)
    problem = problem_of(
        model, positions, field, across=across, landau=landau, refinement=refinement
    )
    request = request_of(problem, vibrations, rotations, below)
    converged = solve(problem, request, with_lines=True)
    warn_of_spin(problem.model)
    solution = converged.solution
    assert solution.transitions is not None

    weights_by_parity = spin_weights(problem.model)
    weights = weights_by_parity[request.selection.labels.rotation % 2]
    states = thermal_states(problem, weights_by_parity, kelvin)
    energies = solution.energies
    populations = populations_of(states, energies, solution.rest_energies, weights, kelvin)
    density = DensityOfStates(*on_device((populations.counts, states.ceiling, states.hottest)))
    _warn_of_missing(populations, density, kelvin)

    at_zero_field = field_free_energies(problem, request, converged.design.step)
    lines = line_list(solution.transitions, energies, at_zero_field, populations.shares, weights)
    members = lines._asdict() | {
        "partition_function": populations.partition_function,
        "temperature": kelvin,
        "field": problem.motion.field,
        "masses": problem.masses,
        "charge": problem.motion.charge,
    }
    return QuantumLines(
        **on_device(members),
        levels=levels_of(problem, request, converged),
        density_of_states=density,
        symbols=problem.model.symbols,
    )
