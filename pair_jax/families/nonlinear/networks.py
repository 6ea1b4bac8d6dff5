"""The nonlinear pair's dense networks."""

from typing import NamedTuple, cast

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from pair_jax.families.nonlinear.params import Coordinates, NonlinearParams
from pair_jax.layers.blocks import AdamDense
from pair_jax.numerics.arrays import AnyArray, Data, Latents, Masks, Variables, flatten, matmul

GUESSES = 4
"""How many answers ``e_y`` proposes."""


class Perceptron(nn.Module):
    """Three hidden layers beside a linear map."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, x: Float[Array, "batch inputs"]) -> Float[Array, "batch outputs"]:
        hidden = x
        for _ in range(3):
            hidden = nn.gelu(nn.Dense(self.width, kernel_init=nn.initializers.he_uniform())(hidden))
        last = AdamDense(self.outputs, kernel_init=nn.initializers.zeros, name="output")
        return last(jnp.concatenate([hidden, x], axis=-1))


def run_perceptron(variables: Variables, x: AnyArray) -> Array:
    """The `Perceptron` that has these variables."""
    width, outputs = (len(variables["params"][name]["bias"]) for name in ("Dense_0", "output"))
    return cast(Array, Perceptron(width, outputs).apply(variables, x))


class Proposal(NamedTuple):
    """What ``e_y`` makes of data with gaps: the latent's mean, and a mixture of Gaussians."""

    mean: Latents
    logits: Float[Array, "batch guesses"]
    centres: Float[Array, "batch guesses latent"]
    log_deviations: Float[Array, "batch guesses latent"]


def encoder_outputs(latent: int) -> int:
    return latent + GUESSES * (1 + 2 * latent)


def propose(encoder: Variables, data: Coordinates, y: Data, mask: Masks) -> Proposal:
    mask = flatten(mask)
    standard = jnp.where(mask, (flatten(y) - data.mean) / data.scale, 0)
    gaps = 1 - mask.astype(y.dtype)
    if data.axes is not None:  # how much of each axis is missing
        gaps = matmul(gaps, data.axes.T**2) / jnp.sum(data.axes**2, axis=1)
    out = run_perceptron(encoder, jnp.concatenate([data.project(standard), gaps], axis=1))
    latent = (out.shape[1] - GUESSES) // (1 + 2 * GUESSES)
    mean, parts = out[:, :latent], out[:, latent:].reshape(len(y), GUESSES, -1)
    moves, logs = jnp.split(parts[..., 1:], 2, axis=-1)
    # The guesses begin apart, or they would all learn the same.
    apart = 0.3 * jnp.cos(jnp.arange(1, 1 + moves[0].size) ** 2).reshape(moves.shape[1:])
    return Proposal(mean, parts[..., 0], moves + apart, jnp.maximum(logs, -5))


def predict_data(surrogate: Variables, data: Coordinates, z: Latents) -> Data:
    """The flat, warped data of latents in Z_X."""
    return data.restore(run_perceptron(surrogate, z))


def warped_data(params: NonlinearParams, z: Latents) -> Data:
    """The same of latents in Z_Y."""
    own, errors = jnp.split(z, [z.shape[1] - len(params.errors)], axis=1)
    return predict_data(params.surrogate, params.data, own) + matmul(errors, params.errors)
