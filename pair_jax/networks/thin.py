"""A 3×3 convolution that stays fast with few channels, where XLA's own wastes its vector lanes."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.arrays import Array

_LANES = 16
_LAYOUT = ("NHWC", "HWIO", "NHWC")


def convolution(channels: int, *, stride: int = 1, use_bias: bool = False) -> nn.Conv:
    """``nn.Conv`` with a 3×3 kernel and a padding of 1, with the same parameters and result."""
    own = _in_runs if channels < _LANES else None
    return nn.Conv(channels, (3, 3), stride, 1, use_bias=use_bias, conv_general_dilated=own)


def _in_runs(x: Array, kernel: Array, strides: tuple[int, int], *_: Any, **__: Any) -> Array:
    """Treat each run of pixels in a row as one pixel with more channels, under a banded kernel."""
    (count, height, width, inputs), outputs, stride = x.shape, kernel.shape[-1], strides[0]
    run, new_width = max(_LANES // outputs, 2), -(-width // stride)
    runs, span = -(-new_width // run), stride * run
    x = jnp.pad(x, ((0, 0), (1, 1), (1, (runs + 1) * span - width - 1), (0, 0)))
    x = x.reshape(count, height + 2, runs + 1, span * inputs)
    tap = np.arange(2 * span)[:, None] - stride * np.arange(run)
    band = (tap[..., None] == np.arange(3)).astype(kernel.dtype)
    kernel = jnp.einsum("pqt,htio->hpiqo", band, kernel, precision="highest")
    kernel = kernel.reshape(3, 2, span * inputs, run * outputs)
    y = jax.lax.conv_general_dilated(x, kernel, (stride, 1), "VALID", dimension_numbers=_LAYOUT)
    return y.reshape(count, -1, runs * run, outputs)[:, :, :new_width]
