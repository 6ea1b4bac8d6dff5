"""The network of each round: a U-Net that decides how much of a solve to believe, and cleans it."""

from collections.abc import Callable
from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pair_jax.layers.blocks import AdamDense, projection
from pair_jax.layers.pixels import shuffle
from pair_jax.layers.unet import unet, unet_head
from pair_jax.numerics.arrays import AnyArray, Variables

Images = Float[AnyArray, "*batch height width"]
Numbers = Float[AnyArray, "*batch"]

REACH = 3
"""A round on the finest grid sees so many slices on each side."""
_GATES = 2 * REACH + 2  # on the neighbours' means, and on the nearest ones' slopes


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


class Neighbours(NamedTuple):
    """The `REACH` slices before and after one, in order and in its units.

    Attributes:
        change: Each one's answer so far, less that of the middle slice.
        step: As in `Planes`.
        present: False beyond the ends of the volume, and for a slice with no data.
    """

    change: Float[AnyArray, "*batch slices height width"]
    step: Float[AnyArray, "*batch slices height width"]
    present: Bool[AnyArray, "*batch slices"]

    def paired(self) -> list[Float[Array, "batch height width"]]:
        """The means of opposite slices, and then their half differences. One stands in for both."""
        means, slopes = [], []
        for distance in range(1, REACH + 1):
            sides = REACH - distance, REACH + distance - 1
            is_before, is_after = (self.present[:, side, None, None] for side in sides)
            for planes in (self.change, self.step):
                before = jnp.where(is_before, planes[:, sides[0]], 0)
                after = jnp.where(is_after, planes[:, sides[1]], 0)
                means.append((before + after) * jnp.where(is_before & is_after, 0.5, 1))
                slopes.append((after - before) * jnp.where(is_before & is_after, 0.5, 0))
        return means + slopes


class Inputs(NamedTuple):
    planes: Planes
    context: Context
    neighbours: Neighbours | None = None

    @classmethod
    def blank(cls) -> "Inputs":
        image, number = np.zeros((1, 8, 8), np.float32), np.zeros(1, np.float32)
        context = Context(number, number, number, number, Gap(number, number, number, number))
        beside = np.zeros((1, 2 * REACH, 8, 8), np.float32)
        neighbours = Neighbours(beside, beside, np.zeros((1, 2 * REACH), bool))
        return cls(Planes(image, image, image, image), context, neighbours)

    def mirrored(self) -> "Inputs":
        """From left to right."""
        gap = self.context.gap._replace(sine=-self.context.gap.sine)
        return self._moved(lambda plane: plane[..., ::-1], gap)

    def transposed(self) -> "Inputs":
        gap = self.context.gap._replace(cosine=-self.context.gap.cosine)
        return self._moved(lambda plane: plane.swapaxes(-1, -2), gap)

    def _moved(self, move: Callable[[AnyArray], AnyArray], gap: Gap) -> "Inputs":
        near = self.neighbours
        near = near and near._replace(change=move(near.change), step=move(near.step))
        return Inputs(Planes(*map(move, self.planes)), self.context._replace(gap=gap), near)


class Outputs(NamedTuple):
    """The next answer, and the log of a bound on 90% of its errors."""

    x: Float[Array, "*batch height width"]
    log_bound: Float[Array, "*batch height width"]


class UNet(nn.Module):
    """``widths`` are the channels of each level. Only one ``for_volumes`` sees neighbours."""

    widths: tuple[int, ...]
    for_volumes: bool = False

    @nn.compact
    def __call__(self, inputs: Inputs) -> Outputs:
        (last, step, first_step, noise), context, neighbours = inputs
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
        beside, more = [], {}
        if self.for_volumes and neighbours:
            beside = [2 * jnp.arcsinh(plane / unit / 2) for plane in neighbours.paired()]
            share = neighbours.present.mean(axis=1, dtype=last.dtype)[:, None, None]
            more["neighbours"] = jnp.stack([*beside, jnp.broadcast_to(share, last.shape)], axis=-1)
        state = unet(jnp.stack(seen, axis=-1), context.vector(), self.widths, **more)
        update, gate = jnp.moveaxis(unet_head(state, 2, (height, width)), -1, 0)
        reach = unit + 0.4 * context.gap.coarse[:, None, None]
        x = last + (0.6 + jnp.tanh(gate)) * step + reach * update
        if beside:
            # Gates on whole planes learn far sooner than a network learns to copy them.
            gates = jnp.moveaxis(unet_head(state, _GATES, x.shape[1:], "gates"), -1, 0)
            x += unit * sum(gate * plane for gate, plane in zip(gates, beside, strict=False))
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
