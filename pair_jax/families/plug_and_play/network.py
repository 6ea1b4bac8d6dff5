"""A denoiser for images and volumes of any size, sign and offset."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pair_jax.layers.unet import unet, unet_head, unet_widths
from pair_jax.numerics.arrays import Scalar, Variables

SLAB = 5
"""In a volume, so many slices are seen to denoise the middle one."""
_PIXELS_AT_ONCE = 2**17


class Denoiser(nn.Module):
    """From slabs of one or `SLAB` slices, in units of their noise, to the middle slice without it.

    ``level`` is the noise over the whole object's contrast. It sees only differences.
    """

    width: int

    @nn.compact
    def __call__(
        self, slabs: Float[Array, "batch slices height width"], level: Float[Array, " batch"]
    ) -> Float[Array, "batch height width"]:
        x = slabs[:, slabs.shape[1] // 2]
        near = blurred(blurred(x, 1), 2)
        steps = jnp.broadcast_to(slabs - x[:, None], (len(x), SLAB, *x.shape[1:]))
        planes = x - near, near - blurred(blurred(near, 3), 6), steps[:, 1], steps[:, 3]
        seen = 1.5 * jnp.arcsinh(jnp.stack([*planes, (steps[:, 0] + steps[:, 4]) / 2], -1) / 1.5)
        # A lone slice is told from one whose neighbours are just the same by their noise.
        is_thick = jnp.any(steps != 0, axis=(1, 2, 3))
        context = jnp.stack([jnp.log(level) / 2 + 1.5, is_thick], axis=1)
        out = unet_head(unet(seen, context, unet_widths(self.width)), 3, x.shape[1:])
        across = seen[..., 2] + seen[..., 3]
        return x + out[..., 0] + (out[..., 1] - 0.5) * seen[..., 0] + out[..., 2] * across

    @nn.nowrap
    def slices(
        self,
        variables: Variables,
        x: Float[Array, "volumes depth height width"],
        noise: Scalar,
        contrast: Scalar,
    ) -> Float[Array, "volumes depth height width"]:
        """Each slice in turn. An image is a volume of depth 1."""

        def one(slab: Array) -> Array:
            return jnp.asarray(self.apply(variables, slab[None], (noise / contrast)[None]))[0]

        return noise * slice_by_slice(one, x / noise)


def slice_by_slice(
    middle: Callable[[Array], Float[Array, "height width"]],
    x: Float[Array, "volumes depth height width ..."],
) -> Float[Array, "volumes depth height width"]:
    """``middle`` of the slab around each slice."""
    count, depth, height, width = x.shape[:4]
    reach = SLAB // 2 * (depth > 1)
    padded = jnp.pad(x, [(0, 0), (reach, reach), *[(0, 0)] * (x.ndim - 2)], "reflect")

    def one(index: Array) -> Array:
        corner = [index // depth, index % depth] + [jnp.zeros_like(index)] * (x.ndim - 2)
        return middle(jax.lax.dynamic_slice(padded, corner, (1, 2 * reach + 1, *x.shape[2:]))[0])

    total = count * depth
    most = max(min(_PIXELS_AT_ONCE // (height * width), total), 1)
    size = next(n for n in range(most, 0, -1) if total % n == 0)  # a rest would compile again
    return jnp.asarray(jax.lax.map(one, jnp.arange(total), batch_size=size)).reshape(x.shape[:4])


def blurred(x: Float[Array, "batch height width"], step: int) -> Float[Array, "batch height width"]:
    padded = jnp.pad(x, [(0, 0), (step, step), (step, step)], "edge")
    rows = padded[:, : -2 * step] + 2 * padded[:, step:-step] + padded[:, 2 * step :]
    return (rows[..., : -2 * step] + 2 * rows[..., step:-step] + rows[..., 2 * step :]) / 16
