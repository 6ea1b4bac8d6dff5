"""The circle that the detector sees, which holds the whole object if its ends see only air."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pair_jax.ct.geometry import Geometry

_END = 3  # rays
_AIR = 0.012  # of the longest line integral
_CHANCE = 4.5  # deviations
_MARGIN = 1.5  # pixels


def radii(geometry: Geometry) -> Float[Array, "size size"]:
    """How far each pixel lies from the axis, in pixels."""
    down, across = (jnp.arange(side) - (side - 1) / 2 for side in geometry.image_shape)
    return jnp.hypot(down[:, None] - geometry.rise, across)


def support(
    geometry: Geometry, y: Float[Array, "rays angles"], weights: Float[Array, "rays angles"]
) -> Bool[Array, "size size"]:
    """Where the object can be. Few views see the corners, so any error could hide there."""
    places, index = geometry.ray_positions(), jnp.arange(geometry.rays)
    if geometry.source_distance:
        places = places / np.hypot(1, places / geometry.source_distance)
    measured = jnp.any(weights > 0, axis=1)
    first, last = jnp.argmax(measured), geometry.rays - 1 - jnp.argmax(measured[::-1])
    ends = jnp.stack([index < first + _END, index > last - _END])[:, :, None] * weights
    exactness = ends.sum(axis=1) + 1e-30
    seen = jnp.sum(ends * y, axis=1) / exactness
    is_inside = jnp.all(seen < _AIR * y.max() + _CHANCE * exactness**-0.5)
    reach = jnp.max(measured * jnp.abs(places.astype(np.float32))) / geometry.pixel_size
    return ~is_inside | (radii(geometry) < reach + _MARGIN)
