"""Which directions a mask leaves unseen, for data that each sum the image along a line or a blob.

The network is told, and where the examples are symmetric it is shown the image mirrored so that the
measured directions always lie in the same part of the circle.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.numerics.arrays import Array, Grids, Masks, flatten, matmul
from pair_jax.numerics.linalg import Matrix

Directions = Float[Array, "batch 2"]


def footprints(matrix: Matrix, height: int, width: int) -> Float[np.ndarray, "measurements 3"]:
    """For each row of a matrix that acts on images: its energy, and that times cos 2θ and sin 2θ.

    θ is the direction of the row's long axis. A round row has a shorter vector.
    """
    v, u = (axis.ravel() - axis.mean() for axis in np.indices((height, width), float))
    monomials = np.stack([np.ones_like(u), u, v, u * u, v * v, u * v], axis=1)
    energy, *moments = (matrix**2 @ monomials).T
    u, v, uu, vv, uv = (moment / (energy + 1e-30) for moment in moments)
    uu, vv, uv = uu - u * u, vv - v * v, uv - u * v
    directions = np.stack([uu - vv, 2 * uv], axis=1) / (uu + vv + 1)[:, None]
    return energy[:, None] / energy.sum() * np.column_stack([np.ones_like(u), directions])


def mean_direction(footprints: Float[Array, "measurements 3"], mask: Masks) -> Directions:
    """Each sample's mean of (cos 2θ, sin 2θ): zero if all directions are measured alike."""
    sums = matmul(flatten(mask).astype(footprints.dtype), footprints)
    return sums[:, 1:] / (sums[:, :1] + 1e-12)


def to_standard(grid: Grids, direction: Directions) -> Grids:
    """Mirror square images so that both parts of their mean direction become positive."""
    return _transposed(mirrored(grid, direction, 1), direction)


def from_standard(grid: Grids, direction: Directions) -> Grids:
    return mirrored(_transposed(grid, direction), direction, 1)


def mirrored(grid: Grids, direction: Directions, axis: int) -> Grids:
    """Mirror images along ``axis`` so that the second part of their direction becomes positive."""
    # The margin keeps rounding from deciding for masks that have no direction.
    return jnp.where(direction[:, 1, None, None, None] < -0.02, jnp.flip(grid, axis), grid)


def _transposed(grid: Grids, direction: Directions) -> Grids:
    return jnp.where(direction[:, 0, None, None, None] < -0.02, grid.swapaxes(1, 2), grid)
