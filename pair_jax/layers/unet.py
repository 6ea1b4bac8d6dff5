"""The U-Net that the size-free families share. Its layers belong to the module that calls it."""

import jax.numpy as jnp
from jaxtyping import Float

from pair_jax.layers.blocks import Convolution, ResidualBlock, projection
from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.numerics.arrays import AnyArray, Grids, Shape


def unet_widths(width: int, eighths: Shape = (8, 12, 20)) -> Shape:
    """The channels of each level. The first level has half the image's resolution."""
    return tuple(width * share // 8 or 1 for share in eighths)


def unet(
    seen: Grids, context: Float[AnyArray, "batch context"], widths: Shape, **more: Grids
) -> Grids:
    """Features at half the resolution of ``seen``, with any padding still on them.

    Each of ``more`` has a first layer of its own, which starts at 0. To omit it is to give zeros.
    """
    cell = 2 ** len(widths)
    padding = [(0, max(-side % cell, 2 * cell - side)) for side in seen.shape[1:3]]

    def folded(planes: Grids) -> Grids:
        return unshuffle(jnp.pad(planes, [(0, 0), *padding, (0, 0)]))

    state = Convolution(widths[0])(folded(seen))
    for name, planes in more.items():
        state += Convolution(widths[0], 0.0, name=name)(folded(planes))

    skipped = []
    for channels in widths[1:]:
        skipped.append(ResidualBlock()(state, context))
        state = projection(channels, 1.0)(unshuffle(skipped[-1]))
    state = ResidualBlock()(ResidualBlock()(state, context), context)
    for skip in skipped[::-1]:
        state = skip + shuffle(projection(4 * skip.shape[-1], 0.4)(state))
        state = ResidualBlock()(state, context)
    return state


def unet_head(state: Grids, channels: int, shape: Shape, name: str | None = None) -> Grids:
    """From `unet` to images of this ``shape``, which start as zeros."""
    return shuffle(projection(4 * channels, 0.0, name)(state) / 4)[:, : shape[0], : shape[1]]
