"""Normal modes in a magnetic field.

Besides the Hessian H, the nuclei feel a force that is linear in their velocities: the Lorentz force
and that of the Berry curvature. In mass-weighted coordinates y, small oscillations obey

    y'' = -K y + W y',    with K = M^-1/2 H M^-1/2 and an antisymmetric W.

This is a gyroscopic, or quadratic, eigenvalue problem. Its modes are complex: the atoms move on
ellipses. "Zero modes" and "imaginary modes" are the eigenvectors of K whose eigenvalue is zero or
negative. The field can turn the former into gyrations, and can stabilise the latter.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from jaxmag import printing, units
from jaxmag.aliases import FieldLike, FieldsLike, ModelLike, PositionsLike, Unchecked
from jaxmag.checks import as_fields
from jaxmag.harmonic.fragments import warn_of_dissociation
from jaxmag.harmonic.geometry import first_point
from jaxmag.harmonic.hessian import derivatives, in_eckart_frame
from jaxmag.harmonic.minimiser import energy_noise, is_fixed
from jaxmag.harmonic.mode_printing import wavenumber_table
from jaxmag.harmonic.rigid_body import shape_forces, sqrt_masses, vibrational_basis
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe

# The noise of a Hessian, relative to its largest eigenvalue. The values are tuned.
_AUTODIFF_NOISE = 1e-14
_AB_INITIO_NOISE = 3e-8
_DIFFERENCE_NOISE = 1e-7  # for the forces of any other program
_ROTATION_MARGIN = 4.0  # tuned: on the negative eigenvalue that a residual force gives a rotation

_FREQUENCY_NOISE = 1e-13  # tuned: a frequency below this share of the largest is zero
_GROWTH_MARGIN = 1e4  # tuned: the noise of a growth rate is larger by this factor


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
        *batch, n_modes, n_atoms, _ = self.modes.shape
        subject = f"{printing.counted(n_modes, 'mode')} of {printing.counted(n_atoms, 'atom')}"
        heading = f"NormalModes: {subject}"
        heads = ["cm-1"]
        if batch:
            heads = [str(list(index)) for index in np.ndindex(*batch)]
            heading += f" at {printing.counted(len(heads), 'field')}, in cm-1"
        wavenumbers = np.asarray(self.wavenumbers).reshape(len(heads), n_modes)
        return wavenumber_table(heading, wavenumbers, heads)


class Oscillations(NamedTuple):
    """All that the harmonic analysis of one stationary point gives.

    Attributes:
        wavenumbers: As in `NormalModes`.
        modes: As in `NormalModes`.
        velocities: Each mode's mass-weighted velocities, at its thermal amplitude: their squared
            size is their mean square in equilibrium, over kT. NaN for a mode that has none.
        dipole_rates: Each mode's d mu/dt, at the same amplitude.
        hessian: In Cartesian coordinates, without mass weighting.
        zero_modes: Orthonormal, mass-weighted columns along which the energy is flat.
        imaginary_modes: Those along which it falls.
    """

    wavenumbers: Float[np.ndarray, " modes"]
    modes: Complex[np.ndarray, "modes atoms 3"]
    velocities: Complex[np.ndarray, "modes atoms 3"]
    dipole_rates: Complex[np.ndarray, "modes 3"]
    hessian: Float[np.ndarray, "coordinates coordinates"]
    zero_modes: Float[np.ndarray, "coordinates zero"]
    imaginary_modes: Float[np.ndarray, "coordinates imaginary"]

    def warn_of_saddle(self) -> None:
        if self.imaginary_modes.size:
            warnings.warn(
                "the geometry is stationary but not a minimum; negative wavenumbers are unstable",
                stacklevel=3,
            )


def gyroscopic_matrix(
    model: AbstractModel, curvature: np.ndarray | None, field: np.ndarray
) -> Float[np.ndarray, "coordinates coordinates"]:
    """The mass-weighted W = M^-1/2 (Omega - Z Bt) M^-1/2, which is antisymmetric.

    Omega is the Berry `curvature`, Z holds the nuclear charges, and Bt v = B x v.
    """
    sqrt_mass = sqrt_masses(np.asarray(model.masses))
    cross_field = np.cross(np.eye(3), field)
    lorentz = np.kron(np.diag(np.asarray(model.charges)), cross_field)
    berry = 0.0 if curvature is None else curvature
    return (berry - lorentz) / np.outer(sqrt_mass, sqrt_mass)


def fastest_gyration(
    model: AbstractModel, curvature: np.ndarray | None, field: np.ndarray
) -> float:
    """The largest cyclotron frequency, which is the spectral radius of W."""
    if curvature is None:
        charge_to_mass = np.abs(np.divide(model.charges, model.masses))
        return float(charge_to_mass.max() * np.linalg.norm(field))
    return float(np.linalg.norm(gyroscopic_matrix(model, curvature, field), 2))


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
        >>> ion = jm.heh_plus()
        >>> normal_modes(ion, ion.geometry, field=0.1).wavenumbers[-1].round(-2).item()
        3200.0
    """
    if (field is None) == (fields is None):
        raise TypeError("normal_modes needs either field= or fields=")
    probe = Probe.of(as_model(model))
    fixed = is_fixed(orientation)
    wavenumbers = []
    modes = []
    for vector in np.asarray(as_fields(fields)) if field is None else [field]:
        point = first_point(probe, positions, vector)
        oscillations = small_oscillations(probe.model, point, tolerance, fixed, with_dipole=False)
        warn_of_dissociation(probe, point, point.positions)
        oscillations.warn_of_saddle()
        wavenumbers.append(oscillations.wavenumbers)
        modes.append(oscillations.modes)
    if field is None:
        return NormalModes(wavenumbers=np.stack(wavenumbers), modes=np.stack(modes))
    return NormalModes(wavenumbers=wavenumbers[0], modes=modes[0])


def small_oscillations(
    model: AbstractModel, point: Point, tolerance: float, fixed: bool, with_dipole: bool
) -> Oscillations:
    """The harmonic analysis of a `point` at which no force is above `tolerance`.

    If the orientation is `fixed`, the motion is confined to the Eckart vibrations.
    """
    positions = point.positions
    masses = np.asarray(model.masses)
    sqrt_mass = sqrt_masses(masses)
    force = float(np.abs(shape_forces(masses, point) if fixed else point.forces).max())
    if not force <= tolerance:
        raise ValueError(
            f"the geometry is not stationary: a force of {force:.1e} hartree/bohr is above the "
            f"tolerance of {tolerance:g}. Relax it with optimize_geometry, in this field and with "
            "this orientation"
        )

    hessian, polar_tensor = derivatives(model, point, with_dipole=with_dipole, fixed=fixed)
    if not fixed:
        hessian = in_eckart_frame(model, point, hessian)
    if model.in_plane:
        polar_tensor = polar_tensor * np.tile([1.0, 1.0, 0.0], len(positions))

    # The normal coordinates without the velocity-dependent force: the eigenvectors of K.
    allowed = vibrational_basis(masses, positions) if fixed else np.eye(positions.size)
    if not allowed.size:
        raise ValueError('a single atom has no vibrations: take orientation="free"')
    weighted_hessian = hessian / np.outer(sqrt_mass, sqrt_mass)
    eigenvalues, eigenvectors = np.linalg.eigh(allowed.T @ weighted_hessian @ allowed)
    normal_axes = allowed @ eigenvectors  # (coordinates, normal coordinates)
    eigenvalues[_are_zero_modes(model, point, force, eigenvalues)] = 0.0

    gyroscopic = gyroscopic_matrix(model, point.curvature, point.field)
    solution = _solve_gyroscopic(eigenvalues, normal_axes.T @ gyroscopic @ normal_axes)

    modes = (normal_axes @ solution.modes).T / sqrt_mass
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    velocities = (normal_axes @ solution.velocities).T
    dipole_rates = (polar_tensor / sqrt_mass) @ normal_axes @ solution.velocities
    return Oscillations(
        wavenumbers=solution.frequencies / units.inverse_cm,
        modes=modes.reshape(-1, *positions.shape),
        velocities=velocities.reshape(-1, *positions.shape),
        dipole_rates=dipole_rates.T,
        hessian=hessian,
        zero_modes=normal_axes[:, eigenvalues == 0.0],
        imaginary_modes=normal_axes[:, eigenvalues < 0.0],
    )


def _are_zero_modes(
    model: AbstractModel, point: Point, force: float, eigenvalues: Float[np.ndarray, " modes"]
) -> Bool[np.ndarray, " modes"]:
    """Which `eigenvalues` of K cannot be told from zero, given the residual `force`."""
    lightest_mass = float(np.asarray(model.masses).min())
    largest = np.abs(eigenvalues).max()
    if model.differentiable_forces:
        noise = _AUTODIFF_NOISE * largest
    else:
        share = _AB_INITIO_NOISE if isinstance(model, AbstractAbInitio) else _DIFFERENCE_NOISE
        noise = share * max(largest, 1.0 / lightest_mass)

    # A free rotation may also seem slightly imaginary: by the work of the residual force over its
    # lever, or by an energy that is below rounding.
    lever = np.linalg.norm(point.positions - point.positions.mean(axis=0), axis=1).max()
    rotation_noise = 0.0
    if lever > 0.0:
        doubtful_energy = max(force * lever, 2.0 * energy_noise(point.energy))
        rotation_noise = _ROTATION_MARGIN * doubtful_energy / (lightest_mass * lever**2)
    return (eigenvalues <= noise) & (eigenvalues >= -noise - rotation_noise)


class _GyroscopicModes(NamedTuple):
    """Rising angular frequencies, and a column for each in the normal coordinates of K."""

    frequencies: Float[np.ndarray, " modes"]
    modes: Complex[np.ndarray, "normal modes"]
    velocities: Complex[np.ndarray, "normal modes"]


def _solve_gyroscopic(
    eigenvalues: Float[np.ndarray, " normal"], gyroscopic: Float[np.ndarray, "normal normal"]
) -> _GyroscopicModes:
    """Solve y'' = -k y + W y' for the rising `eigenvalues` k of K, and W = `gyroscopic`.

    The problem is linearised in the variables z = (sqrt|k| y, y'), as z' = A z. At a minimum A is
    antisymmetric and iA Hermitian, so the frequencies are real and accurate even where they are
    degenerate or zero. Also |z|^2 is twice the energy, so by equipartition the mean square of z
    along each eigenvector is kT. That gives the thermal velocities.
    """
    size = len(eigenvalues)
    is_minimum = eigenvalues[0] >= 0.0
    signs = np.sign(eigenvalues)
    sqrt_k = np.diag(np.sqrt(np.abs(eigenvalues)))
    generator = np.block([[np.zeros((size, size)), sqrt_k], [-signs * sqrt_k, gyroscopic]])
    diagonalize = np.linalg.eigh if is_minimum else np.linalg.eig
    roots, vectors = diagonalize(1j * generator)
    velocity_parts = vectors[size:]

    # The roots pair up as w and -w. Of each pair keep the one that grows, or else the positive one.
    noise = _FREQUENCY_NOISE * np.abs(roots).max()
    grows = roots.imag > _GROWTH_MARGIN * noise
    is_real = np.abs(roots.imag) <= _GROWTH_MARGIN * noise
    oscillates = is_real & (roots.real > noise)
    moving = np.concatenate([np.flatnonzero(grows), np.flatnonzero(oscillates)])
    still_modes = _still_modes(eigenvalues, gyroscopic, size - len(moving))

    growing_velocities = np.full((size, grows.sum()), np.nan)
    energies = np.concatenate([signs, np.ones(size)]) @ np.abs(vectors[:, oscillates]) ** 2
    amplitudes = np.sqrt(2.0 / np.abs(energies))  # the 2 counts the partner at -w
    oscillating_velocities = velocity_parts[:, oscillates] * amplitudes
    if is_minimum:
        is_zero = ~oscillates & (roots >= -noise)
        steady_velocities = _steady_velocities(velocity_parts[:, is_zero], still_modes)
    else:
        steady_velocities = np.full(still_modes.shape, np.nan)

    zeros = np.zeros(still_modes.shape[1])
    frequencies = np.concatenate([-roots.imag[grows], roots.real[oscillates], zeros])
    modes = np.hstack([velocity_parts[:, moving], still_modes])
    velocities = np.hstack([growing_velocities, oscillating_velocities, steady_velocities])
    order = np.argsort(frequencies, kind="stable")
    return _GyroscopicModes(
        frequencies=frequencies[order], modes=modes[:, order], velocities=velocities[:, order]
    )


def _still_modes(
    eigenvalues: Float[np.ndarray, " normal"],
    gyroscopic: Float[np.ndarray, "normal normal"],
    count: int,
) -> Float[np.ndarray, "normal still"]:
    """The `count` modes of frequency zero: the zero modes of K that the field deflects least."""
    zero_modes = np.eye(len(eigenvalues))[:, eigenvalues == 0.0]
    _, _, most_deflected_first = np.linalg.svd(zero_modes.T @ gyroscopic @ zero_modes)
    still_modes = (zero_modes @ most_deflected_first[::-1].T)[:, :count]
    if still_modes.shape[1] != count:
        raise ValueError("the modes cannot be told apart: the geometry is on the edge of stability")
    return still_modes


def _steady_velocities(
    null_velocities: Inexact[np.ndarray, "normal null"],
    still_modes: Float[np.ndarray, "normal still"],
) -> Inexact[np.ndarray, "normal still"]:
    """Share the thermal velocity that no oscillation accounts for among the `still_modes`.

    Its covariance is kT V V^H, where V holds the velocity parts of the eigenvectors with frequency
    zero. Each mode is multiplied by the square root of V V^H.
    """
    left, singular_values, _ = np.linalg.svd(null_velocities, full_matrices=False)
    return (left * singular_values) @ left.conj().T @ still_modes
