"""From a model to converged levels: check its symmetry, find the box, and enlarge the basis until
nothing changes.
"""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import is_traced, known_values, namespace
from jaxmag.models.input_mistakes import raise_at_start
from jaxmag.models.interface import AbstractModel, charge_and_spin
from jaxmag.rovibrational.advice import fewer_levels, wider_range
from jaxmag.rovibrational.basis import Sizes
from jaxmag.rovibrational.electronic_state import ORBITAL_MOMENTUM
from jaxmag.rovibrational.linear_algebra import constant
from jaxmag.rovibrational.reach import TAIL, Box, box, scanned
from jaxmag.rovibrational.sampling import Places, Sampler, Values
from jaxmag.rovibrational.states import Motion, States, Wanted, states

_GOAL, _CUT_OFF, _WORST = (x * units.inverse_cm for x in (1e-3, 1e-2, 0.1))
_LARGEST = 1200  # functions in a channel
_USUAL_LIBRATION = 4.0  # that of HeH+ in 1 B0, for a field that is not known
_SAME = 1e-6  # atomic units, for results that a symmetry makes equal

_FAILED = "the model fails at the start or between bond lengths at which it holds"
_NOT_FREE = (
    "the levels are those of a free molecule, but this model changes when the molecule is shifted, turned about the "
    "field or mirrored across it: take away any trap or outer force"
)
_WRONG_MOTION = "across is for a neutral molecule and landau for an ion, whose charge makes it circle: leave the other out"
_OUT_OF_REACH = "a level is not bound, or reaches past the model's range. A call outside jit and vmap tells which"
_UNCONVERGED = "the levels have not converged. Under jit and vmap the basis cannot grow by itself: raise refinement"

_traced_states = jax.jit(states, static_argnums=(3, 4))


class Solved(NamedTuple):
    states: States
    error: Real  # hartree


def _known(values: PyTree) -> PyTree:
    """Without derivatives; and in NumPy, unless `jit` or `vmap` hides them."""
    return (
        constant(values)
        if is_traced(known := known_values(values))
        else jax.tree.map(np.asarray, known)
    )


def _survey(
    sampler: Sampler, start: Real, field: Real, wanted: Wanted
) -> tuple[Real, dict[str, Real]]:
    """The molecule's charge, and whether each of some faults is there."""
    xp, model = namespace(start, field), sampler.model
    directions = np.array(
        [[0.8, 0, 0.6], [0.48, 0.64, 0.6], [0.8, 0, -0.6], [0.8, 0, 0.6], [0, 0, 1]]
    )
    shifts, weak = np.outer([0, 1, 0, 0, 0], [0.3, -0.2, 0.4]), xp.maximum(field, 1e-6)
    places = Places(
        start * directions, shifts, xp.stack([field, field, field, weak, 1e-4 + 0.0 * field])
    )
    given = sampler(places)
    found = _known(given)
    if not is_traced(found):
        raise_at_start(
            model,
            np.outer([0, start], directions[0]),
            np.array([0.0, 0.0, _known(field)]),
            found.status[0],
        )
    stated = charge_and_spin(model)
    charge = np.array(float(stated.charge)) if stated else given.carried[3] / weak
    neutral = abs(charge) < _SAME
    changes = (abs(found.energy[1:3] - found.energy[0]) > _SAME).any()
    return namespace(charge).where(neutral, 0.0, charge), {
        _FAILED: found.energy[0] != found.energy[0],
        ORBITAL_MOMENTUM: (abs(found.outward[4]) * start**2 > 0.25)
        | (abs(found.outward[0] + found.outward[2]) > 1e-4),
        _NOT_FREE: changes,
        _WRONG_MOTION: _known((neutral & bool(wanted.landau)) | (~neutral & wanted.moving)),
    }


def _refuse_known(faults: dict[str, Real]) -> None:
    for message, there in faults.items():
        if not is_traced(there) and there:
            raise ValueError(message)


def _refuse_cut_off(
    model: AbstractModel, found: States, reach: Box, wanted: Wanted, limit: float
) -> None:
    errors = found.wall_errors * reach.cut[:, None]
    if not errors.max() > limit:
        return
    (v, j, _), side = (
        wanted.labels[:, first := (errors.max(axis=0) > limit).argmax()],
        errors[:, first].argmax(),
    )
    remedies = [fewer_levels(int(v), int(j))]
    if side and reach.whole_scan:
        cause = "is not bound"
    else:
        cause = (
            f"reaches past the model's range, which ends at a bond of {reach.walls[side]:.2f} bohr"
        )
        remedies.append(wider_range(model, float(reach.walls[side]), is_outer=bool(side)))
    raise ValueError(". ".join([f"the level v = {v}, J = {j} {cause}", *filter(None, remedies)]))


def solve(
    model: AbstractModel, start: Real, field: Real, across: Real, wanted: Wanted, refinement: int
) -> Solved:
    """`start` is a bond length near the minimum, and `field` a strength."""
    sampler, masses = Sampler(model), namespace(model.masses).asarray(model.masses)
    charge, faults = _survey(sampler, start, field, wanted)
    _refuse_known(faults)
    if not is_traced((field, charge)):
        wanted = wanted._replace(at_rest=not wanted.moving and bool(field * charge == 0.0))
    motion, reduced = (
        Motion(masses, field, charge, across),
        _known(masses).prod() / _known(masses).sum(),
    )
    scan = _known(scanned(sampler, start, field, reduced, *wanted[:2]))

    def attempt(level: int) -> tuple[Values, Box, Sizes, States]:
        reach = box(scan, reduced, *wanted[:2], TAIL + level)
        sizes = Sizes.of(
            *wanted[:2], _USUAL_LIBRATION if is_traced(reach) else float(reach.libration), level
        )
        samples = sampler(Places.on_grid(*sizes.nodes(reach.walls), field))
        if wanted.dipoles and samples.dipole is None:
            raise ValueError("this model has no dipole, and so no lines. `levels` needs none")
        if is_traced(known := _known((samples, motion))):
            given = (samples, motion) if level > refinement else known
            return samples, reach, sizes, _traced_states(*given, reach.walls, sizes, wanted)
        _refuse_known({_FAILED: ~np.isfinite(known[0].energy + known[0].outward).all()})
        return samples, reach, sizes, states(known[0], known[1], reach.walls, sizes, wanted)

    before, changes = attempt(refinement)[-1], [math.inf] * 2
    for level in itertools.count(refinement + 1):
        samples, reach, sizes, found = attempt(level)
        change, before = (
            constant(namespace(found).abs(found.energies - before.energies).max()),
            found,
        )
        error = change + (at_walls := constant(found.wall_errors.sum(axis=0).max()))
        if is_traced(found):
            faults |= {
                _OUT_OF_REACH: at_walls > jnp.maximum(_CUT_OFF, change),
                _UNCONVERGED: ~(error < _WORST),
            }
            there = jnp.stack([*faults.values()])
            return eqx.branched_error_if(
                Solved(found, error), there.any(), there.argmax(), [*faults]
            )
        _refuse_cut_off(model, found, reach, wanted, max(_CUT_OFF, 3.0 * float(change)))
        if (
            change < _GOAL
            or change > changes[-2] / 2
            or sizes.radial * sizes.harmonics > _LARGEST / 2
        ):
            break
        changes.append(float(change))
    _refuse_cut_off(model, found, reach, wanted, _CUT_OFF)
    if not error < _WORST:
        raise ValueError(
            f"the levels do not converge: they still change by {error / units.inverse_cm:.2g} cm-1. The model may be "
            "rough, or its electronic states cross. If it is smooth, ask for fewer levels"
        )
    return Solved(
        _traced_states(samples, motion, reach.walls, sizes, wanted)
        if is_traced((samples, motion))
        else found,
        error,
    )
