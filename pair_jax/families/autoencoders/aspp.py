"""The paper's seismic pair: variational ResNets of atrous spatial pyramid pooling blocks."""

import dataclasses
import math
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from pair_jax.families.autoencoders.model import Autoencoders
from pair_jax.layers.convolution import convolution
from pair_jax.layers.grid import from_grid, to_grid
from pair_jax.layers.own_networks import Networks
from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.numerics.arrays import Array, Shape, flatten

_DILATIONS = (1, 2, 4)
_FIRST_LOG_DEVIATION = -3.0


class Layer(nn.Module):
    """``C S − ASPP(S)``, where ``C`` is the identity unless the channels change."""

    channels: int

    @nn.compact
    def __call__(self, state: Array) -> Array:
        share = max(self.channels // 2, 1)
        pyramid = [convolution(share, dilation=rate, use_bias=True)(state) for rate in _DILATIONS]
        pooled = nn.Dense(share)(state.mean(axis=(1, 2), keepdims=True))
        pyramid.append(jnp.broadcast_to(pooled, pyramid[0].shape))
        hidden = nn.relu(nn.GroupNorm(num_groups=4)(jnp.concatenate(pyramid, axis=-1)))
        small = nn.initializers.variance_scaling(0.1, "fan_in", "uniform")
        if state.shape[-1] != self.channels:
            state = nn.Dense(self.channels, use_bias=False)(state)
        return state - nn.Dense(self.channels, kernel_init=small)(hidden)


class Encoder(nn.Module):
    """The last layer of each level takes the next level's channels, and then pools."""

    channels: tuple[int, ...]
    layers: int
    patch: int = 1

    @nn.compact
    def __call__(self, values: Array) -> Array:
        grid = to_grid(values)
        padding = [(0, 0), *((0, -size % self.patch) for size in grid.shape[1:3]), (0, 0)]
        grid = unshuffle(jnp.pad(grid, padding), (self.patch, self.patch))
        state = _outermost(self.channels[0], self.patch)(grid)
        for now, then in zip(self.channels, self.channels[1:], strict=False):
            for channels in (now,) * (self.layers - 1) + (then,):
                state = Layer(channels)(state)
            state = nn.avg_pool(state, (2, 2), (2, 2), "SAME")
        mean, log_deviation = jnp.split(state, 2, axis=-1)
        return jnp.concatenate([flatten(mean), flatten(log_deviation) + _FIRST_LOG_DEVIATION], 1)


class Decoder(nn.Module):
    channels: tuple[int, ...]
    layers: int
    shape: Shape
    patch: int = 1

    @nn.compact
    def __call__(self, z: Array) -> Array:
        *sizes, smallest = _sizes(self.shape, len(self.channels), self.patch)
        state = z.reshape(len(z), *smallest, -1)
        for channels, (height, width) in zip(self.channels[::-1], sizes[::-1], strict=True):
            state = state.repeat(2, axis=1).repeat(2, axis=2)[:, :height, :width]
            for _ in range(self.layers):
                state = Layer(channels)(state)
        _, height, width, planes = to_grid(np.empty((1, *self.shape), bool)).shape
        state = _outermost(planes * self.patch**2, self.patch)(state)
        return from_grid(shuffle(state, (self.patch, self.patch))[:, :height, :width], self.shape)


def _outermost(channels: int, patch: int) -> nn.Module:
    return convolution(channels, use_bias=True) if patch == 1 else nn.Dense(channels)


def _sizes(shape: Shape, levels: int, patch: int) -> list[tuple[int, int]]:
    height, width = to_grid(np.empty((1, *shape), bool)).shape[1:3]
    steps = (patch << level for level in range(levels + 1))
    return [(-(-height // step), -(-width // step)) for step in steps]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Aspp(Autoencoders):
    """Section 4.2 of the paper.

    Attributes:
        width: The channels of the first level. Each later level has twice as many.
        latent_channels: Of the latent, at half the last level's resolution.
        patch: The side of the patch of entries that one place in the first level stands for.
    """

    width: int = 64
    levels: int = 3
    layers: int = 3
    latent_channels: int = 16
    patch: int = 1

    family: ClassVar[str] = "aspp"
    variational: ClassVar[bool] = True
    iterations: ClassVar[int] = 25

    def networks(self) -> Networks:
        channels = tuple(self.width << level for level in range(self.levels))
        encoding = (*channels, 2 * self.latent_channels)
        return Networks(
            Encoder(encoding, self.layers, self.patch),
            Decoder(channels, self.layers, self.unknown_shape, self.patch),
            Encoder(encoding, self.layers, self.patch),
            Decoder(channels, self.layers, self.data_shape, self.patch),
        )

    def latent_sizes(self) -> tuple[int, int]:
        shapes = self.unknown_shape, self.data_shape
        unknown, data = (_sizes(shape, self.levels, self.patch)[-1] for shape in shapes)
        return self.latent_channels * math.prod(unknown), self.latent_channels * math.prod(data)
