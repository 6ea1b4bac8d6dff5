import re

import chex
import flax.linen as nn
import jax
import numpy as np
import pytest

from pair_jax.layers.convolution import convolution


@pytest.mark.parametrize(
    ("shape", "channels", "stride", "dilation"),
    [
        ((5, 9, 1), 4, 1, 1),
        ((7, 11, 3), 8, 2, 1),
        ((6, 8, 4), 4, 1, 2),
        ((2, 3, 5), 5, 1, 1),
        ((3, 6, 2), 16, 2, 1),
        ((6, 5, 16), 16, 2, 1),
        ((5, 6, 3), 16, 1, 4),
        ((2, 6, 3), 4, 1, 2),
    ],
)
def test_values_and_derivatives_are_flaxs_own(shape, channels, stride, dilation):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, *shape)).astype(np.float32)
    kernel = rng.normal(size=(3, 3, shape[-1], channels)).astype(np.float32) / shape[-1]

    def results(layer):
        def apply(x, kernel):
            return layer.apply({"params": {"kernel": kernel}}, x)

        def both_ways(x, kernel):
            y, change = jax.jvp(apply, (x, kernel), (x**2, kernel[::-1]))
            return y, change, jax.vjp(apply, x, kernel)[1](y)

        return jax.jit(both_ways)(x, kernel)

    plain = nn.Conv(channels, (3, 3), stride, dilation, kernel_dilation=dilation, use_bias=False)
    own = convolution(channels, stride=stride, dilation=dilation)
    chex.assert_trees_all_close(results(own), results(plain), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("channels", [4, 16])
def test_a_gradient_in_a_loop_keeps_the_fast_layout(channels):
    layer, x = convolution(channels), np.ones((1, 8, 8, channels), np.float32)

    def descend(variables, x, steps):
        slope = jax.grad(lambda x: (layer.apply(variables, x) ** 2).sum())
        return jax.lax.fori_loop(0, steps, lambda _, x: x - slope(x), x)

    program = jax.jit(descend).lower(layer.init(jax.random.key(0), x), x, 3).compile().as_text()
    assert set(re.findall(r"dim_labels=([\w>-]+)", program)) == {"b01f_01io->b01f"}
