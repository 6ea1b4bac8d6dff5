"""Running a compiled function over any number of samples, in batches of one shape."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Flags,
    as_batch_of_one,
    at_full_precision,
    first_of,
    per_sample,
)
from pair_jax.numerics.devices import BATCH, core_count, local_mesh

_Tree = TypeVar("_Tree")
BATCH_SIZE = 64
Batched = Callable[..., PyTree]
"""From trees of arrays to another, whose leading axes all count the samples."""


def is_traced(*trees: PyTree) -> bool:
    """Whether the values are out of reach, as they are under ``jax.jit`` or ``jax.vmap``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy for values that can be seen, as it compiles nothing, and otherwise JAX's."""
    return jnp if is_traced(*trees) else np


def as_pytree(function: Batched) -> Batched:
    """A function that ``jax.jit`` takes as an argument, so that its arrays are not compiled in."""
    if not jax.tree_util.all_leaves([function]):
        return function
    if isinstance(function, functools.partial) and not function.keywords:
        leaves = jax.tree.leaves(function.args)
        if all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves):
            return jax.tree_util.Partial(function.func, *function.args)
    return jax.tree_util.Partial(function)


def in_batches(function: Batched, *arrays: PyTree, size: int = BATCH_SIZE) -> PyTree:
    """Apply ``function`` to slices of the arrays' leading axis, and join what it returns.

    Each device of this process takes ``size`` samples at a time. A short last batch is padded with
    zeros, and a lone one to a power of two, so that few shapes are ever compiled. An argument that
    is ``None`` stays ``None``.
    """
    count, traced = count_of(arrays), is_traced(arrays, as_pytree(function))
    devices = 1 if traced or count == 1 else jax.local_device_count()
    size = devices * min(size, 1 << (-(-count // devices) - 1).bit_length())
    if count > size and traced:
        padded = jax.tree.map(lambda array: _pad(array, -(-count // size) * size), arrays)
        stacked = jax.tree.map(lambda array: array.reshape(-1, size, *array.shape[1:]), padded)
        results = jax.lax.map(lambda batch: function(*batch), stacked)
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], results)
    if devices > 1:
        function = functools.partial(_on_each_device, as_pytree(function))
    results = [function(*_rows(arrays, start, size)) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: _join(parts, count), *results)


def on_each_core(function: Batched, *arrays: PyTree, size: int = 1) -> PyTree:
    """`in_batches`, for batches too small to fill two cores. On CPU each core takes its own."""
    count, function = count_of(arrays), as_pytree(function)
    shared = jax.local_device_count() > 1 or jax.default_backend() != "cpu"
    is_eager = not is_traced(arrays, function) and not jax.config.values["jax_disable_jit"]
    if shared or not is_eager or not count:
        return in_batches(function, *arrays, size=size)
    # JAX's settings belong to a thread, so others get only device arrays and a finished program.
    function, arrays = jax.device_put(function), jax.device_get(arrays)
    samples = jax.device_put([_rows(arrays, start, size) for start in range(0, count, size)])
    program = _call.lower(function, *samples[0]).compile()

    def run(sample: PyTree) -> PyTree:
        return jax.block_until_ready(program(function, *sample))

    with ThreadPoolExecutor(core_count()) as pool:
        results = list(pool.map(run, samples))
    return jax.tree.map(lambda *parts: _join(parts, count), *results)


def each_sample(method: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """Turns a pytree's method for one sample into one for a batch, which runs `on_each_core`."""

    @jax.jit
    @at_full_precision
    @functools.wraps(method)
    def one(owner: PyTree, *arrays: PyTree) -> PyTree:
        return as_batch_of_one(method(owner, *first_of(arrays)))

    @functools.wraps(method)
    def many(owner: PyTree, *arrays: PyTree) -> _Tree:
        return on_each_core(jax.tree_util.Partial(one, owner), *arrays)

    return many


def repeated(count: int, function: Callable[[_Tree], _Tree], state: _Tree) -> _Tree:
    """A loop that is traced once, or not at all if the values can be seen."""
    if is_traced(state):
        return jax.lax.fori_loop(0, count, lambda _, state: function(state), state)
    for _ in range(count):
        state = function(state)
    return state


def if_any(chosen: Flags, function: Callable[[_Tree], _Tree], batch: _Tree) -> _Tree:
    """``function(batch)`` in the ``chosen`` rows. With none it is not run, even under ``vmap``."""

    def changed() -> _Tree:
        return _select(chosen, function(batch), batch)

    if is_traced(chosen, batch):
        return jax.lax.cond(_any(chosen), changed, lambda: batch)
    return changed() if np.any(np.asarray(chosen)) else batch


@jax.custom_batching.custom_vmap
def _any(flags: Array) -> Array:
    return jnp.any(flags)


# One answer for all that is mapped over, as a condition that differs would run both of its sides.
_any.def_vmap(lambda size, batched, flags: (_any(flags), False))


@jax.jit
def _select(chosen: Flags, new: _Tree, old: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(per_sample(chosen, a), a, b), new, old)


@jax.jit
def _call(function: Batched, *arrays: PyTree) -> PyTree:
    return function(*arrays)


@jax.jit
def _on_each_device(function: Batched, *arrays: PyTree) -> PyTree:
    """Each device runs its own loops on its own samples, and never waits for another."""
    return jax.shard_map(
        lambda function, arrays: function(*arrays),
        mesh=local_mesh(),
        in_specs=(PartitionSpec(), PartitionSpec(BATCH)),
        out_specs=PartitionSpec(BATCH),
        check_vma=False,
    )(function, arrays)


def count_of(arrays: PyTree) -> int:
    return len(jax.tree.leaves(arrays)[0])


def _rows(arrays: PyTree, start: int, size: int) -> PyTree:
    return jax.tree.map(lambda array: _pad(array[start : start + size], size), arrays)


def _pad(array: AnyArray, count: int) -> AnyArray:
    if len(array) == count:
        return array
    pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
    return pad(array, [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1))


def _join(parts: Sequence[Array], count: int) -> jax.Array:
    if is_traced(parts):
        return jnp.concatenate(parts)[:count]
    if len(parts) == 1 and len(parts[0]) == count and jax.local_device_count() == 1:
        return parts[0]
    # On the host, because every new length would compile another concatenation.
    return jax.device_put(np.concatenate(parts)[:count])
