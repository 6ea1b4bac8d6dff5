"""``d_x`` for images: a U-Net, which reads what a Gaussian conditional makes of the data.

Any mask reaches it in the same form: as linear estimates of the image, and maps of how much the
measured entries say of each pixel. So it serves gaps that it never saw.
"""

import math
from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pair_jax.families.nonlinear.params import Decoder
from pair_jax.layers.blocks import AdamDense, projection
from pair_jax.layers.grid import from_grid, to_grid
from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.layers.unet import unet, unet_widths
from pair_jax.learning.factors import FactorModel, Flat, Information
from pair_jax.numerics.arrays import AnyArray, Grids, Latents, Shape, Unknowns, matmul

HIDDEN = 256
"""The width of the dense layers, which find what no linear estimate shows."""
_COARSE = 32**2  # pixels, on which the U-Net works


class Seen(NamedTuple):
    """The network's input.

    Attributes:
        planes: On the coarse grid, each temper's estimate and how much of it is known.
        factors: The same among the data's factors.
        z: A latent, which `of_latent` gives in place of all else.
        local: The data and their mask, if they lie on the image's own grid.
    """

    planes: Grids
    factors: Float[Array, "batch inputs"]
    context: Float[Array, "batch context"]
    z: Latents
    local: Grids | None


class Image(NamedTuple):
    """Each entry's mean and deviation, in normalised units, and with classes their logits."""

    mean: Unknowns
    deviation: Unknowns
    logits: Float[Array, "batch *unknown classes"] | None


def coarse_grid(shape: Shape) -> Shape:
    """The height and width on which the U-Net works, for a grid of this ``shape``."""
    shrink = max(math.sqrt(shape[0] * shape[1] / _COARSE), 1)
    return tuple(8 * max(round(side / shrink / 8), 2) for side in shape[:2])


def known_planes(decoder: Decoder, known: Information) -> Float[Array, "tempers planes"]:
    """For one mask: the deviation of each temper's estimate, which is 0 in a blind spot."""
    shares = known.powers / (known.powers + decoder.tempers[:, None])
    return jnp.sqrt(matmul(shares, matmul(known.directions.T, decoder.readout) ** 2))


def of_data(
    decoder: Decoder,
    factors: FactorModel,
    warped: Flat,
    weights: Flat,
    known: Information,
    maps: Float[Array, "batch tempers planes"],
) -> Seen:
    """``maps`` has each sample's `known_planes`."""
    residual, count = jnp.where(weights > 0, warped - factors.mean, 0), len(warped)
    evidence, powers = factors.evidence(residual, weights, known)[:, None], known.powers[:, None]
    damping = 1 / (powers + decoder.tempers[:, None])
    u = jnp.einsum("btj,bij->bti", evidence * damping, known.directions)
    planes = jnp.concatenate([matmul(u, decoder.readout), maps], axis=1)
    planes = jnp.moveaxis(planes.reshape(count, -1, *decoder.usual.shape), 1, -1)
    shares = jnp.einsum("bij,bj->bi", known.directions**2, (powers * damping)[:, 0])
    # More evidence than expected in the weak directions is noise, or physics that was not learned.
    found = jnp.sum((evidence * damping) ** 2, axis=-1)
    excess = jnp.log((found + 1e-3) / (jnp.sum(powers * (powers + 1) * damping**2, -1) + 1e-3))
    local = None
    if decoder.local is not None:
        local = jnp.stack([residual / decoder.local, weights * factors.variance], axis=1)
    return Seen(
        planes.reshape(*planes.shape[:3], -1),
        jnp.concatenate([u[:, 0], u[:, 1], shares], axis=1),
        jnp.concatenate([excess / 2, 2 * jnp.mean(powers * damping, axis=-1)], axis=1),
        jnp.zeros((count, len(decoder.latent_planes)), warped.dtype),
        local,
    )


def of_latent(decoder: Decoder, z: Latents, entries: int) -> Seen:
    """For data of so many ``entries``."""
    (*grid, planes), tempers = decoder.usual.shape, len(decoder.tempers)

    def zeros(*shape: int) -> Array:
        return jnp.zeros((len(z), *shape), z.dtype)

    return Seen(
        zeros(*grid, 2 * tempers * planes),
        zeros(3 * len(decoder.readout)),
        zeros(2 * tempers) - 1,
        z,
        None if decoder.local is None else zeros(2, entries),
    )


class ImageNetwork(nn.Module):
    """To ``outputs`` numbers for each entry of an unknown of this ``shape``, along a last axis."""

    shape: Shape
    outputs: int
    width: int

    @nn.compact
    def __call__(
        self,
        decoder: Decoder,
        seen: Seen,
        mirrors: Bool[AnyArray, "batch 2"] | None = None,
        dropout: Float[AnyArray, "batch hidden"] | float = 1.0,
    ) -> Float[Array, "batch *unknown outputs"]:
        count, (rows, columns, channels) = len(seen.z), decoder.usual.shape
        grid = to_grid(jnp.zeros((1, *self.shape))).shape[1:]
        fold = -(-grid[0] // rows), -(-grid[1] // columns)

        def mirrored(planes: Grids) -> Grids:
            for axis in () if mirrors is None else (0, 1):
                chosen = mirrors[:, axis, None, None, None]  # type: ignore[index]
                planes = jnp.where(chosen, jnp.flip(planes, axis + 1), planes)
            return planes

        def resized(planes: Grids, *size: int) -> Grids:
            return jax.image.resize(planes, (count, *size, planes.shape[-1]), "cubic")

        hidden = seen.factors
        for _ in range(2):
            hidden = nn.gelu(nn.Dense(HIDDEN)(hidden)) * dropout
        z = seen.z + AdamDense(seen.z.shape[1], kernel_init=nn.initializers.zeros)(hidden)
        guess = (z @ decoder.latent_planes).reshape(count, rows, columns, channels)
        guess += seen.planes.reshape(*guess.shape, -1)[..., 0]
        usual = jnp.broadcast_to(decoder.usual, guess.shape)
        planes = mirrored(jnp.concatenate([seen.planes, guess, usual], axis=-1))
        context = [seen.context, jnp.ones_like(seen.context[:, :1])]
        if seen.local is not None:
            local = [to_grid(seen.local[:, part].reshape(-1, *self.shape)) for part in (0, 1)]
            fine = resized(jnp.concatenate(local, axis=-1), rows * fold[0], columns * fold[1])
            planes = jnp.concatenate([planes, unshuffle(mirrored(fine), fold)], axis=-1)
            # A linear estimate may be mirrored, but raw data only if the network is told.
            context += [jnp.zeros((count, 2)) if mirrors is None else jnp.asarray(mirrors)]
        state = unet(planes, jnp.concatenate(context, axis=1), unet_widths(self.width))
        each = grid[2] * self.outputs
        out = resized(shuffle(projection(4 * each, 0.0)(state)), *grid[:2])
        if max(fold) > 1:  # what is finer than the coarse grid
            cell = 2 * fold[0], 2 * fold[1]
            fine = shuffle(projection(math.prod(cell) * each, 0.0)(state) / 4, cell)
            out += resized(fine, *grid[:2])
        out = mirrored(out).reshape(count, *grid, self.outputs)
        if decoder.classes is None:
            out = out.at[..., 0].add(resized(guess * decoder.scale + usual, *grid[:2]))
        return jnp.stack([from_grid(out[..., i], self.shape) for i in range(self.outputs)], axis=-1)


def network_for(decoder: Decoder, shape: Shape, width: int) -> ImageNetwork:
    """It gives each class's logit, or else the mean and the log of the deviation."""
    return ImageNetwork(shape, 2 if decoder.classes is None else len(decoder.classes), width)


def decode(decoder: Decoder, seen: Seen, shape: Shape) -> Image:
    width = decoder.network["params"]["Convolution_0"]["kernel"].shape[-1]
    out = cast(Array, network_for(decoder, shape, width).apply(decoder.network, decoder, seen))
    if decoder.classes is None:
        return Image(out[..., 0], jnp.exp(out[..., 1]) * decoder.temperature, None)
    logits = out / decoder.temperature
    mean, square = (jax.nn.softmax(logits) @ decoder.classes**power for power in (1, 2))
    return Image(mean, jnp.sqrt(jnp.maximum(square - mean**2, 1e-12)), logits)
