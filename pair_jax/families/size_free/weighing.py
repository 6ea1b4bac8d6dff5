"""How much each datum and each slope counts in a size-free solve."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pair_jax.numerics.least_squares import Image, differences, pixel_path
from pair_jax.numerics.operators import Operator

Entries = Float[Array, "*data"]

FINEST_ERROR = 0.1
"""What the image's own grid cannot model, as `floored` takes it."""
_SURVEYED = 4096


def floored(operator: Operator, weights: Entries, error: ArrayLike) -> Entries:
    """With what a grid of pixels cannot model, as a path through ``error`` typical pixels."""
    return weights / (1 + weights * (2 * error * pixel_path(operator)) ** 2)


def capped(y: Entries, weights: Entries) -> Entries:
    """Rays through air are far more exact than the rest, and would take all of the effort."""
    stride = y.size // _SURVEYED | 1
    some, their = y.ravel()[::stride], weights.ravel()[::stride]
    through = (their > 0) & (4 * some * jnp.sum(weights > 0) > y.sum())
    most = jnp.nanquantile(jnp.where(through, their, jnp.nan), 0.9)
    return jnp.fmin(weights, most)


def sparing_edges(x: Image, edge: ArrayLike) -> Image:
    """A factor on total variation, which is a half where ``x`` has a slope of ``edge``.

    Plain total variation shrinks an edge that the data see badly. This is one step of reweighting
    (Candès, Wakin and Boyd, J. Fourier Anal. Appl. 14:877, 2008).
    """
    return 1 / (1 + jnp.hypot(*differences(x)) / edge)
