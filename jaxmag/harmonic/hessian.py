"""The Hessian and the derivatives of the dipole: by autodiff where a model allows it, and else by
differences.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions, Real
from jaxmag.checks import on_device
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.harmonic import point_group
from jaxmag.harmonic.minimiser import centre_of_mass, rotation_vectors, rotations, vibrations
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe

_STEP, _SHORT_STEP = 2e-3, 4e-4  # bohr, for a model whose forces cannot be differentiated
# the share by which a change of the forces may miss what symmetry foretells: 0.03 cm-1 in 3000
_SYMMETRIC = 2e-5
# of the largest element: a Hessian that resists a translation less is a free molecule's
_FREE = 1e-5
NO_DIPOLE = (
    "Give a Model its dipole=, use an ASE calculator that has one, or tabulate or fit the surface again from a model "
    "that has one"
)


def hessian(model: AbstractModel, centre: Point) -> Float[np.ndarray, "coordinates coordinates"]:
    """The second derivatives of the energy."""
    return slopes(model, centre, with_dipole=False, fixed=False)[0]


def slopes(
    model: AbstractModel, centre: Point, *, with_dipole: bool, fixed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian (3N, 3N), and the derivatives of the dipole (3, 3N).

    If `fixed`, along vibrations alone.
    """
    positions, field = centre.positions, centre.field
    if model.differentiable_forces:
        found = np.asarray(_by_autodiff(model, on_device(positions), on_device(field), with_dipole))
        found = found.reshape(-1, positions.size)
    elif isinstance(model, AbstractAbInitio):
        found = _of_molecule(model, centre, fixed)
    else:
        probe, steps = (
            Probe(model, dipole=with_dipole),
            _STEP * np.eye(positions.size).reshape(-1, *positions.shape),
        )

        def at(shift: np.ndarray) -> np.ndarray:
            point = probe.warm_start(centre, positions + shift, field)
            return np.append(-point.forces, _dipole(point.dipole, with_dipole))

        found = np.array(
            [8.0 * (at(h) - at(-h)) - (at(2.0 * h) - at(-2.0 * h)) for h in steps]
        ).T / (12.0 * _STEP)
    if not np.isfinite(found).all():
        culprit = "dipole derivative" if np.isfinite(found[:-3]).all() else "Hessian"
        raise ValueError(f"the model's {culprit} holds NaN or infinity at this geometry")
    return (found[:-3] + found[:-3].T) / 2, found[-3:]


def along_arcs(model: AbstractModel, centre: Point, cartesian: np.ndarray) -> np.ndarray:
    """A free molecule's Hessian in coordinates in which a rotation follows its arc (an Eckart
    frame).

    At a stationary point that is the `cartesian` Hessian. But a straight step along a rotation
    stretches the bonds, so a residual force of 1e-7 hartree/bohr gives it a false line of 1 cm-1.
    With the positions r about the centre of mass, and the rotation vector t of a small step d,
    the arc adds t x d - t x (t x r) / 2 to the step, on which the gradient does work.
    """
    masses = np.asarray(model.masses)
    translations = np.tile(np.eye(3), len(masses))
    is_free = np.abs(translations @ cartesian).max() <= _FREE * np.abs(cartesian).max()
    if not is_free or model.cell is not None or isinstance(model, AbstractAbInitio):
        return cartesian  # `_of_molecule` has taken the arcs already

    roots = np.repeat(np.sqrt(masses), 3)
    arms = centre.positions - centre_of_mass(masses, centre.positions)
    turns = rotations(masses, arms).T  # (turns, coordinates)
    angles_of_step = rotation_vectors(arms, turns / roots).T @ (turns * roots)  # (3, coordinates)
    if model.in_plane:
        angles_of_step[:2] = 0.0

    axes = np.eye(3)[:, None]
    turned_gradients = np.cross(axes, centre.forces).reshape(3, -1)  # gradient x axis
    turned_arms = np.cross(axes, arms).reshape(3, -1)
    mixed = angles_of_step.T @ turned_gradients
    centripetal = angles_of_step.T @ turned_gradients @ turned_arms.T @ angles_of_step
    correction = mixed - centripetal / 2
    return cartesian + correction + correction.T


def _dipole(dipole: Real | None, wanted: bool) -> Real:
    if wanted and dipole is None:
        raise ValueError(f"this model has no dipole. {NO_DIPOLE}")
    return np.zeros(3) if dipole is None else dipole


@quickly_compiled
def _by_autodiff(
    model: AbstractModel, positions: Positions, field: Field, with_dipole: bool
) -> Array:
    def gradient_and_dipole(positions: Positions) -> Array:
        found = model.evaluate(positions, field)
        dipole = model.dipole_at(positions, field, found) if with_dipole else None
        return jnp.concatenate([-found.forces.ravel(), _dipole(dipole, with_dipole)])

    return jax.jacfwd(gradient_and_dipole)(positions)


def _displaced(
    model: AbstractAbInitio, centre: Point, shifts: np.ndarray
) -> Float[np.ndarray, "shifts outputs"]:
    """The gradient, followed by the dipole."""
    shifts = shifts.reshape(-1, *centre.positions.shape)
    found = (
        model._displaced(centre.positions, centre.field, centre.evaluation, shifts)
        if len(shifts)
        else []
    )
    return np.reshape(
        [np.append(-forces, dipole) for forces, dipole in found], (-1, centre.positions.size + 3)
    )


def _scaled(moves: np.ndarray, step: float) -> np.ndarray:
    return step * moves / np.abs(moves).max(axis=1, keepdims=True)


def _along_vibrations(
    model: AbstractAbInitio, centre: Point, arms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Short moves that span the vibrations, and the change that each makes.

    The symmetry of the nuclei spares most of them. The electrons may break it, so one move more
    puts it to the test.
    """
    masses = np.asarray(model.masses)
    roots, space = np.repeat(np.sqrt(masses), 3), vibrations(masses, arms)
    moves = _scaled(space.T / roots, _SHORT_STEP)

    def changes(moves: np.ndarray) -> np.ndarray:
        return np.subtract(*np.split(_displaced(model, centre, np.vstack([moves, -moves])), 2)) / 2

    group = point_group.operations(np.column_stack([model.charges, masses]), arms, centre.field)
    test = space @ np.random.default_rng(1).normal(size=len(moves))
    if len(few := np.vstack([point_group.generators(group, space), test])) < len(moves):
        found = changes(few := _scaled(few / roots, _SHORT_STEP))
        images = np.vstack([few @ one.coordinates.T for one in group])
        results = np.vstack(
            [
                np.hstack([found[:, :-3] @ one.coordinates.T, found[:, -3:] @ one.vectors.T])
                for one in group
            ]
        )
        response = np.linalg.lstsq(weights := images @ np.linalg.pinv(moves), results)[0]
        if np.abs(weights @ response - results).max() < _SYMMETRIC * np.abs(results).max():
            return moves, response
    return moves, changes(moves)


def _of_molecule(model: AbstractAbInitio, centre: Point, fixed: bool) -> np.ndarray:
    """From the vibrations, and from two rigid turns about each axis, which stretch no bond and so
    resolve a slow libration. A translation changes nothing but an ion's dipole.
    """
    from scipy.spatial.transform import Rotation

    masses = np.asarray(model.masses)
    arms = centre.positions - masses @ centre.positions / masses.sum()
    turns = _scaled(rotations(masses, arms).T / np.repeat(np.sqrt(masses), 3), _STEP)
    inner, changes = _along_vibrations(model, centre, arms)
    count, moves = len(turns), np.vstack([turns, inner])
    products, dipoles = (
        np.zeros((len(moves), len(moves))),
        np.vstack([np.zeros((count, 3)), changes[:, -3:]]),
    )
    products[count:, count:] = changes[:, :-3] @ inner.T
    if count and not fixed:
        angles = rotation_vectors(arms, turns)
        turned = np.array([Rotation.from_rotvec(x).apply(arms) for x in (*angles, *-angles)])
        found = _displaced(model, centre, turned - arms)
        torques = np.cross(turned, found[:, :-3].reshape(turned.shape)).sum(axis=1)
        torques, found = (np.subtract(*np.split(x, 2)) / 2 for x in (torques, found))
        products[:count], dipoles[:count] = (
            np.hstack([torques @ angles.T, found[:, :-3] @ inner.T]),
            found[:, -3:],
        )
        products[count:, :count] = products[:count, count:].T
    inverse = np.linalg.inv(np.vstack([np.tile(np.eye(3), len(masses)), moves]))
    dipoles = np.vstack(
        [(np.sum(np.asarray(model.charges)) - model.electrons) * np.eye(3), dipoles]
    )
    return np.vstack([inverse[:, 3:] @ products @ inverse[:, 3:].T, (inverse @ dipoles).T])
