"""Loops for reverse mode in little memory, by gradient checkpointing.

Reverse mode stores one state for each block of iterations. On its way back it computes each block
again, and so holds the intermediate values of only one block at a time.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxmag.aliases import Count
from jaxmag.compiler.xla import checkpointed

T = TypeVar("T")

BLOCK_STEPS = 64  # tuned: the steps in a block
_BLOCK_LATITUDE = 4  # a block may be shorter or longer than is wished by this factor


def _block_size(length: int, wished: int) -> int:
    """The divisor of `length` that is nearest to `wished` by ratio, or `wished` if none is near."""
    smallest = max(1, wished // _BLOCK_LATITUDE)
    largest = min(length, _BLOCK_LATITUDE * wished)
    divisors = [size for size in range(smallest, largest + 1) if length % size == 0]
    if not divisors:
        return max(1, min(wished, length))
    return min(divisors, key=lambda size: abs(math.log(size / wished)))


def checkpointed_scan(
    body: Callable[[T], tuple[T, PyTree]],
    carry: T,
    length: int,
    wished_block_size: int,
    *,
    kernel: bool = False,
    report: Callable | None = None,
) -> tuple[T, PyTree]:
    """`lax.scan` of `length` iterations, with a checkpoint for each block of them.

    `kernel` is that of `checkpointed`. Before each block, `report` is called with its index and the
    number of blocks.
    """
    block_size = _block_size(length, wished_block_size)
    n_blocks = math.ceil(length / block_size)
    padded_length = n_blocks * block_size

    def iteration(carry: T, index: Count) -> tuple[T, PyTree]:
        if padded_length == length:
            return body(carry)
        # The last block ends with idle iterations. Under `jit`, `body` is traced only once.
        jitted_body = jax.jit(body)
        _, output_shapes = jitted_body.eval_shape(carry)
        no_output = jax.tree.map(jnp.zeros_like, output_shapes)
        return lax.cond(index < length, jitted_body, lambda carry: (carry, no_output), carry)

    def block(carry: T, block_index: Count) -> tuple[T, PyTree]:
        def iterations(carry: T) -> tuple[T, PyTree]:
            indices = block_index * block_size + jnp.arange(block_size)
            return lax.scan(iteration, carry, indices)

        if report is not None:
            report(block_index, n_blocks)
        return checkpointed(iterations, kernel=kernel)(carry)

    def joined(output: Array) -> Array:
        """From the axes (blocks, block_size, ...) to (length, ...)."""
        return output.reshape(padded_length, *output.shape[2:])[:length]

    carry, outputs = lax.scan(block, carry, jnp.arange(n_blocks))
    return carry, jax.tree.map(joined, outputs)


def repeat(step: Callable[[T], T], state: T, count: int | Count) -> T:
    """`step`, `count` times over. Only a known count can be differentiated."""
    if not isinstance(count, int):
        return lax.fori_loop(0, count, lambda _, state: step(state), state)

    if count <= _BLOCK_LATITUDE * BLOCK_STEPS:
        state, _ = lax.scan(lambda state, _: (step(state), None), state, length=count)
        return state

    # With blocks that grow as the root of `count`, so does the memory. The 8 is tuned: a step
    # inside a block holds much more than a checkpoint does.
    block_size = max(BLOCK_STEPS, math.isqrt(count) // 8)
    state, _ = checkpointed_scan(lambda state: (step(state), None), state, count, block_size)
    return state
