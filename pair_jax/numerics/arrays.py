"""Names and small operations for batches, whose leading axis counts the samples."""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array as Array
from jaxtyping import Bool, Float, Int, PyTree

Shape = tuple[int, ...]
AnyArray = np.ndarray | jax.Array
"""On the host while its values can be seen, and JAX's while they are traced."""
SameArray = TypeVar("SameArray", bound=AnyArray)
Variables = dict[str, PyTree]
"""A Flax module's arrays, whose names are the module's own affair."""
Params = PyTree

Scalar = Float[Array, ""]
PerSample = Float[Array, " batch"]
Flags = Bool[Array, " batch"]
Codes = Int[Array, " batch"]
Unknowns = Float[Array, "batch *unknown"]
Data = Float[Array, "batch *data"]
Entries = Float[Array, "*data"]
"""The data of one sample."""
Mask = Bool[Array, "*data"]
Forward = Callable[[Float[Array, "*unknown"]], Float[Array, "*data"]]
Masks = Bool[Array, "batch *data"]
Latents = Float[Array, "batch latent"]
Grids = Float[Array, "batch height width channels"]
Weights = Float[Array, "batch *data"] | Masks
"""How much each entry counts. A mask is the weights 1 and 0."""
HostWeights = Float[np.ndarray, "*data"] | Bool[np.ndarray, "*data"]
HostMask = Bool[np.ndarray, "*data"]
HostUnknowns = Float[np.ndarray, "batch *unknown"]
HostData = Float[np.ndarray, "batch *data"]
_P = ParamSpec("_P")
_R = TypeVar("_R")


def matmul(a: Float[AnyArray, "... inner"], b: Float[AnyArray, "..."]) -> Float[Array, "..."]:
    """A product at full precision: accelerators round by default, which ruins linear solves."""
    return jnp.matmul(a, b, precision="highest")


def at_full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Products and convolutions within it are exact to float32, on every device.

    A GPU rounds their operands to 11 bits by default, and a TPU to 8. Linear physics would then
    fail the test of linearity, and a line search would take three times the passes.
    """

    @functools.wraps(function)
    def exact(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return exact


def first_of(batch: PyTree) -> PyTree:
    """The first sample of a tree of arrays."""
    return jax.tree.map(lambda array: array[0], batch)


def as_batch_of_one(sample: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array[None], sample)


def stacked(samples: Sequence[PyTree]) -> PyTree:
    """Like trees as one batch, on the host."""
    return jax.tree.map(lambda *parts: np.stack(parts), *samples)


def flatten(batch: SameArray) -> SameArray:
    """Each sample as one row."""
    return cast(SameArray, batch.reshape(len(batch), -1))


def root_mean_square(batch: SameArray) -> SameArray:
    """Of each sample."""
    return cast(SameArray, (flatten(batch) ** 2).mean(axis=1) ** 0.5)


def measured_mean(values: SameArray, mask: AnyArray) -> SameArray:
    """Of each sample, over the entries in ``mask``. It is 0 if there are none."""
    count = flatten(mask).sum(axis=1, dtype=values.dtype)
    return cast(SameArray, flatten(values * mask).sum(axis=1) / (count + (count == 0)))


def per_sample(values: SameArray, like: AnyArray) -> SameArray:
    """One value for each sample, shaped to broadcast against the batch ``like``."""
    return cast(SameArray, values.reshape(-1, *[1] * (like.ndim - 1)))
