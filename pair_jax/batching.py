"""Running a compiled function over any number of samples, in batches of one shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

BATCH_SIZE = 64


def is_traced(*trees: Any) -> bool:
    """Whether the values are out of reach, as they are under ``jax.jit`` or ``jax.vmap``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_batches(function: Callable[..., Any], *arrays: Any, size: int = BATCH_SIZE) -> Any:
    """Apply ``function`` to slices of the arrays' leading axis, and join what it returns.

    A short last batch is padded with zeros, and a lone one to a power of two, so that few shapes
    are ever compiled. An argument that is ``None`` stays ``None``.
    """
    count = len(arrays[0])
    size = min(size, 1 << (count - 1).bit_length())
    if count > size and is_traced(arrays):
        padded = jax.tree.map(lambda array: _pad(array, -(-count // size) * size), arrays)
        stacked = jax.tree.map(lambda array: array.reshape(-1, size, *array.shape[1:]), padded)
        results = jax.lax.map(lambda batch: function(*batch), stacked)
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], results)

    def batch_from(start: int) -> Any:
        return jax.tree.map(lambda array: _pad(array[start : start + size], size), arrays)

    results = [function(*batch_from(start)) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: _join(parts, count), *results)


def _pad(array: Any, count: int) -> Any:
    if len(array) == count:
        return array
    pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
    return pad(array, [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1))


def _join(parts: Any, count: int) -> jax.Array:
    if len(parts) == 1 and len(parts[0]) == count:
        return parts[0]
    if is_traced(parts):
        return jnp.concatenate(parts)[:count]
    # On the host, because every new length would compile another concatenation.
    return jax.device_put(np.concatenate(parts)[:count])
