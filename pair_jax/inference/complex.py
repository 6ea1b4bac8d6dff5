"""Between the user's complex arrays and the real ones that a pair works on."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pair_jax.core.observations import as_batch, observe
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.numerics.arrays import AnyArray, Array, Scalar
from pair_jax.numerics.batching import namespace
from pair_jax.numerics.parts import join, split

Given = ArrayLike | None

_UNKNOWNS, _DATA = ("x", "samples", "lower", "upper"), ("y", "y_samples")
_PART = 0.5**0.5  # of a complex entry's deviation


def data_in_parts(
    model: Pair, y: ArrayLike, mask: Given = None, deviation: Given = None
) -> tuple[ArrayLike, Given, Given]:
    """The data, mask and deviation for ``model.in_parts``. NaN in either part is a gap in both."""
    if not model.complexity.data:
        return y, mask, deviation
    xp = namespace(y)
    values = xp.asarray(np.ma.filled(y, np.nan) if isinstance(y, np.ma.MaskedArray) else y)
    if values.dtype.kind != "c":
        raise TypeError(
            f"This model's data are complex, but these are {values.dtype}. Magnitudes cannot stand "
            "in for them. If their imaginary part is zero, give y + 0j."
        )
    parts = split(values)
    gaps = xp.isnan(parts).any(axis=-1)
    # So that any complaint names the shapes that the user knows.
    outline = xp.where(gaps, np.nan, np.float32(0))
    known = observe(outline, mask, model.data_shape, model.dtype, deviation=deviation)
    if mask is not None:
        mask = namespace(mask).asarray(mask)[..., None]
    if known.deviation is not None:
        noise = namespace(known.deviation).where(known.mask, known.deviation * _PART, np.inf)
        deviation = noise[..., None]
    return xp.where(gaps[..., None], np.nan, parts), mask, deviation


def unknowns_in_parts(model: Pair, x: ArrayLike, name: str) -> tuple[AnyArray, bool]:
    """As `as_batch`, for ``model.in_parts``. Real values will do for a complex unknown."""
    if model.complexity.unknown:
        x = split(x)
        as_batch(x[..., 0], model.unknown_shape, name, model.dtype)
    return as_batch(x, model.in_parts.unknown_shape, name, model.dtype)


def joined(model: Pair, result: Result) -> Result:
    """A result of ``model.in_parts``, as one of ``model``."""
    names = _complex_fields(model, result)
    result = result.replace(**{name: join(getattr(result, name)) for name in names})
    if model.complexity.data and result.distrusted is not None:
        result = result.replace(distrusted=result.distrusted.any(axis=-1))
    if model.complexity.data and result.deviation is not None:
        result = result.replace(deviation=jnp.hypot(*jnp.moveaxis(result.deviation, -1, 0)))
    return result


def result_in_parts(model: Pair, result: Result) -> Result:
    """The inverse of `joined`."""
    names = _complex_fields(model, result)
    result = result.replace(**{name: split(getattr(result, name)) for name in names})
    if model.complexity.data and result.distrusted is not None:
        result = result.replace(distrusted=_twice(result.distrusted))
    if model.complexity.data and result.deviation is not None:
        result = result.replace(deviation=_twice(result.deviation * _PART))
    return result


@dataclasses.dataclass(frozen=True)
class OfParts:
    """A regulariser of a complex unknown. Equal ones share a compiled program."""

    function: Callable[[Array], Scalar]

    def __call__(self, parts: Array) -> Scalar:
        return self.function(join(parts))


def _complex_fields(model: Pair, result: Result) -> list[str]:
    names = _UNKNOWNS * model.complexity.unknown + _DATA * model.complexity.data
    return [name for name in names if getattr(result, name) is not None]


def _twice(values: Array) -> Array:
    return namespace(values).stack([values, values], axis=-1)
