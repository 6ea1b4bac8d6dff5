"""Checking what the user measured, and turning it into a clean batch with a mask."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.numerics.arrays import Shape, flatten
from pair_jax.numerics.batching import is_traced


@dataclasses.dataclass(frozen=True)
class Observations:
    """A batch of data with its mask.

    Attributes:
        values: The data, with zeros wherever ``mask`` is false.
        mask: True where a finite value was measured. Same shape as ``values``.
        infinite: Which samples had an infinity among their measured entries. They count as
            unmeasured.
        single: Whether the user gave one sample without a batch axis.
    """

    values: Any
    mask: Any
    infinite: Any
    single: bool

    @property
    def usable(self) -> Any:
        return flatten(self.mask).any(axis=1)

    def shared_mask(self) -> np.ndarray | None:
        """The mask of all usable samples, if they have one in common and it can be seen."""
        if is_traced(self.mask):
            return None
        masks = self.mask[self.usable]
        return masks[0] if (masks == masks[0]).all() else None

    def as_given(self, results: Any) -> Any:
        """Drop the batch axis again if the user gave none."""
        return jax.tree.map(lambda array: array[0], results) if self.single else results


def as_batch(values: Any, shape: Shape, name: str, dtype: Any) -> tuple[Any, bool]:
    """``values`` with a batch axis, and whether it had none."""
    array = values if is_traced(values) else np.asarray(values)
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}.")
    if shape not in (array.shape, array.shape[1:]):
        transposed = len(shape) > 1 and array.shape[-len(shape) :] == shape[::-1]
        hint = " It looks transposed." if transposed else ""
        raise ValueError(
            f"Expected {name} of shape {shape}, or a batch of them, got {array.shape}.{hint}"
        )
    if not array.size:
        raise ValueError(f"{name} is an empty batch.")
    with np.errstate(over="ignore"):  # an overflow is an infinity, which the caller reports
        cast = array if array.dtype == dtype else array.astype(dtype)
    return cast.reshape(-1, *shape), array.shape == shape


def as_mask(mask: Any, shape: Shape) -> Any:
    """``mask`` as booleans, broadcast to ``shape``."""
    xp = jnp if is_traced(mask) else np
    mask = xp.asarray(mask)
    if not mask.size:
        raise ValueError("The mask is empty. It needs True for each measured entry.")
    if xp is np and mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError(
            "The mask must hold only True (measured) and False (missing), or 1 and 0. "
            "It is not a list of indices or of weights."
        )
    try:
        return xp.broadcast_to(mask.astype(bool), shape)
    except ValueError:
        raise ValueError(
            f"A mask of shape {mask.shape} does not broadcast against data of shape {shape}. "
            "Give it length 1 along each axis that it does not vary along."
        ) from None


def observe(y: Any, mask: Any, shape: Shape, dtype: Any, *, strict: bool = True) -> Observations:
    """Check data and mask. NaN, and what a NumPy masked array hides, count as missing.

    Args:
        strict: Raise if no sample is usable. That cannot be seen, and is skipped, while tracing.
    """
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(dtype), np.nan)
    values, single = as_batch(y, shape, "the data", dtype)
    xp = jnp if is_traced(values, mask) else np
    measured = ~xp.isnan(values)
    if mask is not None:
        measured &= as_mask(mask, values.shape)
    infinite = flatten(xp.isinf(values) & measured).any(axis=1)
    measured &= ~infinite.reshape(-1, *[1] * len(shape))
    observations = Observations(xp.where(measured, values, 0), measured, infinite, single)
    if strict and xp is np and not observations.usable.any():
        if infinite.any():
            raise ValueError("The measured data hold infinities. Mask them, or set them to NaN.")
        raise ValueError(
            "Nothing was measured: every entry is masked or NaN. The mask is True where measured."
        )
    return observations
