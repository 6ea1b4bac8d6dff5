"""Flax's 3×3 convolution, steered around the shapes and layouts that XLA runs slowly on CPU."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.numerics.arrays import Array, Grids, Shape
from pair_jax.numerics.devices import is_accelerated

_LANES = 16


def convolution(
    channels: int, *, stride: int = 1, dilation: int = 1, use_bias: bool = False
) -> nn.Conv:
    """``nn.Conv`` with a 3×3 kernel and a padding of ``dilation``: same parameters, same result."""

    def fastest(x: Grids, kernel: Array, *_: object, **__: object) -> Array:
        # XLA swaps a kernel with an image smaller than it, and then finds no fast routine.
        if min(x.shape[1:3]) <= 2 * stride:
            return _as_product(x, kernel, stride, dilation)
        if channels < _LANES and dilation == 1:
            return _in_runs(x, kernel, stride)
        padding = [(dilation, dilation)] * 2
        return _convolve(x, kernel, (stride, stride), padding, dilation)

    if is_accelerated():
        plain = {"strides": stride, "kernel_dilation": dilation, "padding": dilation}
        return nn.Conv(channels, (3, 3), use_bias=use_bias, **plain)  # type: ignore[arg-type]
    return nn.Conv(channels, (3, 3), use_bias=use_bias, conv_general_dilated=fastest)


def _convolve(
    x: Grids, kernel: Array, strides: Shape, padding: str | list[tuple[int, int]], dilation: int = 1
) -> Array:
    """``lax.conv_general_dilated``, with a gradient that stays fast in the loop of L-BFGS.

    The gradient in ``x`` swaps the kernel's inputs and outputs. XLA swaps them back only outside
    loops, and inside runs ten times slower. So the derivative swaps them beforehand.
    """

    def apply(x: Grids, kernel: Array, layout: str) -> Array:
        numbers = ("NHWC", layout, "NHWC")
        return jax.lax.conv_general_dilated(
            x, kernel, strides, padding, rhs_dilation=(dilation,) * 2, dimension_numbers=numbers
        )

    function = jax.custom_jvp(lambda x, kernel: apply(x, kernel, "HWIO"))
    function.defjvps(
        lambda change, _, x, kernel: apply(change, kernel.swapaxes(2, 3), "HWOI"),
        lambda change, _, x, kernel: apply(x, change, "HWIO"),
    )
    return function(x, kernel)


def _as_product(x: Grids, kernel: Array, stride: int, dilation: int) -> Array:
    height, width = x.shape[1:3]
    x = jnp.pad(x, ((0, 0), (dilation, dilation), (dilation, dilation), (0, 0)))
    taps = range(0, 3 * dilation, dilation)
    shifted = [x[:, i : i + height : stride, j : j + width : stride] for i in taps for j in taps]
    return jnp.concatenate(shifted, axis=-1) @ kernel.reshape(-1, kernel.shape[-1])


def _in_runs(x: Grids, kernel: Array, stride: int) -> Array:
    """Few channels waste the vector lanes, so treat each run of pixels in a row as one pixel."""
    (count, height, width, inputs), outputs = x.shape, kernel.shape[-1]
    run, new_width = max(_LANES // outputs, 2), -(-width // stride)
    runs, span = -(-new_width // run), stride * run
    x = jnp.pad(x, ((0, 0), (1, 1), (1, (runs + 1) * span - width - 1), (0, 0)))
    x = x.reshape(count, height + 2, runs + 1, span * inputs)
    tap = np.arange(2 * span)[:, None] - stride * np.arange(run)
    band = (tap[..., None] == np.arange(3)).astype(kernel.dtype)
    kernel = jnp.einsum("pqt,htio->hpiqo", band, kernel, precision="highest")
    kernel = kernel.reshape(3, 2, span * inputs, run * outputs)
    y = _convolve(x, kernel, (stride, 1), "VALID")
    return y.reshape(count, -1, runs * run, outputs)[:, :, :new_width]
