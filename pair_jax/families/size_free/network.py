"""The network in ``d_x``: a U-Net that decides how much of a solve to believe, and cleans it."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.layers.refiner import Convolution, ResidualBlock
from pair_jax.numerics.arrays import AnyArray, Grids, Shape, Variables

CONTEXT = 8


class View(struct.PyTreeNode):
    """What the network is shown in one round, in units of the object's typical value.

    Attributes:
        planes: The last answer, the solve's step from it, the step to this level's first solve,
            and the log of each pixel's noise.
        context: The log of the typical noise; whether the round is the level's first, and the level
            the finest or the coarsest; the shares of the coarse and of the fine directions that are
            unseen; and cos 2θ and sin 2θ of the unseen direction.
    """

    planes: Float[AnyArray, "*batch height width 4"]
    context: Float[AnyArray, "*batch 8"]


class UNet(nn.Module):
    """From a batch of views to the next answers, and the log of a bound on 90% of their errors.

    Attributes:
        widths: The channels of each level. The first has half the image's resolution.
    """

    widths: tuple[int, ...]

    @nn.compact
    def __call__(
        self, view: View
    ) -> tuple[Float[Array, "batch height width"], Float[Array, "batch height width"]]:
        last, step, first, noise = jnp.moveaxis(view.planes, -1, 0)
        context, (height, width) = view.context, last.shape[1:]
        # About the size of what is left to correct, so that every dose looks alike.
        unit = jnp.clip(0.075 * jnp.exp(1.2 * context[:, :1, None]), 0.02, 0.3)
        # The arcsinh keeps metal in range, and brings out the haze that a gap leaves in the air.
        planes = last, (last + step) / 0.04, step / unit / 2, first / unit / 2
        value, haze, *steps = map(jnp.arcsinh, planes)
        seen = jnp.stack([2.4 * value - 1, haze / 2 - 1, 2 * steps[0], 2 * steps[1], noise], -1)
        state = features(seen, context, self.widths)
        update, gate = jnp.moveaxis(head(state, 2, (height, width)), -1, 0)
        x = last + (0.6 + jnp.tanh(gate)) * step + (unit + 0.2 * context[:, 4:5, None]) * update
        # The error is read off the same features, but must not shape them.
        hidden = nn.Dense(32)(jax.lax.stop_gradient(state))
        hidden = nn.relu(hidden + nn.Dense(32, name="context")(context)[:, None, None])
        bound = shuffle(_dense(4, 0.0)(hidden) / 2)[:, :height, :width, 0]
        return x, bound + jnp.log(unit)

    @nn.nowrap
    def run(
        self, variables: Variables, view: View
    ) -> tuple[Float[Array, "batch height width"], Float[Array, "batch height width"]]:
        return self.apply(variables, view)  # type: ignore[return-value]

    @nn.nowrap
    def run_both_ways(
        self, variables: Variables, view: View
    ) -> tuple[Float[Array, "batch height width"], Float[Array, "batch height width"]]:
        """The mean of the answers for the views and for their mirror images, which err apart."""
        mirrored = View(view.planes[:, :, ::-1], jnp.asarray(view.context).at[:, -1].multiply(-1))
        both = self.run(variables, jax.tree.map(lambda *two: jnp.concatenate(two), view, mirrored))
        x, bound = (jnp.split(array, 2) for array in both)
        return (x[0] + x[1][..., ::-1]) / 2, (bound[0] + bound[1][..., ::-1]) / 2


def features(seen: Grids, context: Float[AnyArray, "batch context"], widths: Shape) -> Grids:
    """The U-Net itself, within the calling module. It ends at half the resolution, padded."""
    cell = 2 ** len(widths)
    padding = [(0, max(-side % cell, 2 * cell - side)) for side in seen.shape[1:3]]
    state = Convolution(widths[0])(unshuffle(jnp.pad(seen, [(0, 0), *padding, (0, 0)])))

    skipped = []
    for channels in widths[1:]:
        skipped.append(ResidualBlock()(state, context))
        state = _dense(channels, 1.0)(unshuffle(skipped[-1]))
    state = ResidualBlock()(ResidualBlock()(state, context), context)
    for skip in skipped[::-1]:
        state = skip + shuffle(_dense(4 * skip.shape[-1], 0.4)(state))
        state = ResidualBlock()(state, context)
    return state


def head(state: Grids, channels: int, shape: Shape) -> Grids:
    """From `features` to images of this ``shape``, which start as zeros."""
    return shuffle(_dense(4 * channels, 0.0)(state) / 4)[:, : shape[0], : shape[1]]


def _dense(channels: int, gain: float) -> nn.Dense:
    initial = nn.initializers.variance_scaling(gain**2, "fan_in", "uniform")
    return nn.Dense(channels, use_bias=False, kernel_init=initial)
