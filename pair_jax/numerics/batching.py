"""Running a compiled function over any number of samples, in batches of one shape."""

import functools
import math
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
from pair_jax.numerics.devices import (
    BATCH,
    core_count,
    is_accelerated,
    local_mesh,
    quick_options,
    samples_at_once,
)

_Tree = TypeVar("_Tree")
BATCH_SIZE, _ACCELERATED_BATCH = 64, 256
_LIGHTER = 4  # times less memory than a size-free solve takes
Batched = Callable[..., PyTree]
"""From trees of arrays to another, whose leading axes all count the samples."""


def is_traced(*trees: PyTree) -> bool:
    """Whether the values are out of reach, as they are under ``jax.jit`` or ``jax.vmap``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy for values that can be seen, as it compiles nothing, and otherwise JAX's."""
    return jnp if is_traced(*trees) else np


def resident(*trees: PyTree) -> ModuleType:
    """As `namespace`, but arrays on an accelerator stay there."""
    leaves = jax.tree.leaves(trees) if is_accelerated() else ()
    return jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else namespace(*trees)


def is_on_cores(*trees: PyTree) -> bool:
    """Whether each core of a CPU can take samples of its own."""
    is_shared = jax.local_device_count() > 1 or is_accelerated()
    return not (is_shared or is_traced(trees) or jax.config.values["jax_disable_jit"])


def shapes_of(tree: PyTree) -> object:
    """All that a compiled program depends on."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def as_pytree(function: Batched) -> Batched:
    """A function that ``jax.jit`` takes as an argument, so that its arrays are not compiled in."""
    if not jax.tree_util.all_leaves([function]):
        return function
    if isinstance(function, functools.partial) and not function.keywords:
        leaves = jax.tree.leaves(function.args)
        if all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves):
            return jax.tree_util.Partial(function.func, *function.args)
    return jax.tree_util.Partial(function)


def in_batches(function: Batched, *arrays: PyTree, size: int | None = None) -> PyTree:
    """Apply ``function`` to slices of the arrays' leading axis, and join what it returns.

    Each device of this process takes ``size`` samples at a time. A short last batch is padded with
    zeros, and a lone one to a power of two, so that few shapes are ever compiled. An argument that
    is ``None`` stays ``None``.
    """
    if size is None:
        size = _ACCELERATED_BATCH if is_accelerated() else BATCH_SIZE
        size = min(size, max(samples_at_once(_entries(arrays) // _LIGHTER), BATCH_SIZE))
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


def on_each_core(
    function: Batched, *arrays: PyTree, size: int = 1, is_quick: bool = False
) -> PyTree:
    """`in_batches`, for batches too small to fill two cores. On CPU each core takes its own."""
    count, function = count_of(arrays), as_pytree(function)
    if not is_on_cores(arrays, function) or not count:
        return in_batches(function, *arrays, size=size)
    # JAX's settings belong to a thread, so others get only device arrays and a finished program.
    function, arrays = jax.device_put(function), jax.device_get(arrays)
    samples = jax.device_put([_rows(arrays, start, size) for start in range(0, count, size)])
    program = _call.lower(function, *samples[0]).compile(quick_options() if is_quick else None)

    def run(sample: PyTree) -> PyTree:
        return jax.block_until_ready(program(function, *sample))

    with ThreadPoolExecutor(core_count()) as pool:
        results = list(pool.map(run, samples))
    return jax.tree.map(lambda *parts: _join(parts, count), *results)


def each_sample(method: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """Turns a pytree's method for one sample into one for a batch.

    It runs `on_each_core`, and on an accelerator in batches that fill the memory.
    """

    @jax.jit
    @at_full_precision
    @functools.wraps(method)
    def one(owner: PyTree, *arrays: PyTree) -> PyTree:
        if count_of(arrays) > 1:
            return jax.vmap(functools.partial(method, owner))(*arrays)
        return as_batch_of_one(method(owner, *first_of(arrays)))

    @functools.wraps(method)
    def many(owner: PyTree, *arrays: PyTree) -> _Tree:
        size = samples_at_once(_entries(arrays)) if is_accelerated() else 1
        return on_each_core(jax.tree_util.Partial(one, owner), *arrays, size=size, is_quick=True)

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
        return jax.lax.cond(any_of(chosen), changed, lambda: batch)
    return changed() if np.any(np.asarray(chosen)) else batch


@jax.custom_batching.custom_vmap
def any_of(flags: Array) -> Array:
    return jnp.any(flags)


# One answer for all that is mapped over, as a condition that differs would run both of its sides.
any_of.def_vmap(lambda size, batched, flags: (any_of(flags), False))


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


def _entries(arrays: PyTree) -> int:
    """Of one sample's largest array, or of the image that a sinogram of few views stands for."""
    shapes = [np.shape(leaf)[1:] for leaf in jax.tree.leaves(arrays)]
    return max(max(math.prod(shape), shape[-2] ** 2 if shape[1:] else 1) for shape in shapes)


def _rows(arrays: PyTree, start: int, size: int) -> PyTree:
    return jax.tree.map(lambda array: _pad(array[start : start + size], size), arrays)


def _pad(array: AnyArray, count: int) -> AnyArray:
    if len(array) == count:
        return array
    pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
    return pad(array, [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1))


def _join(parts: Sequence[Array], count: int) -> jax.Array:
    if is_traced(parts) or (is_accelerated() and jax.local_device_count() == 1):
        return jnp.concatenate(parts)[:count]
    if len(parts) == 1 and len(parts[0]) == count and jax.local_device_count() == 1:
        return parts[0]
    # On the host, because every new length would compile another concatenation.
    return jax.device_put(np.concatenate(parts)[:count])
