"""The electronic-structure engine as a function that JAX can trace, batch and differentiate once.

The engine runs on the host. Concrete arguments go straight to it, and a failure raises an error.
Traced ones go through a callback, and a failure gives NaN and a status. The derivative of the
energy is a custom JVP rule, made from the engine's analytic gradients.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, ArrayLike

from jaxmag.checks import is_traced
from jaxmag.compiler.callback import on_host
from jaxmag.london.calculation import Calculation, Failure, Solution, Work
from jaxmag.london.methods import Method
from jaxmag.models.evaluation import no_derivative
from jaxmag.status import Status

CLOSEST = 0.01  # bohr; nearer atoms count as on top of each other


class Start(NamedTuple):
    """What a calculation takes over from the previous evaluation."""

    memory: ArrayLike  # empty for a cold start
    status: ArrayLike  # a failure is handed on


def _check_distances(numbers: tuple[int, ...], positions: np.ndarray) -> None:
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    np.fill_diagonal(distances, np.inf)
    if distances.min() < CLOSEST:
        from ase.data import chemical_symbols

        pair = np.unravel_index(distances.argmin(), distances.shape)
        first, second = (f"{chemical_symbols[numbers[atom]]}{atom + 1}" for atom in pair)
        raise Failure(
            Status.ATOMS_OVERLAP,
            f"atoms {first} and {second} are on top of each other: {distances.min():.2g} bohr "
            f"apart, and the least allowed is {CLOSEST}",
        )


def _run_engine(method: Method, work: Work, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The fields of the solution in their order, with NaN for those that `work` does not give."""
    charges, positions, field, memory, previous_status = arguments
    if previous_status != Status.OK:
        raise Failure(Status(int(previous_status)))
    if not all(np.isfinite(array).all() for array in arguments):
        raise Failure(Status.INVALID_INPUT)
    _check_distances(method.molecule.numbers, positions)

    calculation = Calculation(charges, positions, field, memory if memory.size else None, work)
    try:
        results = method.solve(calculation)
    except np.linalg.LinAlgError as error:
        raise Failure(
            Status.SCF_NOT_CONVERGED,
            f"the electronic structure broke down at this geometry: {error}",
        ) from None
    shapes = method.shapes._asdict()
    return [results.get(name, np.full(shape, np.nan)) for name, shape in shapes.items()]


def _unflatten(flat: Array | np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list:
    """Cut a vector into arrays of these shapes."""
    arrays = []
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        arrays.append(flat[start:stop].reshape(shape))
        start = stop
    return arrays


def _through_callback(*arguments: Array, method: Method, work: Work) -> list[Array]:
    """The fields of the solution, which are NaN unless the status that follows them is OK.

    The callback takes one flat vector of floats, and returns one.
    """
    argument_shapes = [argument.shape for argument in arguments]
    result_shapes = [*method.shapes, ()]
    result_size = sum(map(math.prod, result_shapes))

    def callback(flat_arguments: np.ndarray) -> np.ndarray:
        host_arguments = _unflatten(flat_arguments, argument_shapes)
        try:
            fields = _run_engine(method, work, host_arguments)
        except Failure as failure:
            # A status cannot hold the size of the gap, so a warning tells it, once.
            is_new = host_arguments[-1] == Status.OK
            if failure.status == Status.STATES_TOO_CLOSE and is_new:
                warnings.warn(str(failure), stacklevel=1)
            return np.append(np.full(result_size - 1, np.nan), float(failure.status))
        return np.concatenate([*map(np.ravel, fields), [float(Status.OK)]])

    flat_arguments = jnp.concatenate([argument.astype(float).ravel() for argument in arguments])
    flat_results = on_host(callback, flat_arguments, result_size)
    *fields, status = _unflatten(flat_results, result_shapes)
    return [*fields, status.astype(jnp.int32)]


@functools.lru_cache(maxsize=64)
def _prunable_callback(method: Method, work: Work) -> Callable[..., list[Array]]:
    """`_through_callback`, such that it does no work on derivatives if only the energy is read."""
    from jaxmag.compiler.prunable_call import prunable

    whole = functools.partial(_through_callback, method=method, work=work)
    energy_only = functools.partial(_through_callback, method=method, work=Work.ENERGY)
    fields = [jax.ShapeDtypeStruct(shape, np.float64) for shape in method.shapes]
    status = jax.ShapeDtypeStruct((), np.int32)
    return prunable(whole, energy_only, (*fields, status))


def _call(method: Method, work: Work, *arguments: ArrayLike) -> tuple[Solution[Array], Array]:
    """The solution and its status, from the charges, positions, field and fields of a `Start`."""
    if is_traced(arguments):
        *fields, status = _prunable_callback(method, work)(*map(jnp.asarray, arguments))
    else:
        host_arguments = [np.array(argument, float) for argument in arguments]
        host_fields = _run_engine(method, work, host_arguments)
        with jax.ensure_compile_time_eval():  # they stay concrete even inside a caller's `jit`
            *fields, status = jax.device_put([*host_fields, np.int32(Status.OK)])
    return Solution(*fields), status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable_call(
    method: Method, work: Work, charges: Array, positions: Array, field: Array, start: Start
) -> tuple:
    return _call(method, work, charges, positions, field, *start)


def _energy_jvp(method: Method, _asked: Work, primals: tuple, tangents: tuple) -> tuple:
    """The tangent of the energy, from its analytic gradients. The other results have none."""
    *inputs, start = primals
    charge_tangent, position_tangent, field_tangent, _ = tangents
    work = Work.RESPONSE if isinstance(field_tangent, SymbolicZero) else Work.FIELD_GRADIENT
    if is_traced(inputs):  # this refuses a second derivative
        inputs = no_derivative(inputs)
    solution, status = _call(method, work, *inputs, *start)

    terms = (
        (solution.charge_gradient, charge_tangent),
        (-solution.forces, position_tangent),
        (solution.field_gradient, field_tangent),
    )
    energy_tangent = jnp.zeros(())
    for gradient, tangent in terms:
        if not isinstance(tangent, SymbolicZero):
            energy_tangent = energy_tangent + jnp.sum(gradient * tangent)

    # The other results must depend on the tangents. Otherwise JAX would take them for constants,
    # and never come to the rule that refuses their derivatives.
    zeros, status_tangent = zero_from_primal((solution, status), symbolic_zeros=True)
    unknown = Solution(*(jnp.full(shape, jnp.nan) * energy_tangent for shape in method.shapes))
    solution_tangent = unknown._replace(energy=energy_tangent, memory=zeros.memory)
    return (solution, status), (solution_tangent, status_tangent)


_differentiable_call.defjvp(_energy_jvp, symbolic_zeros=True)


def solve(
    method: Method, work: Work, charges: Array, positions: Array, field: Array, start: Start
) -> tuple[Solution[Array], Array]:
    """The solution and its status.

    A failure raises a `ValueError` if the arguments are concrete, and gives NaN if they are traced.
    """
    if is_traced((charges, positions, field, start)):
        return _differentiable_call(method, work, charges, positions, field, start)
    return _call(method, work, charges, positions, field, *start)
