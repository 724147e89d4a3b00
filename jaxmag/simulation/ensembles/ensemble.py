"""Independent starts from the classical Boltzmann distribution."""

import time
import warnings
from functools import partial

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
    FIRST_ROUND,
    MAX_MEMORY,
    Chains,
    Report,
    advance,
    first_chains,
    last_positions,
)
from jaxmag.simulation.ensembles.moves import Rotors, walker_at
from jaxmag.status import Status, first_failure, unless

# the share of trajectories that may reach the end of the model's range in silence
_MAX_STOPPED = 0.005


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
    """Independent starts with the probability exp(-(E(R, B) + sum p^2/2M) / kT), anharmonic and at
    any orientation.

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
        >>> ensemble(jm.heh_plus(), temperature=300.0, key=jax.random.key(0), samples=16, field=1.0).positions.shape
        (16, 2, 3)
    """
    if (field is None) == (fields is None):
        raise TypeError("ensemble needs either field= or fields=")
    model, key = as_model(model), as_key(key)
    require_plain_velocities(model, "ensemble")
    positions = as_positions(own_geometry(model, positions), len(model.masses))
    each = as_array("fields", as_fields(fields)) if field is None else as_field(field)[None]
    temperature = as_array("temperature", as_scalar("temperature", temperature))
    if not is_traced(temperature) and float(temperature) <= 0.0:
        raise ValueError(
            f"temperature must be above 0 K, got {float(temperature):g}. For 0 K, use optimize_geometry"
        )
    samples, max_steps = (
        as_count("samples", samples),
        as_count("max_steps", max_steps, minimum=FIRST_ROUND),
    )

    warn_of_angstrom(model, positions, each)
    arrays, rest = eqx.partition((model, positions, each, temperature), eqx.is_inexact_array)
    checked, start, each, kelvin = eqx.combine(_undifferentiable(arrays), rest)
    keys, limit = jax.random.split(key, 1 + len(each)), np.array(max_steps)
    at_field = partial(
        _at_field, checked, _torsions(model, positions), start, kelvin, samples, limit
    )
    if not is_traced((arrays, keys)):
        parts = [
            at_field(*one) for one in zip(map(on_device, np.asarray(each)), keys[1:], strict=True)
        ]
        found, status, report = jax.tree.map(
            lambda *x: jnp.stack(x) if is_traced(x) else np.stack(x), *parts
        )
    else:
        found, status, report = lax.map(lambda one: at_field(*one), (each, keys[1:]))
    if is_traced(status):
        found = eqx.branched_error_if(
            found, status != 0, status.max(), [code.message for code in Status]
        )
        jax.debug.callback(_warn, each, report)
    else:
        _warn(each, report)
    momenta = _momenta(checked, kelvin, keys[0], found.shape[field is not None :])
    return State(found if field is None else found[0], momenta)


_undifferentiable = refusing_derivatives(
    "ensemble cannot be differentiated, since its moves are accepted or rejected. Draw the starts outside the "
    "function that is differentiated, or pass its arguments through jax.lax.stop_gradient"
)
_advance = eqx.filter_jit(advance)
_last_positions = eqx.filter_jit(last_positions)
_momenta = eqx.filter_jit(maxwell_momenta)


def _torsions(model: AbstractModel, positions: Positions) -> Torsions | None:
    """Those of a small molecule. In a large one, a rigid turn would hardly ever be accepted."""
    known = model.geometry if is_traced(positions) else positions
    if (
        known is None
        or is_traced(known)
        or model.in_plane
        or model.cell is not None
        or not 4 <= len(known) <= 30
    ):
        return None
    found = torsions(model.symbols, np.asarray(known))
    return on_device(found) if len(found.axes) else None


@quickly_compiled
def _begin(
    model: AbstractModel,
    twists: Torsions | None,
    positions: Positions,
    field: Field,
    temperature: Scalar,
    samples: int,
) -> tuple[Chains, Array]:
    start = walker_at(positions, model.evaluate(positions, field))
    status = first_failure(
        unless((temperature > 0.0) & jnp.isfinite(field).all(), Status.INVALID_INPUT),
        model.check_start(positions, jnp.zeros_like(positions), field),
        start.evaluation.status,
        unless(
            jnp.isfinite(start.evaluation.energy + start.evaluation.forces.sum()),
            Status.INVALID_MODEL,
        ),
    )
    rotors = None if twists is None else Rotors.of(model, field, start, twists)
    return first_chains(model, field, temperature, start, samples, rotors), status


def _at_field(
    model: AbstractModel,
    twists: Torsions | None,
    positions: Positions,
    temperature: Scalar,
    samples: int,
    max_steps: np.ndarray,
    field: Field,
    key: PRNGKeyArray,
) -> tuple[Array, Array, Report]:
    """The chains' last positions, the status of their first geometry, and their report."""
    with interruptible():
        chains, status = jax.block_until_ready(
            _begin(model, twists, positions, field, temperature, samples)
        )
    if is_traced((chains, status)):
        chains = _advance(
            model,
            field,
            temperature,
            key,
            chains,
            jnp.where(status == 0, max_steps, 0),
            np.array(2**62),
        )[0]
        return _last_positions(model, chains, samples), status, chains.report
    try:
        raise_at_start(model, positions, field, status)
    except ValueError as error:
        raise ValueError(f"no ensemble at {np.linalg.norm(field):g} B0: {error}") from None
    iterations, going = 1, True
    while going:  # in chunks, between which Ctrl-C is heard
        began = time.monotonic()
        with interruptible():
            chains, more = _advance(
                model, field, temperature, key, chains, max_steps, np.array(iterations)
            )
            going = bool(more)
        iterations = max(1, int(next_chunk_size(iterations, time.monotonic() - began) / 2))
    return _last_positions(model, chains, samples), status, chains.report


def _warn(fields: Array | np.ndarray, report: Report) -> None:
    strengths, (memory, stopped, steps) = np.linalg.norm(fields, axis=-1), map(np.asarray, report)

    def where(bad: np.ndarray) -> str:
        others = (
            f" and {bad.sum() - 1} more field{'s' * int(bad.sum() > 2)}" if bad.sum() > 1 else ""
        )
        return f"at {strengths[bad][0]:g} B0{others}"

    if (bad := ~(memory <= MAX_MEMORY) & (steps > 0)).any():
        warnings.warn(
            f"the ensemble has not equilibrated {where(bad)}: its chains still disagree after {steps[bad][0]:,} steps. "
            "Raise max_steps for a high barrier or a very soft mode. A molecule that falls apart has no equilibrium: "
            "lower the temperature",
            stacklevel=3,
        )
    if (bad := stopped > _MAX_STOPPED).any():
        warnings.warn(
            f"the ensemble is cut off {where(bad)}: {stopped[bad][0]:.1%} of the trial moves left the range in which "
            "the model holds. Lower the temperature, or use a surface that reaches higher energies",
            stacklevel=3,
        )
