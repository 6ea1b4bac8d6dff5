"""The layers that the families' networks are made of."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Float

from pair_jax.numerics.arrays import AnyArray, Grids


class AdamDense(nn.Dense):
    """A dense layer that Adam trains, where Muon takes the others.

    Muon moves a kernel equally in all directions. That suits neither a few conditioning inputs, nor
    an output that must be fitted to the last digit.
    """


def projection(channels: int, gain: float, name: str | None = None) -> nn.Dense:
    """A 1×1 convolution with no bias, which starts with this ``gain``."""
    initial = nn.initializers.variance_scaling(gain**2, "fan_in", "uniform")
    return nn.Dense(channels, use_bias=False, kernel_init=initial, name=name)


class Convolution(nn.Module):
    """A 3×3 convolution whose kernel is stored as a matrix, which Muon needs."""

    channels: int
    gain: float = 1.0

    @nn.compact
    def __call__(self, x: Grids) -> Grids:
        height, width = (3 if size > 1 else 1 for size in x.shape[1:3])
        initial = nn.initializers.variance_scaling(self.gain**2, "fan_in", "uniform")
        kernel = self.param("kernel", initial, (height * width * x.shape[-1], self.channels))
        kernel = kernel.reshape(height, width, -1, self.channels)
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=layout)


class ResidualBlock(nn.Module):
    """Two convolutions, with a gain and a bias between them that depend on the ``context``."""

    @nn.compact
    def __call__(self, x: Grids, context: Float[AnyArray, "batch context"]) -> Grids:
        channels = x.shape[-1]
        tuning = AdamDense(2 * channels, kernel_init=nn.initializers.zeros, name="context")(context)
        gain, bias = jnp.split(tuning[:, None, None], 2, axis=-1)
        hidden = nn.relu(Convolution(channels, 1.4)(x) * (1 + gain) + bias)
        return x + Convolution(channels, 0.4)(hidden)
