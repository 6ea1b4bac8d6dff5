"""Forward differences along some axes, which are the last two unless given."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

Field = Inexact[Array, "..."]
Gradient = Inexact[Array, "axes ..."]


def differences(x: Field, axes: Sequence[int] = (-2, -1)) -> Gradient:
    """``∇x``, which is zero at the far end of each axis."""
    ends = [jax.lax.slice_in_dim(x, -1, None, axis=axis % x.ndim) for axis in axes]
    return jnp.stack([jnp.diff(x, axis=a, append=end) for a, end in zip(axes, ends, strict=True)])


def differences_adjoint(d: Gradient, axes: Sequence[int] = (-2, -1)) -> Field:
    """``∇ᴴd``, for a ``d`` that is zero where `differences` are."""
    parts = (jnp.diff(part, axis=axis, prepend=0.0) for part, axis in zip(d, axes, strict=True))
    return -functools.reduce(jnp.add, parts)


def squared_magnitude(d: Gradient) -> Float[Array, "..."]:
    # Term by term, as XLA reduces over a short leading axis slowly.
    return functools.reduce(jnp.add, ((part.conj() * part).real for part in d))
