"""Names and small operations for batches, whose leading axis counts the samples."""

from typing import Any

import jax
import jax.numpy as jnp

Array = jax.Array
Params = dict[str, Any]
Shape = tuple[int, ...]


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision: accelerators round by default, which ruins linear solves."""
    return jnp.matmul(a, b, precision="highest")


def flatten(batch: Any) -> Any:
    """Each sample as one row."""
    return batch.reshape(len(batch), -1)


def root_mean_square(batch: Any) -> Any:
    """Of each sample."""
    return (flatten(batch) ** 2).mean(axis=1) ** 0.5


def per_sample(values: Any, like: Any) -> Any:
    """One value for each sample, shaped to broadcast against the batch ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
