"""A diatomic's potential curve and dipole without a field, from a user's points."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxmag import printing, units
from jaxmag.aliases import Field, Momenta, Positions, Scalar, Self, StatusCode, Vector
from jaxmag.checks import as_array, as_particles, is_traced
from jaxmag.chemistry.elements import atoms
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import field_direction
from jaxmag.models.surface import AbstractSurface, nan_unless_ok
from jaxmag.models.tables.spline import DEGREE, Spline, horner, lowest_point
from jaxmag.status import Status, first_failure, unless

# All are tuned.
_DEGREES = (DEGREE, 7, 9)  # of the splines that are tried
_POINTS_PER_DEGREE = 3  # that a spline above the quintic needs
_CLEARLY_BETTER = 0.5  # a higher degree must bring the misses down by this factor
_MOST_TRIALS = 40  # points that are left out in turn
_FINE_KNOTS = 1000  # about so many carry the chosen spline
_DENSE = _FINE_KNOTS // 2  # from this many points on, a quintic spline leaves nothing to gain


class Points(NamedTuple):
    """A function at rising bond lengths, in atomic units."""

    lengths: Float[np.ndarray, " points"]
    values: Float[np.ndarray, " points"]


class PotentialCurve(AbstractSurface):
    """A diatomic without a field, as `read_curve` makes it. In a field it needs a `Composite`.

    It holds between the first and the last bond length that its energy and its dipole share.

    Args:
        symbols: The two elements or isotopes.
        energies: The points of the energy.
        dipoles: Those of the dipole about the centre of mass, from the first atom to the second; or
            None.
        name: Where the points come from.
        stated_charge: The molecule's charge. With None it is neutral by itself, and in a
            `Composite` it has the other part's charge.
        multiplicity: 2S + 1, or None.
        masses: Shape (2,), in place of those of `symbols`.
        dipole_origin: The point of the bond to which an ion's dipole refers, from 0 at the first
            atom to 1 at the second; by default the centre of mass.
    """

    energies: Points
    dipoles: Points | None
    energy_spline: Spline
    dipole_spline: Spline | None
    name: str = eqx.field(static=True)
    stated_charge: int | float | None = eqx.field(static=True)
    charge: int | float = eqx.field(static=True)
    electrons: int | float = eqx.field(static=True)
    multiplicity: int | None = eqx.field(static=True)
    dipole_origin: float = eqx.field(static=True)

    def __init__(
        self,
        symbols: tuple[str, ...],
        energies: Points,
        dipoles: Points | None = None,
        *,
        name: str,
        stated_charge: int | float | None = None,
        multiplicity: int | None = None,
        masses: np.ndarray | None = None,
        dipole_origin: float | None = None,
    ) -> None:
        pair = atoms(symbols)
        if masses is None:
            masses = np.array([nucleus.mass for nucleus in pair])
        nuclear_charges = [nucleus.number for nucleus in pair]
        self.masses, self.charges = as_particles(masses, nuclear_charges)
        self.symbols = tuple(nucleus.symbol for nucleus in pair)
        self.name = name
        self.stated_charge = stated_charge
        self.charge = stated_charge or 0
        self.electrons = sum(nuclear_charges) - self.charge
        self.multiplicity = multiplicity

        self.energies = energies
        self.dipoles = dipoles
        fine = _finely_interpolated(energies)
        self.energy_spline = Spline(*fine)
        self.dipole_spline = None if dipoles is None else Spline(*_finely_interpolated(dipoles))
        centre_of_mass = float(masses[1] / masses.sum())
        self.dipole_origin = centre_of_mass if dipole_origin is None else dipole_origin
        self.geometry = as_array("geometry", [[0.0, 0.0, 0.0], [lowest_point(*fine), 0.0, 0.0]])

    def rebuilt(self, *, charge: int | float | None, is_reversed: bool, dipole_sign: int) -> Self:
        """The same curve with this charge, perhaps with its atoms or its dipole the other way."""
        assert self.symbols is not None
        order = -1 if is_reversed else 1
        dipoles = self.dipoles
        if dipoles is not None:
            signed = order * dipole_sign * np.asarray(dipoles.values)
            dipoles = Points(np.asarray(dipoles.lengths), signed)
        return type(self)(
            self.symbols[::order],
            Points(*map(np.asarray, self.energies)),
            dipoles,
            name=self.name,
            stated_charge=charge,
            multiplicity=self.multiplicity,
            masses=np.asarray(self.masses)[::order],
            dipole_origin=1.0 - self.dipole_origin if is_reversed else self.dipole_origin,
        )

    @property
    def bond_lengths(self) -> tuple[float, float]:
        """The shortest and the longest bond at which it holds, in bohr."""
        functions = [points for points in (self.energies, self.dipoles) if points is not None]
        shortest = max(float(points.lengths[0]) for points in functions)
        longest = min(float(points.lengths[-1]) for points in functions)
        return shortest, longest

    def describe(self) -> str:
        return f"the curve in {self.name}"

    def _printed_rows(self) -> dict[str, str | None]:
        if is_traced(self):
            return {"field": "none"}
        shortest, longest = self.bond_lengths
        lowest = float(np.linalg.norm(np.diff(self.geometry, axis=0)))
        depth = np.asarray(self.energies.values)[-1] - np.min(self.energies.values)
        n_points = len(self.energies.lengths)
        return {
            "field": "none",
            "bond lengths": f"{n_points} from {shortest:.4g} to {longest:.4g} bohr",
            "minimum": f"{lowest:.5f} bohr, {depth / units.inverse_cm:.6g} cm-1 below the end",
            "dipole": None
            if self.dipoles is None
            else printing.counted(len(self.dipoles.lengths), "point"),
        }

    def at_any_field(self) -> Self:
        """Refused, since a curve knows nothing of a field."""
        raise ValueError(Status.FIELD_UNKNOWN.message)

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        return unless((lax.stop_gradient(field) == 0.0).all(), Status.FIELD_UNKNOWN)

    def _range_status(self, length: Scalar) -> StatusCode:
        is_covered = self.energy_spline.covers(length)
        if self.dipole_spline is not None:
            is_covered &= self.dipole_spline.covers(length)
        return unless(is_covered, Status.OUT_OF_RANGE)

    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        bond = positions[1] - positions[0]
        length = jnp.linalg.norm(bond)
        status = first_failure(status, self._range_status(length))
        piece, offset = self.energy_spline.piece(length)
        offset = nan_unless_ok(offset, status)
        energy, slope = jax.value_and_grad(horner, argnums=1)(piece, offset)
        force_on_first = slope * bond / length
        return Evaluation(energy, jnp.stack([force_on_first, -force_on_first]), None, status)

    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        if self.dipole_spline is None:
            return None
        bond = positions[1] - positions[0]
        length = jnp.linalg.norm(bond)
        along_bond = nan_unless_ok(self.dipole_spline(length), status)
        origin = positions[0] + self.dipole_origin * bond
        return self.charge * origin + along_bond * bond / length

    def _pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        """Without a field it is the total momentum."""
        return nan_unless_ok(momenta.sum(axis=0), self.check_start(positions, momenta, field))

    def _angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        along_field = jnp.cross(positions, momenta).sum(axis=0) @ field_direction(field)
        return nan_unless_ok(along_field, self.check_start(positions, momenta, field))


def _spline_in_logarithm(points: Points, degree: int) -> Callable[[np.ndarray], np.ndarray]:
    """The spline over ln r, in which the steep wall and a sparse tail are both nearly even."""
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(np.log(points.lengths), points.values, k=degree)
    return lambda lengths: spline(np.log(lengths))


def _leave_one_out_misses(points: Points, degree: int) -> Float[np.ndarray, " trials"]:
    """By how much a spline through all the other points misses each of some inner points."""
    n_points = len(points.lengths)
    left_out = np.unique(np.linspace(1, n_points - 2, _MOST_TRIALS).round().astype(int))
    misses = []
    for index in left_out:
        others = Points(np.delete(points.lengths, index), np.delete(points.values, index))
        predicted = _spline_in_logarithm(others, degree)(points.lengths[index : index + 1])
        misses.append(abs(predicted[0] - points.values[index]))
    return np.array(misses)


def _best_degree(points: Points) -> int:
    """The degree that leave-one-out cross-validation prefers.

    Precise points gain much from a high degree, while rounded or scattered ones make it ring. So it
    must lower the usual miss clearly, and not raise the largest.
    """
    n_points = len(points.lengths)
    best, *higher = _DEGREES
    candidates = [degree for degree in higher if _POINTS_PER_DEGREE * degree <= n_points < _DENSE]
    if not candidates:
        return best
    best_misses = _leave_one_out_misses(points, best)
    for degree in candidates:
        misses = _leave_one_out_misses(points, degree)
        is_usually_better = np.median(misses) < _CLEARLY_BETTER * np.median(best_misses)
        if is_usually_better and misses.max() <= best_misses.max():
            best = degree
            best_misses = misses
    return best


def _finely_interpolated(points: Points) -> Points:
    """The best spline through the points, on a grid so fine that a quintic in r stands for it."""
    n_intervals = len(points.lengths) - 1
    subdivisions = max(1, _FINE_KNOTS // n_intervals)
    if subdivisions == 1:
        return points
    places = np.arange(n_intervals * subdivisions + 1) / subdivisions
    lengths = np.interp(places, np.arange(n_intervals + 1), points.lengths)
    return Points(lengths, _spline_in_logarithm(points, _best_degree(points))(lengths))
