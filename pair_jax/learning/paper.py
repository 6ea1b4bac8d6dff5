"""Training the paper's networks: Adam on the four-term loss."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pair_jax.batching import in_batches
from pair_jax.learning.loop import Training, train
from pair_jax.learning.losses import LossWeights, pair_loss
from pair_jax.networks.resnet import ResNet, ResNetModule
from pair_jax.pair import Array, Gaussian, Pair, Params, Scaling

_MOST_CODES = 2048  # enough for the latent priors


def fit_resnet(
    x: np.ndarray,
    y: np.ndarray,
    training: Training,
    *,
    latent: int = 512,
    width: int = 512,
    unknown_blocks: int = 3,
    data_blocks: int = 6,
    inverse_only: bool = False,
    loss_weights: tuple[float, float, float, float] = LossWeights(),  # noqa: B008 (a tuple)
    learning_rate: float = 1e-3,
    batch_size: int = 16,
) -> Pair:
    """Train a `ResNet` pair. ``loss_weights`` are in the order of `LossWeights`."""
    architecture = ResNet(
        unknown_shape=x.shape[1:],
        data_shape=y.shape[1:],
        latent=latent,
        width=width,
        unknown_blocks=unknown_blocks,
        data_blocks=data_blocks,
        inverse_only=inverse_only,
    )
    if len(loss_weights) != 4 or min(loss_weights) < 0 or not max(loss_weights):
        raise ValueError(f"loss_weights must be four numbers, 0 or more, got {loss_weights}.")
    module, weights = ResNetModule(architecture), LossWeights(*loss_weights)
    unknown_scaling, data_scaling = Scaling.of(x), Scaling.of(y)
    batch_size = min(batch_size, len(x))

    def loss(variables: Params, batch: tuple[Array, Array]) -> Any:
        batch = unknown_scaling.normalise(batch[0]), data_scaling.normalise(batch[1])
        predictions: Any
        predictions, updated = module.apply(variables, *batch, mutable=["batch_stats"])
        value, terms = pair_loss(predictions, *batch, weights)
        return value, (terms, updated)

    def batch_at(epoch: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        indices = training.batch_indices(len(x), batch_size, epoch, step)
        return x[indices], y[indices]

    # The default generator takes many seconds to compile for so many layers.
    initial = jax.jit(module.init)(jax.random.key(training.seed, impl="rbg"), x[:1], y[:1])
    steps = -(-len(x) // batch_size)
    params = train(loss, dict(initial), optax.adam(learning_rate), batch_at, steps, training)
    pair = Pair(architecture, params, unknown_scaling, data_scaling, jnp.zeros(()), {})
    if architecture.inverse_only:
        return pair
    stride = -(-len(x) // _MOST_CODES)
    z_x, z_y, residuals = in_batches(functools.partial(_codes, pair), x[::stride], y[::stride])
    priors = {"x": Gaussian.of(np.asarray(z_x)), "y": Gaussian.of(np.asarray(z_y))}
    return pair.replace(noise_variance=residuals.mean(), priors=priors)


@jax.jit
def _codes(pair: Pair, x: Array, y: Array) -> tuple[Array, Array, Array]:
    z_y = pair.encode_data(y)
    residual = (pair.decode_data(z_y) - y) / pair.data_scaling.scale
    return pair.encode_unknown(x), z_y, jnp.mean(residual.reshape(len(y), -1) ** 2, axis=1)
