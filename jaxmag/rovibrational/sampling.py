"""What a model of two atoms gives for the Hamiltonian. No other file here asks the model.

The field is along z. With the Berry curvature Omega, the matrix F = Omega - Z Bt is taken to the
coordinates (C, r) of the centre of mass and the bond, where its blocks give kappa, alpha and q.

A model that JAX can trace is asked at the very points of a grid. Any other, such as an ab initio
one, is asked on a lattice of bond lengths, once for each point, and then interpolated.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.aliases import Field, Positions, Real
from jaxmag.checks import is_traced, namespace
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe
from jaxmag.rovibrational.angular import gauss_angles
from jaxmag.rovibrational.arrays import (
    compiled_if_traced,
    constant,
    in_numpy,
    is_hidden,
    known,
    with_derivative,
)

USUAL_ANGLES = 8  # which hold the multipoles up to P_14

_CHUNK = 256  # points in a call, so that one compilation serves any number
_ALONG_Z = np.array([0.0, 0.0, 1.0])

# The lattice of a costly model is even in ln r. Its step and the degree of its splines are tuned
# to keep their error below 1e-4 cm-1.
_LATTICE_STEP = np.log(2.0) / 20
_SPLINE_DEGREE = 7
_LATTICE_ENDS = (-75, 52)  # steps from the start: 0.07 and 6 times its bond length
_LATTICE_GROWTH = 2  # steps at a time


class Samples(NamedTuple):
    """The model's values at each of some points. The energy is NaN where the model fails."""

    energy: Real
    kappa_b: Real  # F[C_x, r_y], for a bond in the xz plane
    radial_field: Real  # the part along r of the magnetic field that F[r, r] stands for
    charge_b: Real  # F[C_x, C_y], which is q B
    dipole: Real | None  # with a last axis of 3
    status: Real


class _Answers(NamedTuple):
    """The model's own answers, with a first axis for the points."""

    energy: Real
    curvature: Real | None
    dipole: Real | None
    status: Real


def _shares(model: AbstractModel) -> Real:
    """The share of a change in the bond by which each atom moves, about the centre of mass."""
    masses = in_numpy(model.masses)
    return masses[::-1] * np.array([-1.0, 1.0]) / masses.sum()


def _positions(model: AbstractModel, bonds: Real, centres: Real) -> Real:
    return centres[:, None] + _shares(model)[:, None] * bonds[:, None]


def _samples_of(model: AbstractModel, bonds: Real, fields: Real, answers: _Answers) -> Samples:
    xp = namespace(model, bonds, fields, answers)
    shares = _shares(model)
    lorentz = xp.kron(xp.diag(in_numpy(model.charges)), np.cross(np.eye(3), _ALONG_Z))
    gyration = -fields[:, None, None] * lorentz
    if answers.curvature is not None:
        gyration = gyration + answers.curvature
    gyration = gyration.reshape(-1, 2, 3, 2, 3)  # (point, atom, axis, atom, axis)

    bond_block = xp.einsum("i,niajb,j->nab", shares, gyration, shares)
    bond_field = xp.stack([bond_block[:, 1, 2], bond_block[:, 2, 0], bond_block[:, 0, 1]], axis=1)
    directions = bonds / xp.linalg.norm(bonds, axis=1, keepdims=True)
    centre_row = gyration[:, :, 0, :, 1].sum(axis=1)  # F[C_x, y of each atom]
    return Samples(
        energy=xp.where(answers.status == 0, answers.energy, np.nan),
        kappa_b=(centre_row * shares).sum(axis=1),
        radial_field=(bond_field * directions).sum(axis=1),
        charge_b=centre_row.sum(axis=1),
        dipole=answers.dipole,
        status=answers.status,
    )


def _directions(n_angles: int) -> np.ndarray:
    """Unit vectors in the xz plane, with the axes (angle, 3)."""
    angles = gauss_angles(n_angles)
    return np.stack([angles.sines, np.zeros(n_angles), angles.cosines], axis=1)


class Sampler(abc.ABC):
    """A model, and a bond length `start` near its minimum."""

    most_angles: int

    def __init__(self, model: AbstractModel, start: Real) -> None:
        self.model = model
        self.start = start

    @abc.abstractmethod
    def at(self, bonds: Real, centres: Real, fields: Real) -> Samples:
        """The values at bonds and centres of mass (points, 3), in fields (points,) or one field."""

    @abc.abstractmethod
    def on_grid(
        self, lengths: Real, n_angles: int, field: Real, chosen: tuple[int, ...] | None = None
    ) -> Samples:
        """The values (length, angle) at Gauss's angles, or at the `chosen` ones among them."""

    def curve(self, lengths: Real, field: Real) -> Real:
        """The energy at the angle nearest to the field, which is all of it at zero field."""
        return self.on_grid(lengths, USUAL_ANGLES, field, (USUAL_ANGLES - 1,)).energy[:, 0]

    def extend(self, field: Real, sides: Real) -> bool:
        """Widen the range of `on_grid` at its inner and outer side, and say whether it grew."""
        return False

    def without_derivatives(self) -> "Sampler":
        """For choosing grids and sizes, which need not wait for the compiler of a gradient."""
        return self


def sampler_for(model: AbstractModel, start: Real) -> Sampler:
    kind = _DirectSampler if model.differentiable_forces else _LatticeSampler
    return kind(model, start)


def _evaluate_points(model: AbstractModel, bonds: Real, centres: Real, fields: Real) -> Samples:
    def answers_at(positions: Positions, field: Field) -> _Answers:
        evaluation = model.evaluate(positions, field)
        dipole = model.dipole_at(positions, field, evaluation)
        return _Answers(evaluation.energy, evaluation.curvature, dipole, evaluation.status)

    positions = jnp.asarray(_positions(model, bonds, centres))
    answers = jax.vmap(answers_at)(positions, fields[:, None] * _ALONG_Z)
    return _samples_of(model, bonds, fields, answers)


_evaluate_compiled = quickly_compiled(_evaluate_points)


@compiled_if_traced
def _joined(chunks: list[Samples], shape: tuple[int, ...]) -> Samples:
    def join(*parts: Real) -> Real:
        whole = namespace(parts).concatenate(parts)
        return whole[: np.prod(shape)].reshape(*shape, *whole.shape[1:])

    return jax.tree.map(join, *chunks)


class _DirectSampler(Sampler):
    most_angles = 64

    def __init__(self, model: AbstractModel, start: Real) -> None:
        super().__init__(model, start)
        # Once, since a walk through a surface's arrays costs as much as a chunk of points.
        self._is_traced = is_traced(model)
        self._plain_model = constant(model) if self._is_traced else model
        self._is_hidden = self._is_traced and is_traced(self._plain_model)

    def at(self, bonds: Real, centres: Real, fields: Real) -> Samples:
        return _joined(self._chunks(bonds, centres, fields), (len(bonds),))

    def on_grid(
        self, lengths: Real, n_angles: int, field: Real, chosen: tuple[int, ...] | None = None
    ) -> Samples:
        directions = _directions(n_angles)[slice(None) if chosen is None else list(chosen)]
        bonds = (lengths[:, None, None] * directions).reshape(-1, 3)
        chunks = self._chunks(bonds, np.zeros(bonds.shape), field)
        return _joined(chunks, (len(lengths), len(directions)))

    def without_derivatives(self) -> Sampler:
        return _DirectSampler(self._plain_model, self.start) if self._is_traced else self

    def _chunks(self, bonds: Real, centres: Real, fields: Real) -> list[Samples]:
        xp = namespace(fields)
        count = len(bonds)
        if self._is_hidden or is_hidden((bonds, fields)):
            return [_evaluate_compiled(self.model, bonds, centres, xp.broadcast_to(fields, count))]

        chunks = []
        for first in range(0, count, _CHUNK):
            points = np.arange(first, first + _CHUNK) % count
            own_fields = fields[points] if fields.ndim else xp.broadcast_to(fields, _CHUNK)
            chunks.append(self._chunk(bonds[points], centres[points], own_fields))
        return chunks

    def _chunk(self, bonds: Real, centres: Real, fields: Real) -> Samples:
        """For values that are known. The model's derivative is compiled only if it is used."""
        values = self._plain_model, bonds, centres, known(fields)
        samples = _evaluate_compiled(*values)
        if not (self._is_traced or is_traced(fields)):
            return samples
        arguments = self.model, bonds, centres, fields
        if is_traced(samples):  # under `jit`, or the model closes over a tracer
            return _evaluate_compiled(*arguments)
        return with_derivative(_evaluate_points, arguments, values, samples)


class _LatticeSampler(Sampler):
    """A costly model. Each point is computed in the electronic state of the nearest one before."""

    most_angles = USUAL_ANGLES

    def __init__(self, model: AbstractModel, start: Real) -> None:
        super().__init__(model, start)
        self._probe = Probe(model)
        self._anchors: list[Point] = []
        # For each field, the values at all angles by the step from the start.
        self._lattices: dict[float, dict[int, Samples]] = {}

    def at(self, bonds: Real, centres: Real, fields: Real) -> Samples:
        _refuse_tracers((self.model, bonds, fields))
        fields = np.broadcast_to(fields, len(bonds))
        positions = _positions(self.model, bonds, centres)
        points = [self._compute(*place) for place in zip(positions, fields, strict=True)]
        rows = [(point.energy, point.curvature, point.dipole, 0) for point in points]
        answers = _Answers(*jax.tree.map(lambda *column: np.array(column), *rows))
        return _samples_of(self.model, bonds, fields, answers)

    def on_grid(
        self, lengths: Real, n_angles: int, field: Real, chosen: tuple[int, ...] | None = None
    ) -> Samples:
        from scipy.interpolate import make_interp_spline

        _refuse_tracers((lengths, field))
        lattice = self._lattice(float(field))
        steps = [step for step in sorted(lattice) if np.isfinite(lattice[step].energy).all()]
        places = np.log(lengths / self.start) / _LATTICE_STEP
        columns = slice(None) if chosen is None else list(chosen)

        def interpolate(*rows: np.ndarray) -> np.ndarray:
            values = np.array(rows)[:, columns]
            if len(steps) < 2:
                return np.full((len(places), *values.shape[1:]), np.nan)
            degree = min(_SPLINE_DEGREE, len(steps) - 1)
            return make_interp_spline(steps, values, degree)(places, extrapolate=False)

        return jax.tree.map(interpolate, *(lattice[step] for step in steps or [0]))

    def extend(self, field: Real, sides: Real) -> bool:
        lattice = self._lattice(float(field))
        size = len(lattice)
        for direction, limit, is_needed in zip((-1, 1), _LATTICE_ENDS, sides, strict=True):
            for _ in range(_LATTICE_GROWTH if is_needed else 0):
                end = max(lattice) if direction > 0 else min(lattice)
                if end != limit and np.isfinite(lattice[end].energy).all():
                    lattice[end + direction] = self._row(end + direction, float(field))
        return len(lattice) > size

    def _lattice(self, field: float) -> dict[int, Samples]:
        if field not in self._lattices:
            self._lattices[field] = {0: self._row(0, field)}
            for _ in range(2):
                self.extend(np.asarray(field), np.ones(2, bool))
        return self._lattices[field]

    def _row(self, step: int, field: float) -> Samples:
        """All angles at one bond length. Without a field they are alike, so one is computed."""
        directions = _directions(USUAL_ANGLES)
        bonds = self.start * np.exp(step * _LATTICE_STEP) * directions
        if field > 0.0:
            return self.at(bonds, np.zeros(bonds.shape), np.asarray(field))

        single = self.at(bonds[:1], np.zeros((1, 3)), np.zeros(1))
        row = jax.tree.map(lambda values: values.repeat(USUAL_ANGLES, axis=0), single)
        if single.dipole is None:
            return row
        return row._replace(dipole=(single.dipole[0] @ directions[0]) * directions)

    def _compute(self, positions: np.ndarray, strength: Real) -> Point:
        """The one place where a costly model is evaluated. A point that fails has no energy."""
        field = float(strength) * _ALONG_Z
        if not self._anchors:
            self._anchors.append(self._probe.fresh(positions, field))
            return self._anchors[0]

        def distance(anchor: Point) -> Real:
            return np.abs(anchor.positions - positions).sum() + abs(anchor.field[2] - strength)

        nearest = min(self._anchors, key=distance)
        try:
            point = self._probe.warm_start(nearest, positions, field)
        except ValueError:
            return nearest._replace(energy=np.nan)
        self._anchors.append(point)
        return point


def _refuse_tracers(values: object) -> None:
    if is_traced(values):
        raise TypeError(
            "the levels of a model from outside JAX cannot be traced: use fit_surface first"
        )
