"""Normal modes in a field."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag import units
from jaxmag.aliases import Field, FieldLike, FieldsLike, ModelLike, Positions, PositionsLike, Real, Unchecked
from jaxmag.analysis.geometry import first_point
from jaxmag.analysis.minimiser import is_fixed, rotations, shape_forces
from jaxmag.checks import as_fields, on_device
from jaxmag.models.ab_initio import AbstractAbInitio
from jaxmag.models.functions import as_model
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.models.probe import Point, Probe
from jaxmag.xla import quickly_compiled

_STEP, _SHORT_STEP = 2e-3, 4e-4  # bohr, for a model whose forces cannot be differentiated
NO_DIPOLE = (
    "Give a Model its dipole=, use an ASE calculator that has one, or tabulate or fit the surface again from a model "
    "that has one"
)


class NormalModes(NamedTuple):
    """The result of `normal_modes`. With several fields, both arrays lead with their axis.

    Attributes:
        wavenumbers: 3N of them in cm-1, rising. A negative one is the growth rate of an unstable mode.
        modes: Complex, of shape (3N, N, 3), each of length 1. Mode k moves the atoms as Re(modes[k] exp(-i w t)).
    """

    wavenumbers: np.ndarray
    modes: np.ndarray


class Oscillations(NamedTuple):
    """Normal modes, and the amplitudes (3N, 3) of their d mu/dt. Squared, these are its thermal mean square over kT."""

    wavenumbers: np.ndarray
    modes: np.ndarray
    dipole_rates: np.ndarray
    velocities: np.ndarray  # (modes, N, 3), weighted by the masses, in the same normalisation
    hessian: np.ndarray


def _gradient_and_dipole(
    model: AbstractModel, positions: Positions, field: Field, evaluation: Evaluation, with_dipole: bool
) -> Float[Array, " outputs"]:
    """The gradient of the energy, followed by the dipole, or by zeros if that is not wanted."""
    dipole = model.dipole_at(positions, field, evaluation) if with_dipole else None
    return jnp.concatenate([-evaluation.forces.ravel(), _dipole(dipole, with_dipole)])


def _dipole(dipole: Real | None, wanted: bool) -> Real:
    if wanted and dipole is None:
        raise ValueError(f"this model has no dipole. {NO_DIPOLE}")
    return np.zeros(3) if dipole is None else dipole


@quickly_compiled
def _autodiff_slopes(model: AbstractModel, positions: Positions, field: Field, with_dipole: bool) -> Array:
    return jax.jacfwd(lambda x: _gradient_and_dipole(model, x, field, model.evaluate(x, field), with_dipole))(positions)


def _slopes(model: AbstractModel, centre: Point, with_dipole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian (3N, 3N), and the derivatives of the dipole (3, 3N)."""
    positions, field = centre.positions, centre.field
    directions = np.eye(positions.size).reshape(-1, *positions.shape)
    if model.differentiable_forces:
        slopes = np.asarray(_autodiff_slopes(model, on_device(positions), on_device(field), with_dipole))
        slopes = slopes.reshape(-1, positions.size)
    elif isinstance(model, AbstractAbInitio):
        slopes = _ab_initio_slopes(model, centre)
    else:
        probe = Probe(model, dipole=with_dipole)

        def at(shift: np.ndarray) -> np.ndarray:
            point = probe.following(centre, positions + shift, field)
            return np.append(-point.forces, _dipole(point.dipole, with_dipole))

        slopes = np.array([8.0 * (at(h) - at(-h)) - (at(2.0 * h) - at(-2.0 * h)) for h in _STEP * directions]).T
        slopes /= 12.0 * _STEP
    if not np.isfinite(slopes).all():
        culprit = "dipole derivative" if np.isfinite(slopes[:-3]).all() else "Hessian"
        raise ValueError(f"the model's {culprit} holds NaN or infinity at this geometry")
    return (slopes[:-3] + slopes[:-3].T) / 2, slopes[-3:]


def _ab_initio_slopes(model: AbstractAbInitio, centre: Point) -> np.ndarray:
    """From two short steps along each vibration, and two rigid turns about each axis, which stretch no bond and so
    resolve a slow libration. A translation changes nothing but an ion's dipole."""
    from scipy.spatial.transform import Rotation

    masses, size = np.asarray(model.masses), centre.positions.size
    arms, roots = centre.positions - masses @ centre.positions / masses.sum(), np.repeat(np.sqrt(masses), 3)
    turns, inner = (x(masses, arms).T / roots for x in (rotations, vibrations))
    turns, inner = (
        step * x / np.abs(x).max(axis=1, keepdims=True) for step, x in ((_STEP, turns), (_SHORT_STEP, inner))
    )
    angles = turns @ np.linalg.pinv(np.cross(np.eye(3)[:, None], arms).reshape(3, -1), 1e-6)
    turned = [Rotation.from_rotvec(sign * x).apply(arms) - arms for x in angles for sign in (1, -1)]
    shifts = np.reshape([*turned, *(sign * x.reshape(-1, 3) for x in inner for sign in (1, -1))], (-1, *arms.shape))

    found = model._displaced(centre.positions, centre.field, centre.evaluation, shifts)
    values = np.reshape([np.append(-forces, dipole) for forces, dipole in found], (-1, size + 3))
    torques = np.cross(arms + shifts, values[:, :-3].reshape(shifts.shape)).sum(axis=1)[: len(turned)]
    moves, changes, count = np.vstack([turns, inner]), (values[::2] - values[1::2]) / 2, len(turns)
    products = changes[:, :-3] @ moves.T
    products[count:, :count] = products[:count, count:].T
    products[:count, :count] = (torques[::2] - torques[1::2]) / 2 @ angles.T
    inverse = np.linalg.inv(np.vstack([np.tile(np.eye(3), len(masses)), moves]))
    dipoles = np.vstack([(np.sum(np.asarray(model.charges)) - model.electrons) * np.eye(3), changes[:, -3:]])
    return np.vstack([inverse[:, 3:] @ products @ inverse[:, 3:].T, (inverse @ dipoles).T])


def hessian(model: AbstractModel, centre: Point) -> Float[np.ndarray, "coordinates coordinates"]:
    """The second derivatives of the energy."""
    return _slopes(model, centre, False)[0]


def weighted_rotation(
    model: AbstractModel, curvature: np.ndarray | None, field: np.ndarray
) -> Float[np.ndarray, "coordinates coordinates"]:
    """M^-1/2 (Omega - Z Bt) M^-1/2, which is antisymmetric and has the eigenvalues of W."""
    roots = np.repeat(np.sqrt(np.asarray(model.masses)), 3)
    lorentz = np.kron(np.diag(np.asarray(model.charges)), np.cross(np.eye(3), field))
    return ((0.0 if curvature is None else curvature) - lorentz) / np.outer(roots, roots)


def fastest_gyration(model: AbstractModel, curvature: np.ndarray | None, field: np.ndarray) -> float:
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

    A geometry that is not a minimum gives a warning. Free translations and rotations have wavenumbers near zero,
    unless the field turns them into gyrations.

    Args:
        model: Any model. If JAX cannot differentiate its forces, finite differences are taken.
        positions: A stationary geometry (N, 3), as from `optimize_geometry`.
        field: A 3-vector, or a number meaning along z.
        fields: Several fields in place of `field`, at all of which the geometry is stationary.
        tolerance: The largest force, in hartree/bohr, that still counts as stationary.
        orientation: "fixed" gives the 3N - 6 (or 5) vibrations of a molecule that is held, as in a crystal.

    Returns:
        `NormalModes`: 3N `wavenumbers` in cm-1, and their complex `modes`.

    Examples:
        >>> import jaxmag as jm
        >>> normal_modes(jm.heh_plus(), jm.heh_plus().geometry, field=0.1).wavenumbers[-1].round(-2).item()
        3200.0
    """
    if (field is None) == (fields is None):
        raise TypeError("normal_modes needs either field= or fields=")
    probe, fixed, each = Probe.of(as_model(model)), is_fixed(orientation), []
    for one in np.asarray(as_fields(fields)) if field is None else [field]:
        each.append(small_oscillations(probe.model, first_point(probe, positions, one), tolerance, fixed, False)[:2])
    return NormalModes(*(map(np.stack, zip(*each, strict=True)) if field is None else each[0]))


def vibrations(masses: np.ndarray, positions: np.ndarray) -> Float[np.ndarray, "coordinates vibrations"]:
    """Orthonormal, mass-weighted displacements that neither shift nor turn the molecule."""
    rigid = np.hstack([np.kron(np.sqrt(masses)[:, None], np.eye(3)), rotations(masses, positions)])
    return np.linalg.svd(rigid)[0][:, rigid.shape[1] :]


def small_oscillations(
    model: AbstractModel, point: Point, tolerance: float, fixed: bool, with_dipole: bool
) -> Oscillations:
    positions, masses = point.positions, np.asarray(model.masses)
    if not (force := np.abs(shape_forces(masses, point) if fixed else point.forces).max()) <= tolerance:
        raise ValueError(
            f"the geometry is not stationary: a force of {force:.1e} hartree/bohr is above the tolerance of "
            f"{tolerance:g}. Relax it with optimize_geometry, in this field and with this orientation"
        )
    roots, rotation = np.repeat(np.sqrt(masses), 3), weighted_rotation(model, point.curvature, point.field)
    second_derivatives, dipole_slopes = _slopes(model, point, with_dipole)
    stiffness = second_derivatives / np.outer(roots, roots)
    if model.in_plane:
        dipole_slopes = dipole_slopes * np.tile([1.0, 1.0, 0.0], len(positions))

    free = vibrations(masses, positions) if fixed else np.eye(positions.size)
    if not free.size:
        raise ValueError('a single atom has no vibrations: take orientation="free"')
    curvatures, axes = np.linalg.eigh(free.T @ stiffness @ free)
    axes = free @ axes
    # A free rotation is not quite flat where a force remains: its curvature is about the force over its lever.
    extent = np.linalg.norm(positions - positions.mean(axis=0), axis=1).max()
    noise = 1e-14 if model.differentiable_forces else 3e-8 if isinstance(model, AbstractAbInitio) else 1e-7
    lever = 4.0 * force / (extent * roots.min() ** 2) if extent > 0.0 else 0.0
    flat = noise * max(np.abs(curvatures).max(), 0.0 if noise < 1e-10 else 1.0 / roots.min() ** 2)
    curvatures[(curvatures <= flat) & (curvatures >= -flat - lever)] = 0.0
    if curvatures[0] < 0.0:
        warnings.warn("the geometry is stationary but not a minimum; negative wavenumbers are unstable", stacklevel=3)

    frequencies, vectors, velocities = _solve(curvatures, axes.T @ rotation @ axes)
    modes = (axes @ vectors).T / roots
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    rates = (dipole_slopes / roots) @ axes @ velocities
    modes, moving = (x.reshape(-1, *positions.shape) for x in (modes, (axes @ velocities).T))
    return Oscillations(frequencies / units.inverse_cm, modes, rates.T, moving, second_derivatives)


def _solve(curvatures: np.ndarray, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies, the modes and their thermal velocities (as columns) of y'' = -diag(curvatures) y + rotation y'.

    In the variables (sqrt|curvatures| y, y') the motion at a minimum is generated by an antisymmetric matrix, so its
    frequencies are real and accurate even where they are degenerate or zero.
    The squared length of those variables is twice the energy, so in equilibrium their mean square along each
    eigenvector is kT.
    """
    size, roots = len(curvatures), np.diag(np.sqrt(np.abs(curvatures)))
    generator = 1j * np.block([[np.zeros((size, size)), roots], [-np.sign(curvatures) * roots, rotation]])
    values, vectors = np.linalg.eigh(generator) if curvatures[0] >= 0.0 else np.linalg.eig(generator)
    small = 1e-13 * np.abs(values).max()

    # The solutions pair up as w and -w. Of each pair keep the one that grows, or else the positive one.
    grows = values.imag > 1e4 * small
    oscillates = (np.abs(values.imag) <= 1e4 * small) & (values.real > small)
    frequencies = np.concatenate([-values.imag[grows], values.real[oscillates]])
    modes = vectors[size:, np.concatenate([np.flatnonzero(grows), np.flatnonzero(oscillates)])]

    # The rest stand still, along flat directions: first those that the field does not deflect.
    flat = np.eye(size)[:, curvatures == 0.0]
    still = (flat @ np.linalg.svd(flat.T @ rotation @ flat)[2][::-1].T)[:, : size - len(frequencies)]
    if still.shape[1] != size - len(frequencies):
        raise ValueError("the modes cannot be told apart: the geometry is on the edge of stability")

    moving = vectors[:, oscillates]
    energies = np.concatenate([np.sign(curvatures), np.ones(size)]) @ np.abs(moving) ** 2
    velocities = moving[size:] * np.sqrt(2.0 / np.abs(energies))  # with the partner at -w
    if curvatures[0] >= 0.0:
        # The velocity that no oscillation accounts for is steady, and is shared among the modes that stand still.
        left, shares, _ = np.linalg.svd(vectors[size:, ~oscillates & (values >= -small)], full_matrices=False)
        steady = (left * shares) @ left.conj().T @ still
    else:
        steady = np.full(still.shape, np.nan)
    velocities = np.hstack([np.full((size, grows.sum()), np.nan), velocities, steady])
    frequencies, modes = np.concatenate([frequencies, np.zeros(still.shape[1])]), np.hstack([modes, still])
    order = np.argsort(frequencies, kind="stable")
    return frequencies[order], modes[:, order], velocities[:, order]
