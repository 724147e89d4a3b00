"""`quantum_lines`."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag import printing, units
from jaxmag.aliases import FieldLike, ModelLike, PositionsLike, Real, ScalarLike, Unchecked
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.checks import as_scalar, is_traced, known_values, namespace, on_device
from jaxmag.harmonic.polarization import as_polarization
from jaxmag.rovibrational.levels import Levels, level_names, solved
from jaxmag.rovibrational.states import Wanted

FAINTEST = 1e-6  # km/mol: weaker lines are not listed
_COLDEST = 1e-6  # kelvin
_CROWDED = 0.02  # of the molecules, in the highest J or v
# a line has this many points to its width, and is drawn out to this many widths
_POINTS, _REACH = 6, 4
_MOST_POINTS = 10**7


class QuantumLines(eqx.Module):
    """The result of `quantum_lines`. The lines are not sorted: at every field, each has the same
    two levels.

    Attributes:
        wavenumbers: In cm-1.
        intensities: In km/mol: absorption less stimulated emission, by the populations of the two
            levels.
        polarizations: +1 for light that turns counter-clockwise about the field, seen from its tip;
            -1; or 0 along it.
        lower: The index of each line's lower level in `levels`, so
            `lines.levels[lines.lower].rotation` is its J.
        upper: That of its upper level.
        levels: The `Levels`.
    """

    wavenumbers: Float[Array, "*fields lines"]
    intensities: Float[Array, "*fields lines"]
    polarizations: Int[Array, "*fields lines"]
    lower: Int[Array, "*fields lines"]
    upper: Int[Array, "*fields lines"]
    levels: Levels

    @printing.summary
    def __repr__(self) -> str:
        *batch, count = self.wavenumbers.shape
        among = printing.counted(self.levels.energies.shape[-1], "level")
        heading = f"QuantumLines: {printing.batch_of(batch, 'sets')}{printing.counted(count, 'line')} among {among}"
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
            values = [
                printing.span(wavenumbers[:, line], ".4f"),
                printing.span(intensities[:, line], ".4g"),
            ]
            rows.append(
                [
                    *values,
                    f"{polarizations[brightest]:+d}",
                    names[lower[brightest]],
                    names[upper[brightest]],
                ]
            )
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
        if highest is None and is_traced(known_values(self.wavenumbers)):
            raise TypeError("under jit and vmap, give the spectrum its highest wavenumber")
        if (full := float(as_scalar("width", width))) <= 0.0:
            raise ValueError(f"width must be positive, in cm-1, got {full:g}")
        end = (
            np.max(np.asarray(known_values(self.wavenumbers))) + _REACH * full
            if highest is None
            else highest
        )
        if (
            count := int(as_scalar("highest", end, minimum=full) / (spacing := full / _POINTS)) + 1
        ) > _MOST_POINTS:
            raise ValueError(
                f"a width of {full:g} cm-1 would take {count:,} points: take a larger one, or lower highest"
            )
        xp, sense = namespace(self), as_polarization(polarization)
        places, areas = (
            xp.asarray(x).reshape(-1, x.shape[-1], 1) for x in (self.wavenumbers, self.intensities)
        )
        areas = (
            areas
            if sense is None
            else areas * (xp.asarray(self.polarizations).reshape(areas.shape) == sense)
        )
        points = xp.rint(places / spacing).astype(int) + np.arange(
            -_POINTS * _REACH, _POINTS * _REACH + 1
        )
        heights = (
            areas
            * 0.5 ** (4 * ((points * spacing - places) / full) ** 2)
            * np.sqrt(np.log(16) / np.pi)
            / full
        )
        heights = xp.where((points >= 0) & (points < count), heights, 0.0).ravel()
        bins = (points.clip(0, count - 1) + count * np.arange(len(points))[:, None, None]).ravel()
        size = count * len(points)
        summed = (
            np.bincount(bins, heights, size) if xp is np else jnp.zeros(size).at[bins].add(heights)
        )
        parts = (
            spacing * np.arange(count),
            summed.reshape(*self.wavenumbers.shape[:-1], count),
            full,
            spacing * (count - 1),
        )
        return Spectrum(*on_device(parts), quantity="absorption")  # type: ignore[misc]


def band_of_each(lines: QuantumLines) -> np.ndarray:
    """The change of v in each line, in the shape of the wavenumbers: 0 for rotation, and 1 for the
    fundamental.
    """
    vibrations = np.asarray(lines.levels.vibration)
    upper = np.take_along_axis(vibrations, np.asarray(lines.upper), axis=-1)
    lower = np.take_along_axis(vibrations, np.asarray(lines.lower), axis=-1)
    return np.abs(upper - lower)


def _pairs(wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
    """The levels (i, j) that mu_x + i mu_y may join, and those that mu_z may.

    A moving molecule has no M.
    """
    _, j, m = wanted.labels
    mirrored, index = (j - m)[:, None] % 2 != (j - m) % 2, np.arange(len(j))
    raised = ~mirrored & (index[:, None] != index if wanted.moving else m[:, None] == m + 1)
    return np.argwhere(raised), np.argwhere(
        mirrored & (index[:, None] > index) & (wanted.moving | (m[:, None] == m))
    )


def _warn_if_crowded(populations: Real, wanted: Wanted) -> None:
    if is_traced(shares := known_values(populations)):
        return
    for labels, name in zip(wanted.labels, ("vibrations", "rotations"), strict=False):
        if labels.any() and np.asarray(shares)[labels == labels.max()].sum() > _CROWDED:
            warnings.warn(
                f"more than {_CROWDED:.0%} of the molecules are in the highest of the {name}, so the lines of higher "
                f"ones are missing and the rest are too strong: raise {name}",
                stacklevel=3,
            )


def quantum_lines(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    field: Unchecked[FieldLike],
    temperature: Unchecked[ScalarLike],
    vibrations: Unchecked[int] = 2,
    rotations: Unchecked[int] = 6,
    across: Unchecked[ScalarLike] = 0.0,
    landau: Unchecked[int] = 0,
    refinement: Unchecked[int] = 0,
) -> QuantumLines:
    """The dipole lines among the `levels` of a diatomic. They work under `jit`, `vmap` and `grad`
    as those do.

    The molecules are spread over these levels alone, and an ion keeps its Landau level. Like nuclei
    have no lines.

    Args:
        model: A model of two atoms that holds in three dimensions, with a dipole.
        positions: Two atoms near the minimum, in bohr. By default the model's own geometry.
        field: A 3-vector, or a number meaning along z. Only its strength counts.
        temperature: In kelvin. At 0 only the lowest level absorbs.
        vibrations: The levels have v below this.
        rotations: They have J up to this, and every M.
        across: A neutral molecule's pseudomomentum across the field.
        landau: An ion's Landau level.
        refinement: As in `levels`.

    Returns:
        The `QuantumLines`.
    """
    kelvin = as_scalar("temperature", temperature, minimum=0.0)
    counts = {
        "vibrations": vibrations,
        "rotations": rotations,
        "landau": landau,
        "refinement": refinement,
    }
    found, states, wanted = solved(model, positions, field, across, True, **counts)
    assert states.dipoles is not None
    xp, (circular, linear) = namespace(states, kelvin), _pairs(wanted)
    energies = xp.asarray(states.energies)
    weights = xp.exp((energies.min() - energies) / (units.kelvin * xp.maximum(kelvin, _COLDEST)))
    _warn_if_crowded(populations := weights / weights.sum(), wanted)

    i, j = np.concatenate([circular, linear]).T
    strengths = xp.concatenate(
        [states.dipoles[0][tuple(circular.T)] ** 2 / 2, states.dipoles[1][tuple(linear.T)] ** 2]
    )
    sense = xp.where((gaps := energies[i] - energies[j]) < 0.0, -1, 1)
    intensities = 2.0 * gaps * strengths * (populations[j] - populations[i]) / units.km_per_mol
    polarizations, ends = (
        sense * (np.arange(len(i)) < len(circular)),
        xp.where(sense > 0, np.array([j, i]), np.array([i, j])),
    )
    return QuantumLines(
        *on_device((sense * gaps / units.inverse_cm, intensities, polarizations, *ends)), found
    )  # type: ignore[call-arg]
