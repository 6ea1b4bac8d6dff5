"""The network inside the default ``d_x``: rounds of a small U-Net that share a memory."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp

from pair_jax.networks.grid import SHORTEST_AXIS
from pair_jax.networks.pixels import shuffle, unshuffle
from pair_jax.pair import Array


class Convolution(nn.Module):
    """A 3×3 convolution whose kernel is stored as a matrix, which Muon needs."""

    channels: int
    gain: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        height, width = (3 if size > 1 else 1 for size in x.shape[1:3])
        initial = nn.initializers.variance_scaling(self.gain**2, "fan_in", "uniform")
        kernel = self.param("kernel", initial, (height * width * x.shape[-1], self.channels))
        kernel = kernel.reshape(height, width, -1, self.channels)
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=layout)


class ResidualBlock(nn.Module):
    """Two convolutions, with a bias between them that depends on the noise and the mask."""

    @nn.compact
    def __call__(self, x: Array, context: Array) -> Array:
        channels = x.shape[-1]
        bias = nn.Dense(channels, kernel_init=nn.initializers.zeros, name="context")(context)
        hidden = nn.relu(Convolution(channels, 1.4)(x) + bias[:, None, None])
        return x + Convolution(channels, 0.4)(hidden)


class Round(nn.Module):
    """Updates the memory at two resolutions, and from it the estimate."""

    factors: tuple[int, int]

    @nn.compact
    def __call__(
        self, x: Array, correction: Array, memory: tuple[Array, Array], context: Array
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        (fine, coarse), factors = memory, self.factors
        patch = factors[0] * factors[1]
        gain = nn.Dense(1, kernel_init=nn.initializers.zeros, name="context")(context)
        seen = jnp.concatenate([x, 2 * jnp.exp(gain)[:, None, None] * correction], axis=-1)
        fine += Convolution(fine.shape[-1], 0.7)(unshuffle(seen, factors))
        coarse += _dense(coarse.shape[-1], 0.7, "down")(unshuffle(fine, factors))
        coarse = ResidualBlock()(coarse, context)
        fine += shuffle(_dense(patch * fine.shape[-1], 0.4, "up")(coarse), factors)
        fine = ResidualBlock()(fine, context)
        output = shuffle(_dense(2 * patch * x.shape[-1], 0.0, "out")(fine), factors)
        update, gate = jnp.split(output / 8, 2, axis=-1)
        return update, gate, (fine, coarse)


def _dense(channels: int, gain: float, name: str) -> nn.Dense:
    initial = nn.initializers.variance_scaling(gain**2, "fan_in", "uniform")
    return nn.Dense(channels, use_bias=False, kernel_init=initial, name=name)


class Refiner(nn.Module):
    """Improves a linear estimate, asking ``correct`` before each later round what the data say.

    All images are ``(n, height, width, channels)``.
    """

    rounds: int
    width: int

    @nn.compact
    def __call__(
        self, x: Array, mean: Array, floor: Array, correct: Callable[[Array], Array], context: Array
    ) -> Array:
        height, width = x.shape[1:3]
        a, b = (2 if size >= SHORTEST_AXIS else 1 for size in (height, width))
        padding = ((0, 0), (0, -height % a**2), (0, -width % b**2), (0, 0))
        rows, columns = -(-height // a**2), -(-width // b**2)
        position = self.param(
            "position", nn.initializers.zeros, (rows * a, columns * b, self.width)
        )
        memory = (
            jnp.broadcast_to(position, (len(x), *position.shape)),
            jnp.zeros((len(x), rows, columns, 2 * self.width), x.dtype),
        )
        for index in range(self.rounds):
            # LSI's answer leaves nothing to correct yet, so the first round sees the mean instead.
            correction = correct(x) if index else jnp.broadcast_to(mean / 2, x.shape)
            update, gate, memory = Round((a, b))(
                jnp.pad(x, padding), jnp.pad(correction, padding), memory, context
            )
            x += update[:, :height, :width]
            if index:
                x += (0.125 + gate[:, :height, :width]) * correction
            # Leaky, so that training can still lift a value that has sunk below the floor.
            x = 0.9 * jnp.maximum(x, floor) + 0.1 * x
        return x
