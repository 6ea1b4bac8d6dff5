"""How much each datum and each slope counts in a size-free solve."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from pair_jax.numerics.arrays import Entries
from pair_jax.numerics.differences import differences
from pair_jax.numerics.least_squares import Image, LeastSquares, pixel_path
from pair_jax.numerics.operators import Operator

_SURVEYED = 4096


def with_model_error(operator: Operator, weights: Entries, error: ArrayLike) -> Entries:
    """With what a grid of pixels cannot model, as a path through ``error`` typical pixels."""
    return weights / (1 + weights * (2 * error * pixel_path(operator)) ** 2)


def capped(y: Entries, weights: Entries) -> Entries:
    """Rays through air are far more exact than the rest, and would take all of the effort."""
    stride = y.size // _SURVEYED | 1
    some, their = y.ravel()[::stride], weights.ravel()[::stride]
    through = (their > 0) & (4 * some * jnp.sum(weights > 0) > y.sum())
    most = jnp.nanquantile(jnp.where(through, their, jnp.nan), 0.9)
    return jnp.fmin(weights, most)


def slope_weights(weight: ArrayLike, edge: ArrayLike, problem: LeastSquares, x: Image) -> Image:
    """Each pixel's ``λ``. Sparing the edges of ``x`` is one step of reweighted ℓ₁.

    See Candès, Wakin and Boyd, J. Fourier Anal. Appl. 14:877, 2008.
    """
    return weight * problem.information**0.5 / (1 + jnp.hypot(*differences(x)) / edge)
