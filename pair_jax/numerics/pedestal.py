"""Negative values, for a prior that knows none.

A bubble is negative if the flats were taken through its bath. Where the data ask for such values,
the solve is made again for the object plus a constant, whose data are known, and that is taken off.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pair_jax.numerics.arrays import Scalar

MOST_LIFTS = 3
_DEEP = 0.1  # of the typical value: fringes, and what pixels cannot model, reach less far
_BEYOND_NOISE = 0.7  # of a lone pixel's noise, which the blur lowers about threefold
_FITTED, _SOUND = 0.8, 0.95  # of the noise's variance: what a sound fit leaves, and at the most
_CHANCE = 50.0  # of χ²
_ROOM = 2.0  # One solve finds only a part of the depth, and the prior flattens what is near 0.


def lift_needed(
    forward: Callable[[Array], Array],
    weights: Float[Array, "*data"],
    residual: Float[Array, "*data"],
    solve: Float[Array, "*unknown"],
    noise: ArrayLike,
) -> Scalar:
    """What to add to an object, or 0. All is in units of its typical value.

    Args:
        weights: Inverse variances, and 0 in gaps.
        residual: The data less those of the answer, which has no negative values.
        solve: An estimate that may have some.
        noise: Of one of its pixels.
    """
    window = (3,) * solve.ndim
    near = jax.lax.reduce_window(solve, 0.0, jax.lax.add, window, (1,) * solve.ndim, "SAME")
    near /= 3**solve.ndim
    hollow = jnp.where(near < -jnp.maximum(_DEEP / 2, _BEYOND_NOISE * noise), near, 0)
    shadow = forward(hollow)
    pull = jnp.sum(weights * shadow * residual)
    # A streak is negative too, but the answer fits the data without it.
    share = pull / jnp.maximum(jnp.sum(weights * shadow**2), 1e-30)
    depth = -share * hollow.min()
    # Fringes and beam hardening dip below 0 too, but leave much else that no image explains.
    misfit, count = jnp.sum(weights * residual**2), jnp.sum(weights > 0)
    gain, excess = share * pull, misfit - _FITTED * count
    is_explained = (misfit < _SOUND * count) | (gain > excess / 2)
    is_needed = (depth > _DEEP) & (gain > _CHANCE) & is_explained
    return jnp.where(is_needed, _ROOM * depth, 0)
