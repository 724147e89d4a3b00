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

# Tuned: a block on a CPU has at most so many runs, and so many atoms in all.
_CPU_BLOCK_RUNS = 64
_CPU_BLOCK_ATOMS = 512
_MAX_SMALL = 16  # tuned: up to so many runs in a block and atoms in a run, compile quickly
_ALIGNMENT = 64  # bytes; XLA copies an array from NumPy unless it begins at a multiple of this


class Blocks(NamedTuple):
    """Each device works through `per_device` blocks in turn, each of `size` runs under `vmap`.

    Copies of the last run fill the blocks up.
    """

    devices: tuple  # empty for a computation that stays where it is
    per_device: int
    size: int
    large: bool  # with so many runs or atoms, a loop is worth XLA's full effort


def plan(
    model: AbstractModel, runs: int, devices: tuple = (), batch_size: int | None = None
) -> Blocks:
    """Share `runs` evenly among `devices`, in equal blocks of at most `batch_size`."""
    if batch_size is None:
        batch_size = _default_batch_size(model, runs)
    devices = _devices_to_use(model, runs, devices)

    runs_per_device = math.ceil(runs / max(1, len(devices)))
    blocks_per_device = math.ceil(runs_per_device / batch_size)
    size = math.ceil(runs_per_device / blocks_per_device)
    # A planar model's loop is over whole vectors already, and full effort would only unroll it.
    large = max(size, len(model.masses)) > _MAX_SMALL and not model.in_plane
    return Blocks(devices=devices, per_device=blocks_per_device, size=size, large=large)


def _default_batch_size(model: AbstractModel, runs: int) -> int:
    if model.batch_size is not None:
        return model.batch_size
    if jax.default_backend() != "cpu":
        return runs
    return max(1, min(_CPU_BLOCK_RUNS, _CPU_BLOCK_ATOMS // len(model.masses)))


def _devices_to_use(model: AbstractModel, runs: int, devices: tuple) -> tuple:
    if jax.process_count() == 1:
        is_shared = min(len(devices), runs) > 1 and model.thread_safe
        return devices[:runs] if is_shared else ()

    # Across hosts, every process has to take part, if only with one device.
    if model.thread_safe:
        return devices
    one_per_process = {device.process_index: device for device in devices}
    return tuple(one_per_process.values())


def map_runs(
    function: Callable,
    shared: tuple,
    runs: PyTree,
    blocks: Blocks,
    shape: tuple[int, ...],
    loop: bool = True,
) -> PyTree:
    """`function(*shared, run)` for each of the `runs`, compiled.

    The arrays of `runs` and of the result lead with `shape`. The result is on this process's first
    device, whole, on every host. Without a time `loop` in it, the function runs once, and its
    compilation is all that takes time.
    """
    if not shape:
        return _compiled(_single, loop, blocks.large)(function, shared, runs)
    if not blocks.devices:
        return _compiled(_batch, loop, blocks.large)(function, shared, runs, blocks, shape)

    mesh = Mesh(np.array(blocks.devices), ("runs",))
    n_padded = len(blocks.devices) * blocks.per_device * blocks.size
    flat_runs = _flattened(jax.tree.map(np.asarray, runs), shape)
    padded_runs = _padded(flat_runs, n_padded)

    shared = _placed(shared, NamedSharding(mesh, PartitionSpec()))
    padded_runs = _placed(padded_runs, NamedSharding(mesh, PartitionSpec("runs")))
    results = _compiled(_sharded, loop, blocks.large)(function, shared, padded_runs, blocks, mesh)
    if is_traced(results):
        return results
    return jax.tree.map(lambda result: _gathered(result, shape), results)


@functools.cache
def _compiled(function: Callable, loop: bool, large: bool) -> Callable:
    return eqx.filter_jit(function) if loop and large else quickly_compiled(function, loop=loop)


# ---- The three programs: for one run, for a batch on one device, and for several devices ----


def _single(function: Callable, shared: tuple, run: PyTree) -> PyTree:
    return function(*shared, run)


def _batch(
    function: Callable, shared: tuple, runs: PyTree, blocks: Blocks, shape: tuple[int, ...]
) -> PyTree:
    padded_runs = _padded(_flattened(runs, shape), blocks.per_device * blocks.size)
    results = _blockwise(function, shared, padded_runs, blocks)
    return jax.tree.map(lambda result: _in_shape(result, shape), results)


def _sharded(function: Callable, shared: tuple, runs: PyTree, blocks: Blocks, mesh: Mesh) -> PyTree:
    # `shard_map` takes only arrays as arguments.
    shared_arrays, shared_rest = eqx.partition(shared, eqx.is_array)

    def on_one_device(shared_arrays: tuple, own_runs: PyTree) -> PyTree:
        return _blockwise(function, eqx.combine(shared_arrays, shared_rest), own_runs, blocks)

    split = PartitionSpec("runs")
    replicated = PartitionSpec()
    on_all_devices = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(replicated, split), out_specs=split, check_vma=False
    )
    return on_all_devices(shared_arrays, runs)


def _blockwise(function: Callable, shared: tuple, runs: PyTree, blocks: Blocks) -> PyTree:
    """The work of one device, on `runs` that lie along one axis and fill its blocks."""

    def for_run(run: PyTree) -> PyTree:
        return function(*shared, run)

    if blocks.size == 1:  # without vmap, a model's own conditionals and loops skip what they can
        return lax.map(for_run, runs)
    if blocks.per_device == 1:
        return jax.vmap(for_run)(runs)

    block_axes = (blocks.per_device, blocks.size)
    in_blocks = jax.tree.map(lambda array: array.reshape(*block_axes, *array.shape[1:]), runs)
    return _flattened(lax.map(jax.vmap(for_run), in_blocks), block_axes)


# ---- Moving arrays ----


def _flattened(runs: PyTree, shape: tuple[int, ...]) -> PyTree:
    """`runs`, with one axis in place of their leading axes `shape`."""
    n_runs = math.prod(shape)
    return jax.tree.map(lambda array: array.reshape(n_runs, *array.shape[len(shape) :]), runs)


def _padded(runs: PyTree, n_padded: int) -> PyTree:
    """`runs` along one axis, with copies of the last up to `n_padded`."""

    def padded(array: Real) -> Real:
        if len(array) == n_padded:
            return array
        xp = np if isinstance(array, np.ndarray) else jnp
        copies = xp.repeat(array[-1:], n_padded - len(array), axis=0)
        return xp.concatenate([array, copies])

    return jax.tree.map(padded, runs)


def _in_shape(array: Real, shape: tuple[int, ...]) -> Real:
    """Undo `_padded` and `_flattened`."""
    return array[: math.prod(shape)].reshape(shape + array.shape[1:])


def _placed(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """`tree` with its arrays on the devices. Each host has them whole, and hands over its part."""

    def placed(leaf: object) -> object:
        if not eqx.is_array(leaf):
            return leaf
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, lambda part: whole[part])

    return jax.tree.map(placed, tree)


def _gathered(result: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """A `result` that is split among devices and hosts, whole on this process's first device."""
    from jax.experimental.multihost_utils import process_allgather

    is_on_this_host = result.is_fully_addressable
    whole = np.asarray(result) if is_on_this_host else process_allgather(result, tiled=True)
    return jax.device_put(_in_shape(whole, shape))


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array of floats that JAX can take over without a copy."""
    n_bytes = np.dtype(float).itemsize * math.prod(shape)
    memory = np.empty(n_bytes + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + n_bytes].view(float).reshape(shape)
