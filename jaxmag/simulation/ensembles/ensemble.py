"""Independent starts from the classical Boltzmann distribution."""

import time
import warnings
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxmag.aliases import (
    Field,
    FieldLike,
    FieldsLike,
    ModelLike,
    Positions,
    PositionsLike,
    Scalar,
    ScalarLike,
    Unchecked,
)
from jaxmag.checks import (
    as_array,
    as_count,
    as_field,
    as_fields,
    as_key,
    as_positions,
    as_scalar,
    is_traced,
    on_device,
    refusing_derivatives,
)
from jaxmag.chemistry.bond_graph import Torsions, torsions
from jaxmag.compiler.callback import interruptible
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.models.adapter import as_model
from jaxmag.models.input_mistakes import raise_at_start, warn_of_angstrom
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import require_plain_velocities
from jaxmag.pacing import next_chunk_size
from jaxmag.propagators.state import State, maxwell_momenta, own_geometry
from jaxmag.simulation.ensembles.chains import (
    FIRST_ROUND_STEPS,
    MAX_VARIANCE_RATIO,
    Chains,
    Report,
    advance,
    first_chains,
    last_positions,
)
from jaxmag.simulation.ensembles.moves import Rotors, walker_at
from jaxmag.status import Status, first_failure, unless

# Tuned: the share of the trajectories that may leave the model's range without a warning.
_MAX_LEFT_RANGE = 0.005
# Tuned: in a larger molecule, the turn of a whole group would hardly ever be accepted.
_MAX_ATOMS_FOR_TORSIONS = 30
_UNLIMITED_ITERATIONS = 2**62

_undifferentiable = refusing_derivatives(
    "ensemble cannot be differentiated, since its moves are accepted or rejected. Draw the starts "
    "outside the function that is differentiated, or pass its arguments through "
    "jax.lax.stop_gradient"
)
_advance = eqx.filter_jit(advance)
_last_positions = eqx.filter_jit(last_positions)
_maxwell_momenta = eqx.filter_jit(maxwell_momenta)


class _Draw(NamedTuple):
    """What the chains give at one field, or with a leading axis at several."""

    positions: Array | np.ndarray  # (sample, atom, xyz)
    start_status: Array | np.ndarray  # of the geometry at which they began
    report: Report


def ensemble(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    temperature: Unchecked[ScalarLike],
    key: Unchecked[PRNGKeyArray],
    samples: Unchecked[int],
    field: Unchecked[FieldLike | None] = None,
    fields: Unchecked[FieldsLike | None] = None,
    max_steps: Unchecked[int] = 200_000,
) -> State:
    """Independent starts with the probability exp(-(E(R, B) + sum p^2/2M) / kT).

    They are anharmonic, and at any orientation.

    The magnetic forces do no work, so the field enters through E alone. Each start ends its own
    Markov chain of hybrid Monte Carlo moves, rigid rotations and turns about single bonds. The
    chains run until their means agree. A warning tells if they never do, or if the model's range
    cuts the distribution off. A well that no chain reaches cannot be noticed. Along a direction in
    which the molecule is free, its centre of mass stays that of `positions`.

    This works under `jit` and `vmap`, but has no derivative.

    Args:
        model: Any model. It is evaluated about 1,000 times for each start, and for 16 starts at
            least.
        positions: Where the chains begin, shape (N, 3). By default the model's own geometry.
        temperature: In kelvin, above zero.
        key: A JAX random key.
        samples: The number of starts at each field.
        field: A 3-vector, or a number meaning along z.
        fields: Several fields in place of `field`, of shape (n,) or (n, 3).
        max_steps: The most Verlet steps that a chain may take.

    Returns:
        A `State` that leads with the axis (samples,), or with (fields, samples) for `sweep(...,
        paired=True)`.

    Examples:
        >>> import jaxmag as jm
        >>> key = jax.random.key(0)
        >>> starts = ensemble(jm.heh_plus(), temperature=300.0, key=key, samples=16, field=1.0)
        >>> starts.positions.shape
        (16, 2, 3)
    """
    if (field is None) == (fields is None):
        raise TypeError("ensemble needs either field= or fields=")
    model = as_model(model)
    key = as_key(key)
    require_plain_velocities(model, "ensemble")
    positions = as_positions(own_geometry(model, positions), len(model.masses))
    vectors = as_array("fields", as_fields(fields)) if field is None else as_field(field)[None]
    temperature = as_array("temperature", as_scalar("temperature", temperature))
    if not is_traced(temperature) and float(temperature) <= 0.0:
        raise ValueError(
            f"temperature must be above 0 K, got {float(temperature):g}. For 0 K, use "
            "optimize_geometry"
        )
    samples = as_count("samples", samples)
    max_steps = as_count("max_steps", max_steps, minimum=FIRST_ROUND_STEPS)
    warn_of_angstrom(model, positions, vectors)

    # The torsions need known positions, so they are found before the guard against derivatives.
    molecule_torsions = _torsions(model, positions)
    arrays, others = eqx.partition((model, positions, vectors, temperature), eqx.is_inexact_array)
    guarded_model, start, vectors, kelvin = eqx.combine(_undifferentiable(arrays), others)
    keys = jax.random.split(key, 1 + len(vectors))  # for the momenta, and then for each field
    draw_at = partial(
        _draw_at_field, guarded_model, molecule_torsions, start, kelvin, samples, max_steps
    )
    if is_traced((arrays, keys)):
        draws = lax.map(lambda field_and_key: draw_at(*field_and_key), (vectors, keys[1:]))
    else:
        known_fields = map(on_device, np.asarray(vectors))
        draws = _stacked(list(map(draw_at, known_fields, keys[1:])))

    drawn = draws.positions  # (field, sample, atom, xyz)
    if is_traced(draws.start_status):
        messages = [status.message for status in Status]
        has_failed = draws.start_status != 0
        drawn = eqx.branched_error_if(drawn, has_failed, draws.start_status.max(), messages)
        jax.debug.callback(_warn_of_poor_sampling, vectors, draws.report)
    else:
        _warn_of_poor_sampling(vectors, draws.report)

    shape = drawn.shape if field is None else drawn.shape[1:]
    momenta = _maxwell_momenta(guarded_model, kelvin, keys[0], shape)
    return State(drawn if field is None else drawn[0], momenta)


def _stacked(draws: list[_Draw]) -> _Draw:
    """The draws with a leading axis. NumPy stacks known arrays, since JAX would compile for it."""

    def stack(*arrays: Array) -> Array | np.ndarray:
        return jnp.stack(arrays) if is_traced(arrays) else np.stack(arrays)

    return jax.tree.map(stack, *draws)


def _torsions(model: AbstractModel, positions: Positions) -> Torsions | None:
    """The torsions of a small molecule whose geometry is known, or None if there are none."""
    geometry = model.geometry if is_traced(positions) else positions
    if geometry is None or is_traced(geometry):
        return None
    if model.in_plane or model.cell is not None:
        return None
    if not 4 <= len(geometry) <= _MAX_ATOMS_FOR_TORSIONS:
        return None
    molecule_torsions = torsions(model.symbols, np.asarray(geometry))
    return on_device(molecule_torsions) if len(molecule_torsions.axes) else None


@quickly_compiled
def _begin(
    model: AbstractModel,
    molecule_torsions: Torsions | None,
    positions: Positions,
    field: Field,
    temperature: Scalar,
    samples: int,
) -> tuple[Chains, Array]:
    """The chains at their start, and the status of that start."""
    start = walker_at(positions, model.evaluate(positions, field))
    input_status = unless((temperature > 0.0) & jnp.isfinite(field).all(), Status.INVALID_INPUT)
    start_status = model.check_start(positions, jnp.zeros_like(positions), field)
    is_finite = jnp.isfinite(start.evaluation.energy + start.evaluation.forces.sum())
    status = first_failure(
        input_status, start_status, start.evaluation.status, unless(is_finite, Status.INVALID_MODEL)
    )
    rotors = None
    if molecule_torsions is not None:
        rotors = Rotors.of(model, field, start, molecule_torsions)
    return first_chains(model, field, temperature, start, samples, rotors), status


def _draw_at_field(
    model: AbstractModel,
    molecule_torsions: Torsions | None,
    positions: Positions,
    temperature: Scalar,
    samples: int,
    max_steps: int,
    field: Field,
    key: PRNGKeyArray,
) -> _Draw:
    """Run the chains at one field until they have finished."""
    with interruptible():
        chains, status = _begin(model, molecule_torsions, positions, field, temperature, samples)
        jax.block_until_ready((chains, status))

    # The limits are arrays, so that other values do not compile again.
    advance_chains = partial(_advance, model, field, temperature, key)
    step_limit = np.array(max_steps)
    if is_traced((chains, status)):
        steps_if_sound = jnp.where(status == 0, step_limit, 0)
        chains, _ = advance_chains(chains, steps_if_sound, np.array(_UNLIMITED_ITERATIONS))
        return _Draw(_last_positions(model, chains, samples), status, chains.report)

    try:
        raise_at_start(model, positions, field, status)
    except ValueError as error:
        raise ValueError(f"no ensemble at {np.linalg.norm(field):g} B0: {error}") from None

    iterations = 1
    is_unfinished = True
    while is_unfinished:  # in chunks, between which Ctrl-C is heard
        began = time.monotonic()
        with interruptible():
            chains, must_go_on = advance_chains(chains, step_limit, np.array(iterations))
            is_unfinished = bool(must_go_on)  # which waits for the result
        # Half as many, since the trajectories of the next round may be twice as long.
        iterations = max(1, int(next_chunk_size(iterations, time.monotonic() - began) / 2))
    return _Draw(_last_positions(model, chains, samples), status, chains.report)


def _warn_of_poor_sampling(fields: Array | np.ndarray, report: Report) -> None:
    """Warn of chains that have not converged, or were often stopped by the model's range."""
    strengths = np.linalg.norm(fields, axis=-1)
    steps = np.asarray(report.steps)
    left_range = np.asarray(report.left_range)

    has_converged = np.asarray(report.variance_ratio) <= MAX_VARIANCE_RATIO
    is_unconverged = ~has_converged & (steps > 0)  # after a failed start there are no steps
    if is_unconverged.any():
        warnings.warn(
            f"the ensemble has not equilibrated {_at_fields(strengths[is_unconverged])}: its "
            f"chains still disagree after {steps[is_unconverged][0]:,} steps. Raise max_steps for "
            "a high barrier or a very soft mode. A molecule that falls apart has no equilibrium: "
            "lower the temperature",
            stacklevel=3,
        )
    is_cut_off = left_range > _MAX_LEFT_RANGE
    if is_cut_off.any():
        warnings.warn(
            f"the ensemble is cut off {_at_fields(strengths[is_cut_off])}: "
            f"{left_range[is_cut_off][0]:.1%} of the trial moves left the range in which the model "
            "holds. Lower the temperature, or use a surface that reaches higher energies",
            stacklevel=3,
        )


def _at_fields(strengths: np.ndarray) -> str:
    """Words such as "at 0.1 B0 and 2 more fields"."""
    first = f"at {strengths[0]:g} B0"
    n_others = len(strengths) - 1
    if n_others == 0:
        return first
    return f"{first} and {n_others} more {'field' if n_others == 1 else 'fields'}"
