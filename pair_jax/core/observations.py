"""Checking what the user measured, and turning it into a clean batch with a mask."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree
from numpy.typing import DTypeLike

from pair_jax.numerics.arrays import AnyArray, Data, Flags, HostMask, Masks, Shape, flatten
from pair_jax.numerics.batching import is_traced, namespace

ANY_SHAPE = (0, 0)
"""The shapes of a pair that has not been given its physics."""
NEEDS_PHYSICS = (
    "This pair takes its physics at inference. Give lsi a forward, such as a linear function or "
    "pair_jax.ct.projector(geometry), or use model.with_physics(forward)."
)


@dataclasses.dataclass(frozen=True)
class Observations:
    """A batch of data with its mask. The arrays stay on the host unless they are traced.

    Attributes:
        values: The data, with zeros wherever ``mask`` is false.
        mask: True where a finite value was measured. Same shape as ``values``.
        infinite: Which samples had an infinity among their measured entries. They count as
            unmeasured.
        single: Whether the user gave one sample without a batch axis.
        deviation: Each entry's noise, if it was given: like ``values``, finite and not negative.
    """

    values: Data
    mask: Masks
    infinite: Flags
    single: bool
    deviation: Data | None = None

    @property
    def usable(self) -> Flags:
        return flatten(self.mask).any(axis=1)

    def shared_mask(self) -> HostMask | None:
        """The mask of all usable samples, if they have one in common and it can be seen."""
        if is_traced(self.mask):
            return None
        masks = np.asarray(self.mask[self.usable])
        return masks[0] if (masks == masks[0]).all() else None

    def as_given(self, results: PyTree) -> PyTree:
        """Drop the batch axis again if the user gave none."""
        return jax.tree.map(lambda array: array[0], results) if self.single else results


def as_batch(
    values: ArrayLike, shape: Shape, name: str, dtype: DTypeLike
) -> tuple[Float[AnyArray, "batch ..."], bool]:
    """``values`` with a batch axis, and whether it had none."""
    if shape == ANY_SHAPE:
        raise ValueError(NEEDS_PHYSICS)
    array = _real(values, name, dtype)
    if shape not in (array.shape, array.shape[1:]):
        transposed = len(shape) > 1 and array.shape[-len(shape) :] == shape[::-1]
        hint = " It looks transposed." if transposed else ""
        raise ValueError(
            f"Expected {name} of shape {shape}, or a batch of them, got {array.shape}.{hint}"
        )
    if not array.size:
        raise ValueError(f"{name} is an empty batch.")
    return array.reshape(-1, *shape), array.shape == shape


def as_mask(mask: ArrayLike, shape: Shape) -> Bool[np.ndarray, "..."]:
    """``mask`` as booleans, broadcast to ``shape``."""
    array = namespace(mask).asarray(mask)
    if not array.size:
        raise ValueError("The mask is empty. It needs True for each measured entry.")
    if not is_traced(array) and array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError(
            "The mask must hold only True (measured) and False (missing), or 1 and 0. "
            "It is not a list of indices or of weights."
        )
    return _broadcast(array.astype(bool), shape, "A mask")


def observe(
    y: ArrayLike,
    mask: ArrayLike | None,
    shape: Shape,
    dtype: DTypeLike,
    *,
    strict: bool = True,
    deviation: ArrayLike | None = None,
) -> Observations:
    """Check data and mask. NaN, and what a NumPy masked array hides, count as missing.

    Args:
        strict: Raise if no sample is usable. That cannot be seen, and is skipped, while tracing.
        deviation: Each entry's noise. Infinity means missing. While tracing, a negative or NaN one
            cannot be refused, and fails its sample as an infinite measurement does.
    """
    if isinstance(y, np.ma.MaskedArray):
        y = np.where(np.ma.getmaskarray(y), np.nan, _real(y.data, "the data", dtype))
    values, single = as_batch(y, shape, "the data", dtype)
    xp = namespace(values, mask, deviation)
    measured, broken, noise = ~xp.isnan(values), xp.isinf(values), None
    if mask is not None:
        measured &= as_mask(mask, values.shape)
    if deviation is not None:
        if isinstance(deviation, np.ma.MaskedArray):
            deviation = np.ma.filled(deviation.astype(dtype), np.inf)
        noise = _broadcast(_real(deviation, "deviation", dtype), values.shape, "A deviation")
        measured &= noise != np.inf
        wrong = measured & ~(noise >= 0)
        if xp is np and wrong.any():
            first = tuple(np.argwhere(wrong)[0].tolist())
            raise ValueError(
                f"deviation is {noise[first]:g} at the measured entry {first[single:]}. It must be "
                "0 or more there, or infinite to leave the entry out."
            )
        broken |= wrong
    infinite = flatten(broken & measured).any(axis=1)
    measured &= ~infinite.reshape(-1, *[1] * len(shape))
    noise = None if noise is None else xp.where(measured, noise, 0)
    observations = Observations(xp.where(measured, values, 0), measured, infinite, single, noise)
    if strict and xp is np and not observations.usable.any():
        if infinite.any():
            raise ValueError("The measured data hold infinities. Mask them, or set them to NaN.")
        also = "" if deviation is None else ", or has an infinite deviation"
        raise ValueError(
            f"Nothing was measured: every entry is masked or NaN{also}. The mask is True where "
            "measured."
        )
    return observations


def _real(values: ArrayLike, name: str, dtype: DTypeLike) -> Float[AnyArray, "..."]:
    array = namespace(values).asarray(values)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers for this model, got {array.dtype}.")
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}.")
    with np.errstate(over="ignore"):  # an overflow is an infinity, which the caller reports
        return array if array.dtype == dtype else array.astype(dtype)


def _broadcast(array: AnyArray, shape: Shape, name: str) -> np.ndarray:
    try:
        return namespace(array).broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} of shape {array.shape} does not broadcast against data of shape {shape}. "
            "Give it length 1 along each axis that it does not vary along."
        ) from None
