"""Complex arrays as real ones, whose last axis holds the real and the imaginary part.

The core knows only real arrays. A real loss then has plain gradients, whatever JAX's convention for
complex ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike

from pair_jax.numerics.arrays import AnyArray
from pair_jax.numerics.batching import as_pytree, is_traced


class Complexity(NamedTuple):
    """Which of the two sides of a problem are complex."""

    unknown: bool = False
    data: bool = False


REAL = Complexity()


def split(values: ArrayLike) -> AnyArray:
    """A complex NumPy array is not copied, so a memory map stays on disk."""
    if is_traced(values):
        return jnp.stack([jnp.real(values), jnp.imag(values)], axis=-1)
    array = np.asarray(values)
    if array.dtype.kind != "c":
        return np.stack([array, np.zeros_like(array)], axis=-1)
    return array[..., None].view(array.real.dtype)


def join(parts: AnyArray) -> Array:
    """The inverse of `split`."""
    if is_traced(parts):
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    array = np.ascontiguousarray(parts)
    return jax.device_put(array.view(np.result_type(array, np.complex64))[..., 0])


def split_if(is_complex: bool, values: ArrayLike) -> Array:
    return split(values) if is_complex else values  # type: ignore[return-value]


def join_if(is_complex: bool, parts: AnyArray) -> Array:
    return join(parts) if is_complex else parts  # type: ignore[return-value]


class InParts(struct.PyTreeNode):
    """A function with complex arrays on some sides, as one of real arrays."""

    function: Callable[[Array], Array]
    sides: Complexity = struct.field(pytree_node=False)

    def __call__(self, x: Array) -> Array:
        return split_if(self.sides.data, self.function(join_if(self.sides.unknown, jnp.asarray(x))))


def in_parts(function: Callable[[Array], Array], sides: Complexity) -> Callable[[Array], Array]:
    return InParts(as_pytree(function), sides) if any(sides) else function


def single_precision(values: ArrayLike) -> np.ndarray:
    """float32, or complex64 for complex values."""
    with np.errstate(over="ignore"):  # an overflow is an infinity, which callers report
        return np.asarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)
