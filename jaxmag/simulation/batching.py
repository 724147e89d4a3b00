"""Spreading independent runs over devices, and over blocks that fit a core's cache."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmag.models.interface import AbstractModel

_CPU_BLOCK = 64
_PARALLEL_BYTES = 2**20
_ALIGNMENT = 64


class Layout(NamedTuple):
    """Each device works through `blocks` blocks of `size` vectorised runs. Copies of the last run fill them up."""

    devices: tuple
    blocks: int
    size: int


def plan(model: AbstractModel, runs: int, devices: tuple = (), batch_size: int | None = None) -> Layout:
    """`devices` is empty for a computation that stays where it is."""
    if batch_size is None:
        batch_size = getattr(model, "batch_size", None)
    if batch_size is None:
        on_cpu = jax.default_backend() == "cpu"
        batch_size = max(1, min(_CPU_BLOCK, 512 // len(model.masses))) if on_cpu else runs
    if jax.process_count() == 1:  # across hosts, every process has to take part
        devices = devices[:runs] if min(len(devices), runs) > 1 else ()
    each = math.ceil(runs / max(1, len(devices)))
    blocks = math.ceil(each / batch_size)
    return Layout(devices, blocks, math.ceil(each / blocks))


def _pad(x: Any, count: int) -> Any:
    xp = np if isinstance(x, np.ndarray) else jnp
    return x if len(x) == count else xp.concatenate([x, xp.repeat(x[-1:], count - len(x), axis=0)])


def _blockwise(function: Callable, shared: tuple, runs: Any, layout: Layout) -> Any:
    def one(run: Any) -> Any:
        return function(*shared, run)

    if layout.size == 1:  # without vmap, a model's own conditionals and loops skip what they can
        return lax.map(one, runs)
    blocks = jax.tree.map(lambda x: x.reshape(layout.blocks, layout.size, *x.shape[1:]), runs)
    return jax.tree.map(lambda x: x.reshape(layout.blocks * layout.size, *x.shape[2:]), lax.map(jax.vmap(one), blocks))


@eqx.filter_jit
def _map_here(function: Callable, shared: tuple, runs: Any, layout: Layout, shape: tuple[int, ...]) -> Any:
    results = _blockwise(function, shared, jax.tree.map(lambda x: _pad(x, layout.blocks * layout.size), runs), layout)
    return jax.tree.map(lambda x: x[: math.prod(shape)].reshape(shape + x.shape[1:]), results)


@eqx.filter_jit
def _map_sharded(function: Callable, shared: tuple, runs: Any, layout: Layout, mesh: Mesh) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)
    split, whole = PartitionSpec("runs"), PartitionSpec()

    def on_device(arrays: tuple, runs: Any) -> Any:
        return _blockwise(function, eqx.combine(arrays, rest), runs, layout)

    return jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)(arrays, runs)


def _assemble(x: jax.Array) -> np.ndarray:
    """`np.asarray(x)`, with the shards copied at the same time, and aligned so that JAX need not copy it again."""
    if x.nbytes < _PARALLEL_BYTES:
        return np.asarray(x)
    raw = np.empty(x.nbytes + _ALIGNMENT, np.uint8)
    whole = raw[-raw.ctypes.data % _ALIGNMENT :][: x.nbytes].view(x.dtype).reshape(x.shape)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda shard: np.copyto(whole[shard.index], shard.data), x.addressable_shards))
    return whole


def map_runs(function: Callable, shared: tuple, runs: Any, layout: Layout, shape: tuple[int, ...]) -> Any:
    """`function(*shared, run)` for each run along the leading axis of `runs`, with that axis reshaped to `shape`.

    The result is on this process's first device, whole, on every host.
    """
    if not layout.devices:
        return _map_here(function, shared, runs, layout, shape)

    mesh = Mesh(np.array(layout.devices), ("runs",))
    count = len(layout.devices) * layout.blocks * layout.size

    def place(x: np.ndarray, *axes: str) -> jax.Array:
        return jax.make_array_from_callback(x.shape, NamedSharding(mesh, PartitionSpec(*axes)), lambda part: x[part])

    def gather(x: jax.Array) -> jax.Array:
        from jax.experimental.multihost_utils import process_allgather

        whole = _assemble(x) if x.is_fully_addressable else process_allgather(x, tiled=True)
        x.delete()
        return jax.device_put(whole[: math.prod(shape)].reshape(shape + whole.shape[1:]))

    shared = jax.tree.map(lambda x: place(np.asarray(x)) if eqx.is_array(x) else x, shared)
    runs = jax.tree.map(lambda x: place(_pad(np.asarray(x), count), "runs"), runs)
    return jax.tree.map(gather, _map_sharded(function, shared, runs, layout, mesh))
