"""A user's arguments, checked: a free diatomic in a Sigma state, a field and a motion."""

import dataclasses
import functools
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.aliases import ModelLike, PositionsLike, Real, Unchecked
from jaxmag.checks import as_count, as_positions, as_scalar, is_traced, namespace
from jaxmag.models.adapter import as_model, field_for
from jaxmag.models.input_mistakes import raise_at_start, warn_of_angstrom
from jaxmag.models.interface import AbstractModel, charge_and_spin, field_direction
from jaxmag.propagators.state import own_geometry
from jaxmag.rovibrational.arrays import compiled_if_traced, in_numpy, known
from jaxmag.rovibrational.centre_of_mass import Motion
from jaxmag.rovibrational.electronic_state import ORBITAL_MOMENTUM, refuse_orbital_momentum
from jaxmag.rovibrational.reach import Reach
from jaxmag.rovibrational.sampling import Sampler, sampler_for

T = TypeVar("T")

FAILED = "the model fails at the start or between bond lengths at which it holds"
_NOT_FREE = (
    "the levels are those of a free molecule, but this model changes when the molecule is shifted, "
    "turned about the field or mirrored across it: take away any trap or outer force"
)
_WRONG_MOTION = (
    "across is for a neutral molecule and landau for an ion, whose charge makes it circle: leave "
    "the other out"
)

_MOST_REFINEMENT = 8
_SAME = 1e-6  # atomic units, for results that a symmetry makes equal
_WEAK_FIELD = 1e-6  # in which a charge still shows
_FAINT_FIELD = 1e-4  # in which only a monopole has a flux
_QUARTER_FLUX = 0.25  # that of a Pi state is 1

# The points at which the model's symmetry is tested: the bond's direction, and the centre of mass.
_PLAIN, _MOVED, _MIRRORED, _FOR_CHARGE, _ALONG_FIELD = range(5)
_DIRECTIONS = np.array([[0.8, 0, 0.6], [0.48, 0.64, 0.6], [0.8, 0, -0.6], [0.8, 0, 0.6], [0, 0, 1]])
_CENTRES = np.outer(np.arange(5) == _MOVED, [0.3, -0.2, 0.4])


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What is to be solved.

    Attributes:
        sampler: The model, and a bond length near its minimum.
        motion: The field's strength, the total mass and charge, and the motion across the field.
        landau: The Landau level as a plain number.
        is_moving: Whether a neutral molecule has a pseudomomentum, or may have one.
        is_traced: Whether JAX traces any of the input.
        refinement: The first step of the basis.
        faults: By their messages, those that `jit` or `vmap` has kept from being raised.
    """

    sampler: Sampler
    motion: Motion
    landau: int
    is_moving: bool
    is_traced: bool
    refinement: int
    faults: dict[str, Real]

    @property
    def model(self) -> AbstractModel:
        return self.sampler.model

    @property
    def masses(self) -> Real:
        return in_numpy(self.model.masses)

    @functools.cached_property
    def reduced_mass(self) -> Real:
        """Without its derivatives."""
        masses = known(self.masses)
        return masses.prod() / masses.sum()

    @property
    def has_no_field(self) -> bool:
        """Whether the field is zero, and no derivative by it is wanted."""
        return not is_traced(self.motion.field) and bool(self.motion.field == 0.0)

    @functools.cached_property
    def reach(self) -> Reach:
        return Reach(self.sampler, self.motion.field, self.reduced_mass)

    @functools.cached_property
    def field_free_reach(self) -> Reach:
        if self.has_no_field:
            return self.reach
        return Reach(self.sampler, np.zeros(()), self.reduced_mass)


def problem_of(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None],
    field: object,
    *,
    across: object = 0.0,
    landau: object = 0,
    refinement: object = 0,
) -> Problem:
    diatomic = _as_free_diatomic(model)
    landau_level = as_count("landau", landau, minimum=0)
    first_step = as_count("refinement", refinement, minimum=0)
    if first_step > _MOST_REFINEMENT:
        raise ValueError(f"refinement goes up to {_MOST_REFINEMENT}: ask for less")
    momentum = as_scalar("across", across)
    is_moving = is_traced(momentum) or bool(momentum)
    field_vector = field_for(diatomic, field)

    points = known(as_positions(own_geometry(diatomic, positions), 2))
    warn_of_angstrom(diatomic, points, field_vector)
    xp = namespace(points)
    start = xp.asarray(xp.linalg.norm(points[1] - points[0]))
    if not is_traced(start) and start == 0.0:
        raise ValueError(
            "the two atoms are on top of each other: pass positions near the minimum, in bohr"
        )

    refuse_orbital_momentum(diatomic)
    sampler = sampler_for(diatomic, start)
    strength = _strength(field_vector)
    if not diatomic.differentiable_forces and is_traced((strength, momentum)):
        sampler.at(start * _DIRECTIONS, _CENTRES, strength + momentum)  # which refuses tracers
    charge, faults, model_is_traced = _survey(sampler, known(strength))
    is_neutral = known(charge) == 0.0
    faults[_WRONG_MOTION] = (is_neutral & (landau_level > 0)) | (~is_neutral & is_moving)

    motion = Motion(
        mass=in_numpy(diatomic.masses).sum(),
        field=strength,
        charge=charge,
        across=momentum,
        landau=np.asarray(float(landau_level)),
    )
    return Problem(
        sampler=sampler,
        motion=motion,
        landau=landau_level,
        is_moving=is_moving,
        is_traced=model_is_traced or is_traced(motion),
        refinement=first_step,
        faults=raise_if_known(faults),
    )


def _as_free_diatomic(model: ModelLike) -> AbstractModel:
    checked = as_model(model)
    n_atoms = len(checked.masses)
    if n_atoms != 2:
        raise ValueError(
            f"quantum levels need two atoms, and this model has {n_atoms}: use mode_scan"
        )
    if checked.in_plane or checked.cell is not None:
        raise ValueError(
            "quantum levels need a free molecule in three dimensions, but this model is periodic "
            "or holds in a plane only: use fit_surface, or a shipped surface such as HeH+-wide"
        )
    return checked


@compiled_if_traced
def _strength(field: Real) -> Real:
    """|B|. At zero it rises with a field along z, where the norm would have no derivative."""
    if is_traced(field):
        return field @ field_direction(jnp.asarray(field))
    return np.asarray(np.linalg.norm(field))


def _survey(sampler: Sampler, field: Real) -> tuple[Real, dict[str, Real], bool]:
    """The molecule's charge; whether each of some faults is there; and whether the model is traced.

    A model may close over a tracer, which only its answers show.
    """
    xp = namespace(sampler.start, field)
    weak_field = xp.maximum(field, _WEAK_FIELD)
    fields = xp.stack([field, field, field, weak_field, xp.asarray(_FAINT_FIELD)])
    samples = sampler.at(sampler.start * _DIRECTIONS, _CENTRES, fields)
    values = known(samples)
    if not is_traced(values):
        positions = np.outer([0.0, sampler.start], _DIRECTIONS[_PLAIN])
        raise_at_start(sampler.model, positions, np.array([0.0, 0.0, field]), values.status[_PLAIN])

    stated = charge_and_spin(sampler.model)
    if stated is None:
        charge = samples.charge_b[_FOR_CHARGE] / weak_field
        is_neutral = abs(known(charge)) < _SAME
        charge = namespace(charge).where(is_neutral, 0.0, charge)
    else:
        charge = np.asarray(float(stated.charge))

    energy = values.energy
    has_monopole = abs(values.radial_field[_ALONG_FIELD]) * sampler.start**2 > _QUARTER_FLUX
    uneven_flux = abs(values.radial_field[_PLAIN] + values.radial_field[_MIRRORED])
    changes = abs(energy[_MOVED : _MIRRORED + 1] - energy[_PLAIN])
    faults = {
        FAILED: energy[_PLAIN] != energy[_PLAIN],
        ORBITAL_MOMENTUM: has_monopole | (uneven_flux > 100 * _SAME),
        _NOT_FREE: namespace(changes).any(changes > _SAME),
    }
    return charge, faults, is_traced(samples)


def raise_if_known(faults: dict[str, Real]) -> dict[str, Real]:
    """Raise the first fault that is known to be there, and return the hidden ones."""
    for message, is_there in faults.items():
        if not is_traced(is_there) and is_there:
            raise ValueError(message)
    return {message: is_there for message, is_there in faults.items() if is_traced(is_there)}


def guarded(result: T, faults: dict[str, Real]) -> T:
    """`result`, which raises the first of the `faults` that is there, at the latest when run."""
    hidden = raise_if_known(faults)
    if not hidden:
        return result
    are_there = jnp.stack(list(hidden.values()))
    return eqx.branched_error_if(result, are_there.any(), are_there.argmax(), list(hidden))
