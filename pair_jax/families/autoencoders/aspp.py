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
from pair_jax.layers.networks import Networks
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

    @nn.compact
    def __call__(self, values: Array) -> Array:
        state = convolution(self.channels[0], use_bias=True)(to_grid(values))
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

    @nn.compact
    def __call__(self, z: Array) -> Array:
        *sizes, smallest = _sizes(self.shape, len(self.channels))
        state = z.reshape(len(z), *smallest, -1)
        for channels, (height, width) in zip(self.channels[::-1], sizes[::-1], strict=True):
            state = state.repeat(2, axis=1).repeat(2, axis=2)[:, :height, :width]
            for _ in range(self.layers):
                state = Layer(channels)(state)
        planes = math.prod(self.shape) // math.prod(sizes[0])
        return from_grid(convolution(planes, use_bias=True)(state), self.shape)


def _sizes(shape: Shape, levels: int) -> list[tuple[int, int]]:
    height, width = to_grid(np.empty((1, *shape), bool)).shape[1:3]
    return [(-(-height // 2**level), -(-width // 2**level)) for level in range(levels + 1)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Aspp(Autoencoders):
    """Section 4.2 of the paper.

    Attributes:
        width: The channels of the first level. Each later level has twice as many.
        latent_channels: Of the latent, at half the last level's resolution.
    """

    width: int = 64
    levels: int = 3
    layers: int = 3
    latent_channels: int = 16

    family: ClassVar[str] = "aspp"
    variational: ClassVar[bool] = True
    iterations: ClassVar[int] = 25

    def networks(self) -> Networks:
        channels = tuple(self.width << level for level in range(self.levels))
        encoding = (*channels, 2 * self.latent_channels)
        return Networks(
            Encoder(encoding, self.layers),
            Decoder(channels, self.layers, self.unknown_shape),
            Encoder(encoding, self.layers),
            Decoder(channels, self.layers, self.data_shape),
        )

    def latent_sizes(self) -> tuple[int, int]:
        unknown, data = (_sizes(s, self.levels)[-1] for s in (self.unknown_shape, self.data_shape))
        return self.latent_channels * math.prod(unknown), self.latent_channels * math.prod(data)
