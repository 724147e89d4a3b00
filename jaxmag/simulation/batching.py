"""Spreading independent runs over devices, and over blocks that fit a core's cache."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxmag.aliases import Real
from jaxmag.checks import is_traced
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.models.interface import AbstractModel

_CPU_BLOCK, _SMALL_BLOCK = 64, 16
_ALIGNMENT = 64


class Blocks(NamedTuple):
    """Each device works through `per_device` blocks of `size` vectorised runs.

    Copies of the last run fill them up.
    """

    devices: tuple
    per_device: int
    size: int
    large: bool  # with so many runs or atoms, a loop is worth XLA's full effort


def plan(
    model: AbstractModel, runs: int, devices: tuple = (), batch_size: int | None = None
) -> Blocks:
    """`devices` is empty for a computation that stays where it is."""
    if batch_size is None:
        batch_size = model.batch_size
    if batch_size is None:
        on_cpu = jax.default_backend() == "cpu"
        batch_size = max(1, min(_CPU_BLOCK, 512 // len(model.masses))) if on_cpu else runs
    if jax.process_count() == 1:  # across hosts, every process has to take part
        devices = devices[:runs] if min(len(devices), runs) > 1 and model.thread_safe else ()
    elif not model.thread_safe:
        devices = tuple({device.process_index: device for device in devices}.values())
    each = math.ceil(runs / max(1, len(devices)))
    count = math.ceil(each / batch_size)
    size = math.ceil(each / count)
    # A planar model's loop is over whole vectors already, and full effort would only unroll it.
    large = max(size, len(model.masses)) > _SMALL_BLOCK and not model.in_plane
    return Blocks(devices, count, size, large)


def _merged(runs: PyTree, shape: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), runs)


def _pad(x: Real, count: int) -> Real:
    xp = np if isinstance(x, np.ndarray) else jnp
    return x if len(x) == count else xp.concatenate([x, xp.repeat(x[-1:], count - len(x), axis=0)])


def _blockwise(function: Callable, shared: tuple, runs: PyTree, blocks: Blocks) -> PyTree:
    def one(run: PyTree) -> PyTree:
        return function(*shared, run)

    if blocks.size == 1:  # without vmap, a model's own conditionals and loops skip what they can
        return lax.map(one, runs)
    if blocks.per_device == 1:
        return jax.vmap(one)(runs)
    stacked = jax.tree.map(lambda x: x.reshape(blocks.per_device, blocks.size, *x.shape[1:]), runs)
    return _merged(lax.map(jax.vmap(one), stacked), (blocks.per_device, blocks.size))


def _single(function: Callable, shared: tuple, run: PyTree) -> PyTree:
    return function(*shared, run)


def _batch(
    function: Callable, shared: tuple, runs: PyTree, blocks: Blocks, shape: tuple[int, ...]
) -> PyTree:
    padded = jax.tree.map(lambda x: _pad(x, blocks.per_device * blocks.size), _merged(runs, shape))
    results = _blockwise(function, shared, padded, blocks)
    return jax.tree.map(lambda x: x[: math.prod(shape)].reshape(shape + x.shape[1:]), results)


def _sharded(function: Callable, shared: tuple, runs: PyTree, blocks: Blocks, mesh: Mesh) -> PyTree:
    arrays, rest = eqx.partition(shared, eqx.is_array)
    split, whole = PartitionSpec("runs"), PartitionSpec()

    def on_device(arrays: tuple, runs: PyTree) -> PyTree:
        return _blockwise(function, eqx.combine(arrays, rest), runs, blocks)

    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(arrays, runs)


@functools.cache
def _compiled(function: Callable, loop: bool, large: bool) -> Callable:
    return eqx.filter_jit(function) if loop and large else quickly_compiled(function, loop=loop)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that JAX can take over without a copy."""
    raw = np.empty(8 * math.prod(shape) + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][: len(raw) - _ALIGNMENT].view(float).reshape(shape)


def map_runs(
    function: Callable,
    shared: tuple,
    runs: PyTree,
    blocks: Blocks,
    shape: tuple[int, ...],
    loop: bool = True,
) -> PyTree:
    """`function(*shared, run)` for each run of `runs`, whose arrays lead with `shape`, as do those
    of the result.

    The result is on this process's first device, whole, on every host. Without a `loop`, the
    function runs once, and its compilation is all that takes time.
    """
    if not shape:
        return _compiled(_single, loop, blocks.large)(function, shared, runs)
    if not blocks.devices:
        return _compiled(_batch, loop, blocks.large)(function, shared, runs, blocks, shape)

    mesh = Mesh(np.array(blocks.devices), ("runs",))
    count = len(blocks.devices) * blocks.per_device * blocks.size

    def place(x: Real, *axes: str) -> jax.Array:
        return jax.make_array_from_callback(
            x.shape, NamedSharding(mesh, PartitionSpec(*axes)), lambda part: x[part]
        )

    def gather(x: jax.Array) -> jax.Array:
        from jax.experimental.multihost_utils import process_allgather

        whole = np.asarray(x) if x.is_fully_addressable else process_allgather(x, tiled=True)
        return jax.device_put(whole[: math.prod(shape)].reshape(shape + whole.shape[1:]))

    everywhere = jax.tree.map(lambda x: place(np.asarray(x)) if eqx.is_array(x) else x, shared)
    spread = jax.tree.map(
        lambda x: place(_pad(x, count), "runs"), _merged(jax.tree.map(np.asarray, runs), shape)
    )
    results = _compiled(_sharded, loop, blocks.large)(function, everywhere, spread, blocks, mesh)
    return results if is_traced(results) else jax.tree.map(gather, results)
