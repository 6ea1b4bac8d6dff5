"""A GPU or a TPU rounds the operands of a product unless its program asks for full precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.learning.physics import batched_forward

MATRIX = np.random.default_rng(0).normal(size=(6, 8)).astype(np.float32)


def forward(x):
    """A product and a convolution, as a user would write them."""
    return jax.scipy.signal.convolve2d(MATRIX @ x, jnp.ones((3, 3)), mode="same")


def assert_exact(function, shape, platform):
    traced = jax.jit(function).trace(jnp.ones(shape))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_users_physics_is_lowered_at_full_precision(platform):
    physics = pj.operator(forward, (8, 8))
    assert_exact(physics, (8, 8), platform)
    assert_exact(physics.adjoint, (6, 8), platform)
    assert_exact(batched_forward(forward), (2, 8, 8), platform)


def test_so_is_a_whole_solve():
    physics = pj.operator(forward, (8, 8))
    assert_exact(
        lambda y: pj.lsi(pj.general_model(), y, forward=physics, noise=0.1).x, (6, 8), "cuda"
    )
