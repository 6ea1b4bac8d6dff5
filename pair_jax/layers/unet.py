"""The U-Net that the size-free families share. Its layers belong to the module that calls it."""

import jax.numpy as jnp
from jaxtyping import Float

from pair_jax.layers.blocks import Convolution, ResidualBlock, projection
from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.numerics.arrays import AnyArray, Grids, Shape


def unet_widths(width: int, eighths: Shape = (8, 12, 20)) -> Shape:
    """The channels of each level. The first level has half the image's resolution."""
    return tuple(width * share // 8 or 1 for share in eighths)


def unet(seen: Grids, context: Float[AnyArray, "batch context"], widths: Shape) -> Grids:
    """Features at half the resolution of ``seen``, with any padding still on them."""
    cell = 2 ** len(widths)
    padding = [(0, max(-side % cell, 2 * cell - side)) for side in seen.shape[1:3]]
    state = Convolution(widths[0])(unshuffle(jnp.pad(seen, [(0, 0), *padding, (0, 0)])))

    skipped = []
    for channels in widths[1:]:
        skipped.append(ResidualBlock()(state, context))
        state = projection(channels, 1.0)(unshuffle(skipped[-1]))
    state = ResidualBlock()(ResidualBlock()(state, context), context)
    for skip in skipped[::-1]:
        state = skip + shuffle(projection(4 * skip.shape[-1], 0.4)(state))
        state = ResidualBlock()(state, context)
    return state


def unet_head(state: Grids, channels: int, shape: Shape) -> Grids:
    """From `unet` to images of this ``shape``, which start as zeros."""
    return shuffle(projection(4 * channels, 0.0)(state) / 4)[:, : shape[0], : shape[1]]
