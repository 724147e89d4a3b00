"""The electronic-structure engine as a function that JAX can trace, batch and differentiate once.

The engine runs on the host. Known arguments go straight to it, and traced ones through a callback.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array, ArrayLike

from jaxmag.checks import is_traced
from jaxmag.london.method import Calculation, Failure, Method, Solution, Work
from jaxmag.models.callback import on_host
from jaxmag.models.evaluation import no_derivative
from jaxmag.status import Status

CLOSEST = 0.01  # bohr; nearer atoms count as on top of each other


class Start(NamedTuple):
    """The `memory` of the previous evaluation, or an empty array for a cold start, and that evaluation's `status`."""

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
        names = " and ".join(f"{chemical_symbols[method.molecule.numbers[atom]]}{atom + 1}" for atom in pair)
        raise Failure(
            Status.ATOMS_OVERLAP,
            f"atoms {names} are on top of each other: {distances.min():.2g} bohr apart, "
            f"and the least allowed is {CLOSEST}",
        )
    try:
        found = method.solve(Calculation(charges, positions, field, memory if memory.size else None, work))
    except np.linalg.LinAlgError as error:
        raise Failure(
            Status.SCF_NOT_CONVERGED, f"the electronic structure broke down at this geometry: {error}"
        ) from None
    return [found.get(name, np.full(shape, np.nan)) for name, shape in method.shapes._asdict().items()]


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
            return np.concatenate([*map(np.ravel, _answer(method, work, values)), [float(Status.OK)]])
        except Failure as failure:
            if failure.status == Status.STATES_TOO_CLOSE and values[-1] == Status.OK:  # a status cannot hold the gap
                warnings.warn(str(failure), stacklevel=1)
            return np.append(np.full(size - 1, np.nan), float(failure.status))

    flat = on_host(answer, jnp.concatenate([x.astype(float).ravel() for x in arguments]), size)
    *results, status = _split(flat, shapes)
    return [*results, status.astype(jnp.int32)]


def _one_by_one(arguments: Sequence[Array], axes: Sequence[int | None], *, method: Method, work: Work) -> tuple:
    """Each member of a batch has all the cores, and takes its own number of iterations."""

    def one(mapped: list) -> list[Array]:
        own = (whole if part is None else part for part, whole in zip(mapped, arguments, strict=True))
        return _solve.bind(*own, method=method, work=work)

    results = lax.map(
        one, [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arguments, axes, strict=True)]
    )
    return results, [0] * len(results)


def _without_unused_work(used: list[bool], *others: object) -> tuple[list[bool], jex.JaxprEqn | None]:
    """Compiled code that reads the energy alone does no work on derivatives."""
    equation = cast(jex.JaxprEqn, others[-1])  # JAX 0.12 passes another list before it
    if any(used) and not any(used[1:]):
        equation = equation.replace(params=equation.params | {"work": Work.ENERGY})
    return [any(used)] * len(equation.invars), equation if any(used) else None


_solve = jex.Primitive("jaxmag_electronic_structure")
_solve.multiple_results = True
_solve.def_impl(jax.jit(_solve.bind, static_argnames=("method", "work")))
_solve.def_abstract_eval(
    lambda *_, method, work: [
        *(jax.core.ShapedArray(shape, np.dtype(np.float64)) for shape in method.shapes),
        jax.core.ShapedArray((), np.dtype(np.int32)),
    ]
)
batching.primitive_batchers[_solve] = _one_by_one
partial_eval.dce_rules[_solve] = _without_unused_work
mlir.register_lowering(_solve, mlir.lower_fun(_through_callback))


def _call(method: Method, work: Work, *arguments: ArrayLike) -> tuple[Solution[Array], Array]:
    if is_traced(arguments):
        *results, status = _solve.bind(*map(jnp.asarray, arguments), method=method, work=work)
    else:
        answer = _answer(method, work, [np.array(x, float) for x in arguments])
        with jax.ensure_compile_time_eval():
            *results, status = jax.device_put([*answer, np.int32(Status.OK)])
    return Solution(*results), status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(method: Method, work: Work, charges: Array, positions: Array, field: Array, start: Start) -> tuple:
    return _call(method, work, charges, positions, field, *start)


def _solution_jvp(method: Method, asked: Work, primals: tuple, tangents: tuple) -> tuple:
    work = Work.RESPONSE if isinstance(tangents[2], SymbolicZero) else Work.FIELD_GRADIENT
    *moving, start = primals
    result = _call(method, work, *(no_derivative(moving) if is_traced(moving) else moving), *start)
    solution = result[0]
    gradients = solution.charge_gradient, -solution.forces, solution.field_gradient
    pairs = zip(gradients, tangents[:3], strict=True)
    change = sum((jnp.sum(g * tangent) for g, tangent in pairs if not isinstance(tangent, SymbolicZero)), jnp.zeros(()))
    changes, no_change = jax.custom_derivatives.zero_from_primal(result, symbolic_zeros=True)
    # The rest must depend on the tangents, or JAX would take it for constant and never ask for its refusal.
    unknown = Solution(*(jnp.full(shape, jnp.nan) * change for shape in method.shapes))
    return result, (unknown._replace(energy=change, memory=changes.memory), no_change)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def solve(
    method: Method, work: Work, charges: Array, positions: Array, field: Array, start: Start
) -> tuple[Solution[Array], Array]:
    """The solution and its status. A failure raises a `ValueError` if the arguments are known, and is else NaN."""
    if is_traced((charges, positions, field, start)):
        return _solution(method, work, charges, positions, field, start)
    return _call(method, work, charges, positions, field, *start)
