"""Loops through which reverse mode stores one state for each block of iterations, and computes the
rest again.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxmag.aliases import Count
from jaxmag.compiler.xla import checkpointed

T = TypeVar("T")

BLOCK_STEPS = 64


def checkpointed_scan(
    body: Callable[[T], tuple[T, PyTree]],
    carry: T,
    length: int,
    block: int,
    kernel: bool = False,
    report: Callable | None = None,
) -> tuple[T, PyTree]:
    """`lax.scan` in blocks of about `block` iterations.

    If no such size divides `length`, the last ones are idle.
    """
    sizes = (
        size for size in range(max(1, block // 4), min(length, 4 * block) + 1) if length % size == 0
    )
    size = min(
        sizes, key=lambda size: abs(math.log(size / block)), default=max(1, min(block, length))
    )
    count = math.ceil(length / size)

    def iteration(carry: T, index: Count) -> tuple[T, PyTree]:
        if count * size == length:
            return body(carry)
        empty = jax.tree.map(jnp.zeros_like, (traced_once := jax.jit(body)).eval_shape(carry)[1])
        return lax.cond(index < length, traced_once, lambda carry: (carry, empty), carry)

    def one_block(carry: T, index: Count) -> tuple[T, PyTree]:
        if report is not None:
            report(index, count)
        return checkpointed(
            lambda carry: lax.scan(iteration, carry, index * size + jnp.arange(size)), kernel=kernel
        )(carry)

    carry, outputs = lax.scan(one_block, carry, jnp.arange(count))
    return carry, jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:length], outputs)


def repeat(step: Callable[[T], T], state: T, count: int | Count) -> T:
    """`step`, `count` times over. Only a known count can be differentiated."""
    if not isinstance(count, int):
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    if count <= 4 * BLOCK_STEPS:
        return lax.scan(lambda state, _: (step(state), None), state, length=count)[0]
    return checkpointed_scan(
        lambda x: (step(x), None), state, count, max(BLOCK_STEPS, math.isqrt(count) // 8)
    )[0]
