"""The network of each round: a U-Net that decides how much of a solve to believe, and cleans it."""

from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pair_jax.layers.blocks import AdamDense, projection
from pair_jax.layers.pixels import shuffle
from pair_jax.layers.unet import unet, unet_head
from pair_jax.numerics.arrays import AnyArray, Variables

Images = Float[AnyArray, "*batch height width"]
Numbers = Float[AnyArray, "*batch"]


class Gap(NamedTuple):
    """The directions that no view sees.

    Attributes:
        coarse: Their share of the coarse detail.
        fine: Their share of the finest detail.
        cosine: The mean of ``cos 2θ`` over the coarse detail, where only they count.
        sine: The same of ``sin 2θ``.
    """

    coarse: Numbers
    fine: Numbers
    cosine: Numbers
    sine: Numbers


class Context(NamedTuple):
    """What a network is told of the whole image. ``noise`` is on a log scale, from −2 to 1.5."""

    noise: Numbers
    is_first_round: Numbers
    is_finest: Numbers
    is_coarsest: Numbers
    gap: Gap

    def vector(self) -> Float[Array, "*batch 8"]:
        flags = self.is_first_round, self.is_finest, self.is_coarsest
        return jnp.stack([self.noise, *flags, *(2 * share for share in self.gap)], axis=-1)


class Planes(NamedTuple):
    """What a network sees, in units of the object's typical value.

    Attributes:
        last: The answer so far.
        step: From there to this round's solve.
        first_step: From there to the level's first solve.
        noise: The log of each pixel's noise, over the typical noise.
    """

    last: Images
    step: Images
    first_step: Images
    noise: Images


class Inputs(NamedTuple):
    planes: Planes
    context: Context

    @classmethod
    def blank(cls) -> "Inputs":
        image, number = np.zeros((1, 8, 8), np.float32), np.zeros(1, np.float32)
        gap = Gap(number, number, number, number)
        return cls(Planes(image, image, image, image), Context(number, number, number, number, gap))

    def mirrored(self) -> "Inputs":
        """From left to right."""
        planes = jax.tree.map(lambda plane: plane[..., ::-1], self.planes)
        return self._with(planes, self.context.gap._replace(sine=-self.context.gap.sine))

    def transposed(self) -> "Inputs":
        planes = jax.tree.map(lambda plane: plane.swapaxes(-1, -2), self.planes)
        return self._with(planes, self.context.gap._replace(cosine=-self.context.gap.cosine))

    def _with(self, planes: Planes, gap: Gap) -> "Inputs":
        return Inputs(planes, self.context._replace(gap=gap))


class Outputs(NamedTuple):
    """The next answer, and the log of a bound on 90% of its errors."""

    x: Float[Array, "*batch height width"]
    log_bound: Float[Array, "*batch height width"]


class UNet(nn.Module):
    """``widths`` are the channels of each level."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, inputs: Inputs) -> Outputs:
        (last, step, first_step, noise), context = inputs
        height, width = last.shape[1:]
        # About the size of what is left to correct, so that every dose looks alike.
        unit = jnp.clip(0.075 * jnp.exp(1.2 * context.noise[:, None, None]), 0.02, 0.3)
        # The arcsinh keeps metal in range, and brings out the haze that a gap leaves in the air.
        seen = [
            2.4 * jnp.arcsinh(last) - 1,
            jnp.arcsinh((last + step) / 0.04) / 2 - 1,
            2 * jnp.arcsinh(step / unit / 2),
            2 * jnp.arcsinh(first_step / unit / 2),
            noise,
        ]
        state = unet(jnp.stack(seen, axis=-1), context.vector(), self.widths)
        update, gate = jnp.moveaxis(unet_head(state, 2, (height, width)), -1, 0)
        reach = unit + 0.4 * context.gap.coarse[:, None, None]
        x = last + (0.6 + jnp.tanh(gate)) * step + reach * update
        # The error is read off the same features, but must not shape them.
        hidden = nn.Dense(32)(jax.lax.stop_gradient(state))
        hidden = nn.relu(hidden + AdamDense(32, name="context")(context.vector())[:, None, None])
        bound = shuffle(projection(4, 0.0)(hidden) / 2)[:, :height, :width, 0]
        return Outputs(x, bound + jnp.log(unit))

    @nn.nowrap
    def run(self, variables: Variables, inputs: Inputs) -> Outputs:
        return cast(Outputs, self.apply(variables, inputs))

    @nn.nowrap
    def run_both_ways(self, variables: Variables, inputs: Inputs) -> Outputs:
        """The mean of the answers for the inputs and for their mirror images, which err apart."""
        both = jax.tree.map(lambda *two: jnp.concatenate(two), inputs, inputs.mirrored())

        def mean(answers: Array) -> Array:
            plain, mirrored = jnp.split(answers, 2)
            return (plain + mirrored[..., ::-1]) / 2

        return cast(Outputs, jax.tree.map(mean, self.run(variables, both)))
