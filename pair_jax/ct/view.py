"""The circle that the detector sees, which holds the whole object if its ends see only air."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pair_jax.ct.geometry import Geometry
from pair_jax.numerics.arrays import AnyArray

_END = 3  # rays
_AIR = 0.012  # of the longest line integral
_CHANCE = 4.5  # deviations
_MARGIN = 1.5  # pixels


class View(NamedTuple):
    """In pixels: how far each ray passes from the axis, and the image's middle lies above it."""

    distances: Float[AnyArray, " rays"]
    rise: Float[AnyArray, ""]

    @classmethod
    def of(cls, geometry: Geometry) -> "View":
        places = geometry.ray_positions()
        if geometry.source_distance:
            places = places / np.hypot(1, places / geometry.source_distance)
        return cls(np.abs(places / geometry.pixel_size).astype("f"), np.array(geometry.rise, "f"))

    def radii(self, shape: tuple[int, int]) -> Float[Array, "height width"]:
        """How far each pixel lies from the axis."""
        down, across = (jnp.arange(side) - (side - 1) / 2 for side in shape)
        return jnp.hypot(down[:, None] - self.rise, across)

    def support(
        self,
        shape: tuple[int, int],
        y: Float[Array, "rays angles"],
        weights: Float[Array, "rays angles"],
    ) -> Bool[Array, "height width"]:
        """Where the object can be. Few views see the corners, so any error could hide there."""
        measured, index = jnp.any(weights > 0, axis=1), jnp.arange(len(y))
        first, last = jnp.argmax(measured), len(y) - 1 - jnp.argmax(measured[::-1])
        ends = jnp.stack([index < first + _END, index > last - _END])[:, :, None] * weights
        exactness = ends.sum(axis=1) + 1e-30
        seen = jnp.sum(ends * y, axis=1) / exactness
        is_inside = jnp.all(seen < _AIR * y.max() + _CHANCE * exactness**-0.5)
        return ~is_inside | (self.radii(shape) < jnp.max(measured * self.distances) + _MARGIN)
