"""The paper's CT pair: residual convolutional autoencoders joined by two dense maps."""

import dataclasses
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from pair_jax.families.autoencoders.model import Autoencoders
from pair_jax.layers.convolution import convolution
from pair_jax.layers.own_networks import Networks
from pair_jax.layers.pixels import shuffle
from pair_jax.numerics.arrays import Array, Shape, flatten


def _batch_norm(training: bool) -> nn.BatchNorm:
    return nn.BatchNorm(use_running_average=not training, momentum=0.9)


def _residual_tail(x: Array, skip: Array, training: bool) -> Array:
    x = nn.relu(_batch_norm(training)(x))
    x = convolution(x.shape[-1])(x)
    return nn.relu(_batch_norm(training)(x) + skip)


class DownBlock(nn.Module):
    channels: int

    @nn.compact
    def __call__(self, x: Array, training: bool) -> Array:
        skip = nn.Dense(self.channels, use_bias=False)(x[:, ::2, ::2])
        x = convolution(self.channels, stride=2)(x)
        return _residual_tail(x, skip, training)


class UpBlock(nn.Module):
    channels: int
    size: tuple[int, int]

    @nn.compact
    def __call__(self, x: Array, training: bool) -> Array:
        height, width = self.size
        skip = shuffle(nn.Dense(4 * self.channels, use_bias=False)(x))[:, :height, :width]
        # A 4×4 transposed convolution of stride 2, without multiplying by the inserted zeros.
        # It is a dense layer because XLA's gradient of a 2×2 convolution is ten times slower.
        x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
        x = jnp.concatenate([x[:, :-1, :-1], x[:, :-1, 1:], x[:, 1:, :-1], x[:, 1:, 1:]], axis=-1)
        x = shuffle(nn.Dense(4 * self.channels, use_bias=False)(x))
        return _residual_tail(x[:, 1 : height + 1, 1 : width + 1], skip, training)


class Encoder(nn.Module):
    channels: tuple[int, ...]
    latent: int

    @nn.compact
    def __call__(self, x: Array, training: bool = False) -> Array:
        x = nn.relu(convolution(self.channels[0], use_bias=True)(x.reshape(*x.shape[:3], -1)))
        for channels in self.channels[1:]:
            x = DownBlock(channels)(x, training)
        return nn.Dense(self.latent)(flatten(x))


class Decoder(nn.Module):
    channels: tuple[int, ...]
    shape: Shape

    @nn.compact
    def __call__(self, z: Array, training: bool = False) -> Array:
        sizes = [
            (-(-self.shape[0] // 2**level), -(-self.shape[1] // 2**level))
            for level in range(len(self.channels))
        ]
        x = nn.Dense(sizes[-1][0] * sizes[-1][1] * self.channels[-1])(z)
        x = x.reshape(len(z), *sizes[-1], -1)
        for channels, size in zip(self.channels[-2::-1], sizes[-2::-1], strict=True):
            x = UpBlock(channels, size)(x, training)
        return nn.Dense(self.shape[2] if self.shape[2:] else 1)(x).reshape(len(z), *self.shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResNet(Autoencoders):
    """Section 4.1 of the paper.

    Attributes:
        width: The channels after the last residual block. Each earlier block has half as many,
            and at least ``narrowest``.
        data_widening: How many times wider the data's networks end.
    """

    latent: int = 512
    width: int = 512
    unknown_blocks: int = 3
    data_blocks: int = 6
    narrowest: int = 4
    data_widening: int = 1

    family: ClassVar[str] = "resnet"

    def __post_init__(self) -> None:
        for name, shape in (("x", self.unknown_shape), ("y", self.data_shape)):
            if len(shape) not in (2, 3):
                raise ValueError(
                    f"The paper's networks need images, but each {name} has shape {shape}. "
                    "The default preset takes any shape."
                )

    def channels(self, blocks: int, widening: int = 1) -> tuple[int, ...]:
        levels = range(blocks, -1, -1)
        return tuple(max(widening * self.width >> level, self.narrowest) for level in levels)

    def networks(self) -> Networks:
        unknown = self.channels(self.unknown_blocks)
        data = self.channels(self.data_blocks, self.data_widening)
        return Networks(
            Encoder(unknown, self.latent),
            Decoder(unknown, self.unknown_shape),
            Encoder(data, self.latent),
            Decoder(data, self.data_shape),
        )

    def latent_sizes(self) -> tuple[int, int]:
        return self.latent, self.latent
