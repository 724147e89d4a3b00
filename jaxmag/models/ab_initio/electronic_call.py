"""The electronic-structure engine as a function that JAX can trace, batch and differentiate once.

The engine runs on the host. Known arguments go straight to it, and traced ones through a callback.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from jaxmag.checks import is_traced
from jaxmag.compiler.callback import on_host
from jaxmag.london.method import Calculation, Failure, Method, Solution, Work
from jaxmag.models.evaluation import no_derivative
from jaxmag.status import Status

CLOSEST = 0.01  # bohr; nearer atoms count as on top of each other


class Start(NamedTuple):
    """The `memory` of the previous evaluation, or an empty array for a cold start, and that
    evaluation's `status`.
    """

    memory: ArrayLike
    status: ArrayLike


def _answer(method: Method, work: Work, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    charges, positions, field, memory, earlier = arguments
    if earlier != Status.OK:
        raise Failure(Status(int(earlier)))
    if not all(np.isfinite(array).all() for array in arguments):
        raise Failure(Status.INVALID_INPUT)
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1) + np.eye(len(positions))
    if distances.min() < CLOSEST:
        from ase.data import chemical_symbols

        pair = np.unravel_index(distances.argmin(), distances.shape)
        names = " and ".join(
            f"{chemical_symbols[method.molecule.numbers[atom]]}{atom + 1}" for atom in pair
        )
        raise Failure(
            Status.ATOMS_OVERLAP,
            f"atoms {names} are on top of each other: {distances.min():.2g} bohr apart, "
            f"and the least allowed is {CLOSEST}",
        )
    try:
        found = method.solve(
            Calculation(charges, positions, field, memory if memory.size else None, work)
        )
    except np.linalg.LinAlgError as error:
        raise Failure(
            Status.SCF_NOT_CONVERGED,
            f"the electronic structure broke down at this geometry: {error}",
        ) from None
    return [
        found.get(name, np.full(shape, np.nan)) for name, shape in method.shapes._asdict().items()
    ]


def _split(flat: Array | np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list:
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [flat[low:high].reshape(shape) for (low, high), shape in zip(edges, shapes, strict=True)]


def _through_callback(*arguments: Array, method: Method, work: Work) -> list[Array]:
    """The fields of the solution, which are NaN unless the status that follows them is OK."""
    given, shapes = [x.shape for x in arguments], [*method.shapes, ()]
    size = sum(map(math.prod, shapes))

    def answer(flat: np.ndarray) -> np.ndarray:
        values = _split(flat, given)
        try:
            return np.concatenate(
                [*map(np.ravel, _answer(method, work, values)), [float(Status.OK)]]
            )
        except Failure as failure:
            # a status cannot hold the gap
            if failure.status == Status.STATES_TOO_CLOSE and values[-1] == Status.OK:
                warnings.warn(str(failure), stacklevel=1)
            return np.append(np.full(size - 1, np.nan), float(failure.status))

    flat = on_host(answer, jnp.concatenate([x.astype(float).ravel() for x in arguments]), size)
    *results, status = _split(flat, shapes)
    return [*results, status.astype(jnp.int32)]


@functools.lru_cache(maxsize=64)
def _host_call(method: Method, work: Work) -> Callable[..., list[Array]]:
    """`_through_callback` for traced arguments.

    If only its energy is read, it does no work on derivatives.
    """
    from jaxmag.compiler.prunable_call import prunable

    whole = functools.partial(_through_callback, method=method, work=work)
    energy_only = functools.partial(_through_callback, method=method, work=Work.ENERGY)
    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in method.shapes]
    status = jax.ShapeDtypeStruct((), np.int32)
    return prunable(whole, energy_only, (*results, status))


def _call(method: Method, work: Work, *arguments: ArrayLike) -> tuple[Solution[Array], Array]:
    if is_traced(arguments):
        *results, status = _host_call(method, work)(*map(jnp.asarray, arguments))
    else:
        answer = _answer(method, work, [np.array(x, float) for x in arguments])
        with jax.ensure_compile_time_eval():
            *results, status = jax.device_put([*answer, np.int32(Status.OK)])
    return Solution(*results), status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    method: Method, work: Work, charges: Array, positions: Array, field: Array, start: Start
) -> tuple:
    return _call(method, work, charges, positions, field, *start)


def _solution_jvp(method: Method, asked: Work, primals: tuple, tangents: tuple) -> tuple:
    work = Work.RESPONSE if isinstance(tangents[2], SymbolicZero) else Work.FIELD_GRADIENT
    *moving, start = primals
    result = _call(method, work, *(no_derivative(moving) if is_traced(moving) else moving), *start)
    solution = result[0]
    gradients = solution.charge_gradient, -solution.forces, solution.field_gradient
    pairs = zip(gradients, tangents[:3], strict=True)
    change = sum(
        (jnp.sum(g * tangent) for g, tangent in pairs if not isinstance(tangent, SymbolicZero)),
        jnp.zeros(()),
    )
    changes, no_change = jax.custom_derivatives.zero_from_primal(result, symbolic_zeros=True)
    # The rest must depend on the tangents, or JAX would take it for constant and never ask for its
    # refusal.
    unknown = Solution(*(jnp.full(shape, jnp.nan) * change for shape in method.shapes))
    return result, (unknown._replace(energy=change, memory=changes.memory), no_change)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def solve(
    method: Method, work: Work, charges: Array, positions: Array, field: Array, start: Start
) -> tuple[Solution[Array], Array]:
    """The solution and its status.

    A failure raises a `ValueError` if the arguments are known, and is else NaN.
    """
    if is_traced((charges, positions, field, start)):
        return _solution(method, work, charges, positions, field, start)
    return _call(method, work, charges, positions, field, *start)
