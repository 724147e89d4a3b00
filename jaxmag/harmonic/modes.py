"""Normal modes in a field."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag import printing, units
from jaxmag.aliases import FieldLike, FieldsLike, ModelLike, PositionsLike, Unchecked
from jaxmag.checks import as_fields
from jaxmag.harmonic.fragments import warn_of_dissociation
from jaxmag.harmonic.geometry import first_point
from jaxmag.harmonic.hessian import along_arcs, slopes
from jaxmag.harmonic.minimiser import energy_noise, is_fixed, shape_forces, vibrations
from jaxmag.harmonic.mode_printing import wavenumber_table
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe

# The noise of a Hessian, relative to its largest eigenvalue.
_AUTODIFF_NOISE = 1e-14
_AB_INITIO_NOISE = 3e-8
_DIFFERENCE_NOISE = 1e-7  # for the forces of any other program


class NormalModes(NamedTuple):
    """The result of `normal_modes`. With several fields, both arrays lead with their axis.

    Attributes:
        wavenumbers: 3N of them in cm-1, rising. A negative one is the growth rate of an unstable
            mode.
        modes: Complex, of shape (3N, N, 3), each of length 1. Mode k moves the atoms as Re(modes[k]
            exp(-i w t)).
    """

    wavenumbers: np.ndarray
    modes: np.ndarray

    @printing.summary
    def __repr__(self) -> str:
        *batch, count, atoms, _ = self.modes.shape
        heading = (
            f"NormalModes: {printing.counted(count, 'mode')} of {printing.counted(atoms, 'atom')}"
        )
        heads = ["cm-1"]
        if batch:
            heads = [str(list(index)) for index in np.ndindex(*batch)]
            heading += f" at {printing.counted(len(heads), 'field')}, in cm-1"
        return wavenumber_table(
            heading, np.asarray(self.wavenumbers).reshape(len(heads), count), heads
        )


class Oscillations(NamedTuple):
    """Normal modes, and the amplitudes (3N, 3) of their d mu/dt.

    Squared, these are its thermal mean square over kT.
    """

    wavenumbers: np.ndarray
    modes: np.ndarray
    dipole_rates: np.ndarray
    velocities: np.ndarray  # (modes, N, 3), weighted by the masses, in the same normalisation
    hessian: np.ndarray
    flat: np.ndarray  # orthonormal, mass-weighted columns along which the energy is flat,
    falling: np.ndarray  # and those along which it falls

    def warn_of_saddle(self) -> "Oscillations":
        if self.falling.size:
            warnings.warn(
                "the geometry is stationary but not a minimum; negative wavenumbers are unstable",
                stacklevel=3,
            )
        return self


def weighted_rotation(
    model: AbstractModel, curvature: np.ndarray | None, field: np.ndarray
) -> Float[np.ndarray, "coordinates coordinates"]:
    """M^-1/2 (Omega - Z Bt) M^-1/2, which is antisymmetric and has the eigenvalues of W."""
    roots = np.repeat(np.sqrt(np.asarray(model.masses)), 3)
    lorentz = np.kron(np.diag(np.asarray(model.charges)), np.cross(np.eye(3), field))
    return ((0.0 if curvature is None else curvature) - lorentz) / np.outer(roots, roots)


def fastest_gyration(
    model: AbstractModel, curvature: np.ndarray | None, field: np.ndarray
) -> float:
    """The spectral radius of W."""
    if curvature is None:
        return float(np.abs(np.divide(model.charges, model.masses)).max() * np.linalg.norm(field))
    return float(np.linalg.norm(weighted_rotation(model, curvature, field), 2))


def normal_modes(
    model: ModelLike,
    positions: Unchecked[PositionsLike],
    *,
    field: Unchecked[FieldLike | None] = None,
    fields: Unchecked[FieldsLike | None] = None,
    tolerance: float = 1e-4,
    orientation: Unchecked[str] = "free",
) -> NormalModes:
    """Small oscillations about a stationary geometry: the solutions of (H - w^2 M + i w W M) u = 0.

    A geometry that is not a minimum gives a warning, and so does a molecule that has come apart.
    Free translations and rotations have the wavenumber zero, unless the field turns them into
    librations or gyrations.

    Args:
        model: Any model. If JAX cannot differentiate its forces, finite differences are taken.
        positions: A stationary geometry (N, 3), as from `optimize_geometry`.
        field: A 3-vector, or a number meaning along z.
        fields: Several fields in place of `field`, at all of which the geometry is stationary.
        tolerance: The largest force, in hartree/bohr, that still counts as stationary.
        orientation: "fixed" gives the 3N - 6 (or 5) vibrations of a molecule that is held, as in a
            crystal.

    Returns:
        `NormalModes`: 3N `wavenumbers` in cm-1, and their complex `modes`.

    Examples:
        >>> import jaxmag as jm
        >>> normal_modes(jm.heh_plus(), jm.heh_plus().geometry, field=0.1).wavenumbers[-1].round(-2).item()
        3200.0
    """
    if (field is None) == (fields is None):
        raise TypeError("normal_modes needs either field= or fields=")
    probe = Probe.of(as_model(model))
    fixed = is_fixed(orientation)
    each = []
    for vector in np.asarray(as_fields(fields)) if field is None else [field]:
        point = first_point(probe, positions, vector)
        oscillations = small_oscillations(probe.model, point, tolerance, fixed, with_dipole=False)
        warn_of_dissociation(probe, point, point.positions)
        oscillations.warn_of_saddle()
        each.append(NormalModes(oscillations.wavenumbers, oscillations.modes))
    return NormalModes(*map(np.stack, zip(*each, strict=True))) if field is None else each[0]


def _are_flat(
    model: AbstractModel, point: Point, force: float, eigenvalues: np.ndarray
) -> np.ndarray:
    """Which `eigenvalues` of the mass-weighted Hessian cannot be told from zero, with a `force`
    left.
    """
    lightest = float(np.asarray(model.masses).min())
    stiffest = np.abs(eigenvalues).max()
    if model.differentiable_forces:
        noise = _AUTODIFF_NOISE * stiffest
    else:
        share = _AB_INITIO_NOISE if isinstance(model, AbstractAbInitio) else _DIFFERENCE_NOISE
        noise = share * max(stiffest, 1.0 / lightest)

    # A rotation may also seem to fall: by the force over its lever, or by less than the energy
    # shows.
    extent = np.linalg.norm(point.positions - point.positions.mean(axis=0), axis=1).max()
    false_fall = 0.0
    if extent > 0.0:
        false_fall = (
            4.0 * max(force * extent, 2.0 * energy_noise(point.energy)) / (lightest * extent**2)
        )
    return (eigenvalues <= noise) & (eigenvalues >= -noise - false_fall)


def small_oscillations(
    model: AbstractModel, point: Point, tolerance: float, fixed: bool, with_dipole: bool
) -> Oscillations:
    positions, masses = point.positions, np.asarray(model.masses)
    force = float(np.abs(shape_forces(masses, point) if fixed else point.forces).max())
    if not force <= tolerance:
        raise ValueError(
            f"the geometry is not stationary: a force of {force:.1e} hartree/bohr is above the tolerance of "
            f"{tolerance:g}. Relax it with optimize_geometry, in this field and with this orientation"
        )
    roots, rotation = (
        np.repeat(np.sqrt(masses), 3),
        weighted_rotation(model, point.curvature, point.field),
    )
    second_derivatives, dipole_slopes = slopes(model, point, with_dipole=with_dipole, fixed=fixed)
    if not fixed:
        second_derivatives = along_arcs(model, point, second_derivatives)
    stiffness = second_derivatives / np.outer(roots, roots)
    if model.in_plane:
        dipole_slopes = dipole_slopes * np.tile([1.0, 1.0, 0.0], len(positions))

    free = vibrations(masses, positions) if fixed else np.eye(positions.size)
    if not free.size:
        raise ValueError('a single atom has no vibrations: take orientation="free"')
    curvatures, axes = np.linalg.eigh(free.T @ stiffness @ free)
    axes = free @ axes
    curvatures[_are_flat(model, point, force, curvatures)] = 0.0

    frequencies, vectors, velocities = _solve(curvatures, axes.T @ rotation @ axes)
    modes = (axes @ vectors).T / roots
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    rates = (dipole_slopes / roots) @ axes @ velocities
    modes, moving = (x.reshape(-1, *positions.shape) for x in (modes, (axes @ velocities).T))
    soft = axes[:, curvatures == 0.0], axes[:, curvatures < 0.0]
    return Oscillations(
        frequencies / units.inverse_cm, modes, rates.T, moving, second_derivatives, *soft
    )


def _solve(
    curvatures: np.ndarray, rotation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies, the modes and their thermal velocities (as columns) of y'' =
    -diag(curvatures) y + rotation y'.

    In the variables (sqrt|curvatures| y, y') the motion at a minimum is generated by an
    antisymmetric matrix, so its frequencies are real and accurate even where they are degenerate or
    zero. The squared length of those variables is twice the energy, so in equilibrium their mean
    square along each eigenvector is kT.
    """
    size, roots = len(curvatures), np.diag(np.sqrt(np.abs(curvatures)))
    generator = 1j * np.block(
        [[np.zeros((size, size)), roots], [-np.sign(curvatures) * roots, rotation]]
    )
    values, vectors = (
        np.linalg.eigh(generator) if curvatures[0] >= 0.0 else np.linalg.eig(generator)
    )
    small = 1e-13 * np.abs(values).max()

    # The solutions pair up as w and -w. Of each pair keep the one that grows, or else the positive
    # one.
    grows = values.imag > 1e4 * small
    oscillates = (np.abs(values.imag) <= 1e4 * small) & (values.real > small)
    frequencies = np.concatenate([-values.imag[grows], values.real[oscillates]])
    modes = vectors[size:, np.concatenate([np.flatnonzero(grows), np.flatnonzero(oscillates)])]

    # The rest stand still, along flat directions: first those that the field does not deflect.
    flat = np.eye(size)[:, curvatures == 0.0]
    still = (flat @ np.linalg.svd(flat.T @ rotation @ flat)[2][::-1].T)[
        :, : size - len(frequencies)
    ]
    if still.shape[1] != size - len(frequencies):
        raise ValueError("the modes cannot be told apart: the geometry is on the edge of stability")

    moving = vectors[:, oscillates]
    energies = np.concatenate([np.sign(curvatures), np.ones(size)]) @ np.abs(moving) ** 2
    velocities = moving[size:] * np.sqrt(2.0 / np.abs(energies))  # with the partner at -w
    if curvatures[0] >= 0.0:
        # The velocity that no oscillation accounts for is steady, and is shared among the modes
        # that stand still.
        left, shares, _ = np.linalg.svd(
            vectors[size:, ~oscillates & (values >= -small)], full_matrices=False
        )
        steady = (left * shares) @ left.conj().T @ still
    else:
        steady = np.full(still.shape, np.nan)
    velocities = np.hstack([np.full((size, grows.sum()), np.nan), velocities, steady])
    frequencies, modes = (
        np.concatenate([frequencies, np.zeros(still.shape[1])]),
        np.hstack([modes, still]),
    )
    order = np.argsort(frequencies, kind="stable")
    return frequencies[order], modes[:, order], velocities[:, order]
