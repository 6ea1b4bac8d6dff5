"""The network inside the default ``d_x``: rounds of a small U-Net that share a memory."""

import math
from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.layers.blocks import AdamDense, Convolution, ResidualBlock, projection
from pair_jax.layers.grid import SHORTEST_AXIS
from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.numerics.arrays import Array, Grids, Scalar

CONTEXT = 5
"""How many numbers describe a sample's noise and mask."""


class RefinerRound(nn.Module):
    """Updates the memory at each of its resolutions, and from it the estimate."""

    patch: tuple[int, int]
    step: tuple[int, int]

    @nn.compact
    def __call__(
        self,
        x: Grids,
        correction: Grids,
        memory: list[Grids],
        context: Float[Array, "batch context"],
    ) -> tuple[Grids, Grids, list[Grids]]:
        memory, step = list(memory), self.step
        gain = AdamDense(1, kernel_init=nn.initializers.zeros, name="context")(context)
        seen = jnp.concatenate([x, 2 * jnp.exp(gain)[:, None, None] * correction], axis=-1)
        memory[0] += Convolution(memory[0].shape[-1], 0.7)(unshuffle(seen, self.patch))
        for level in range(1, len(memory)):
            down = projection(memory[level].shape[-1], 0.7, f"down{level}")
            memory[level] += down(unshuffle(memory[level - 1], step))
        for level in range(len(memory) - 1, 0, -1):
            memory[level] = ResidualBlock()(memory[level], context)
            up = projection(math.prod(step) * memory[level - 1].shape[-1], 0.4, f"up{level}")
            memory[level - 1] += shuffle(up(memory[level]), step)
        memory[0] = ResidualBlock()(memory[0], context)
        output = projection(2 * math.prod(self.patch) * x.shape[-1], 0.0, "out")(memory[0])
        update, gate = jnp.split(shuffle(output, self.patch) / 8, 2, axis=-1)
        return update, gate, memory


class Refiner(nn.Module):
    """Improves a linear estimate, asking ``correct`` before each later round what the data say.

    All images are ``(n, height, width, channels)``.

    Attributes:
        patch: The side of the patch of pixels that one place in the finest memory stands for.
        levels: The resolutions of the memory, each half of the one before.
    """

    rounds: int
    width: int
    patch: int = 2
    levels: int = 2

    @nn.compact
    def __call__(
        self,
        x: Grids,
        mean: Grids,
        floor: Scalar,
        correct: Callable[[Grids], Grids],
        context: Float[Array, "batch context"],
    ) -> Grids:
        height, width = x.shape[1:3]
        tall, wide = (size >= SHORTEST_AXIS for size in (height, width))
        patch, step = ((side**tall, side**wide) for side in (self.patch, 2))
        coarsest = np.multiply(patch, np.power(step, self.levels - 1))
        padding = ((0, 0), (0, -height % coarsest[0]), (0, -width % coarsest[1]), (0, 0))
        cells = np.add((height, width), (padding[1][1], padding[2][1])) // patch
        position = self.param("position", nn.initializers.zeros, (*cells.tolist(), self.width))
        memory = [jnp.broadcast_to(position, (len(x), *position.shape))]
        for level in range(1, self.levels):
            shape = (len(x), *(cells // np.power(step, level)), (level + 1) * self.width)
            memory.append(jnp.zeros(shape, x.dtype))
        for index in range(self.rounds):
            # LSI's answer leaves nothing to correct yet, so the first round sees the mean instead.
            correction = correct(x) if index else jnp.broadcast_to(mean / 2, x.shape)
            update, gate, memory = RefinerRound(patch, step, name=f"Round_{index}")(
                jnp.pad(x, padding), jnp.pad(correction, padding), memory, context
            )
            x += update[:, :height, :width]
            if index:
                x += (0.125 + gate[:, :height, :width]) * correction
            # Leaky, so that training can still lift a value that has sunk below the floor.
            x = 0.9 * jnp.maximum(x, floor) + 0.1 * x
        return x
