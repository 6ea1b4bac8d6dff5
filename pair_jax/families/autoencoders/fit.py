"""Training the paper's networks, or the user's own: Adam on the four-term loss."""

import functools
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.statistics import Scaling
from pair_jax.families.autoencoders.aspp import Aspp
from pair_jax.families.autoencoders.model import Autoencoders, Custom, PairModule, Weights
from pair_jax.families.autoencoders.resnet import ResNet
from pair_jax.family import Preset
from pair_jax.layers.own_networks import Networks, call, in_mode
from pair_jax.learning.loop import Loss, LossValue, initial_variables, train
from pair_jax.learning.losses import LossWeights, pair_loss
from pair_jax.learning.optimiser import muon_for_convolutions
from pair_jax.learning.task import Symmetry, Task
from pair_jax.numerics.arrays import Array, Data, Unknowns, Variables
from pair_jax.numerics.devices import spread

_MOST_CODES = 2048  # enough for the scalings and the latent priors
_TermWeights = tuple[float, float, float, float]


def fit_resnet(
    task: Task,
    *,
    latent: int = 512,
    width: int = 512,
    unknown_blocks: int = 3,
    data_blocks: int = 6,
    narrowest: int = 4,
    data_widening: int = 1,
    inverse_only: bool = False,
    loss_weights: _TermWeights = (1, 1, 1, 1),
    muon: bool = False,
    learning_rate: float = 1e-3,
    batch_size: int = 16,
) -> Pair:
    """Train a `ResNet` pair. ``loss_weights`` are in the order of `LossWeights`.

    With ``muon`` the convolutions learn by Muon, and the rate falls to zero.
    """
    architecture = ResNet(
        **_shapes(task),
        latent=latent,
        width=width,
        unknown_blocks=unknown_blocks,
        data_blocks=data_blocks,
        narrowest=narrowest,
        data_widening=data_widening,
        inverse_only=inverse_only,
    )
    return _fit(task, architecture, loss_weights, 0.0, learning_rate, batch_size, muon)


def fit_aspp(
    task: Task,
    *,
    width: int = 64,
    levels: int = 3,
    layers: int = 3,
    latent_channels: int = 16,
    patch: int = 1,
    kl_weight: float = 0.01,
    loss_weights: _TermWeights = (1, 1, 1, 1),
    symmetries: Sequence[Symmetry] = (),
    muon: bool = False,
    learning_rate: float = 1e-3,
    batch_size: int = 8,
) -> Pair:
    """Train an `Aspp` pair. ``kl_weight`` stands beside squared errors that are sums."""
    architecture = Aspp(
        **_shapes(task),
        width=width,
        levels=levels,
        layers=layers,
        latent_channels=latent_channels,
        patch=patch,
    )
    return _fit(
        task, architecture, loss_weights, kl_weight, learning_rate, batch_size, muon, symmetries
    )


def fit_custom(
    task: Task,
    *,
    networks: Networks,
    loss_weights: _TermWeights = (1, 1, 1, 1),
    learning_rate: float = 1e-3,
    batch_size: int = 16,
) -> Pair:
    """Train a pair of the user's ``networks``."""
    x, y = task.examples.pairs(slice(1))
    latents = (
        _latent_size("unknown", networks.encode_unknown, networks.decode_unknown, x),
        _latent_size("data", networks.encode_data, networks.decode_data, y),
    )
    architecture = Custom(**_shapes(task), modules=networks, latents=latents)
    return _fit(task, architecture, loss_weights, 0.0, learning_rate, batch_size)


RESNET = Preset("paper", fit_resnet, sets_aside="to calibrate", constant_rate=True, epochs=100)
ASPP = RESNET._replace(fitter=fit_aspp)
# The weights make the unknown count about as much as its far longer data.
NARROW_RESNET = RESNET._replace(name="narrow", constant_rate=False, epochs=12).with_settings(
    width=64, narrowest=8, data_widening=2, loss_weights=(1, 0.25, 1, 0.25), muon=True
)
NARROW_ASPP = ASPP._replace(name="narrow", constant_rate=False, epochs=36).with_settings(
    width=32,
    patch=4,
    latent_channels=64,
    loss_weights=(0.5, 0.1, 1, 0.02),
    muon=True,
    batch_size=16,
)
CUSTOM = RESNET._replace(name="custom", fitter=fit_custom, takes_networks=True)
PRESETS = RESNET, NARROW_RESNET, CUSTOM


def _shapes(task: Task) -> dict[str, Any]:
    return {"unknown_shape": task.examples.unknown_shape, "data_shape": task.examples.data_shape}


def _latent_size(name: str, encoder: nn.Module, decoder: nn.Module, batch: np.ndarray) -> int:
    def output(module: nn.Module, values: PyTree) -> jax.ShapeDtypeStruct:
        run = functools.partial(
            in_mode(module, False).init_with_output, method=call, training=False
        )
        return jax.eval_shape(run, jax.random.key(0), values)[0]

    if (code := output(encoder, batch)).ndim != 2:
        raise ValueError(f"encode_{name} must return a vector for each sample, got {code.shape}.")
    if (shape := output(decoder, code).shape) != batch.shape:
        raise ValueError(f"decode_{name} must return shape {batch.shape[1:]}, got {shape[1:]}.")
    return code.shape[1]


def paper_loss(
    module: PairModule, scalings: tuple[Scaling, Scaling], weights: LossWeights, kl_weight: float
) -> Loss:
    """For batches of ``x``, ``y`` and a seed."""

    def loss(variables: Variables, batch: tuple[Unknowns, Data, Array]) -> LossValue:
        x, y = (s.normalise(spread(values)) for s, values in zip(scalings, batch, strict=False))
        keys = dict(
            zip(("latent", "dropout"), jax.random.split(jax.random.key(batch[2])), strict=True)
        )
        keys["params"] = jax.random.fold_in(keys["dropout"], 1)  # serves streams of other names
        outputs: PyTree = module.apply(variables, x, y, rngs=keys, mutable=["batch_stats"])
        (predictions, divergence), updated = outputs
        value, terms = pair_loss(predictions, x, y, weights)
        if module.config.variational:
            value, terms = value + kl_weight * divergence, terms | {"KL": divergence}
        return value, (terms, {name: tree for name, tree in updated.items() if tree})

    return loss


def _fit(
    task: Task,
    architecture: Autoencoders,
    loss_weights: _TermWeights,
    kl_weight: float,
    learning_rate: float,
    batch_size: int,
    muon: bool = False,
    symmetries: Sequence[Symmetry] = (),
) -> Pair:
    if len(loss_weights) != 4 or min(loss_weights) < 0 or not max(loss_weights):
        raise ValueError(f"loss_weights must be four numbers, 0 or more, got {loss_weights}.")
    examples, training, module = task.examples, task.training, PairModule(architecture)
    x, y = examples.sample(_MOST_CODES).pairs()
    scalings, size = (Scaling.of(x), Scaling.of(y)), min(batch_size, len(examples))

    def batch_at(epoch: int, step: int) -> tuple[np.ndarray, np.ndarray, np.integer]:
        indices = training.batch_indices(len(examples), size, epoch, step)
        rng, (x, y) = training.rng(epoch, step), examples.pairs(indices)
        seed = rng.integers(2**31, dtype=np.int32)
        variants = rng.integers(1 + len(symmetries), size=size)
        for index, symmetry in enumerate(symmetries):
            if (chosen := variants == index).any():
                x[chosen], y[chosen] = symmetry(x[chosen], y[chosen])
        return x, y, seed

    loss = paper_loss(module, scalings, LossWeights._make(loss_weights), kl_weight)
    initial = initial_variables(module, training.seed, x[:1], y[:1])
    steps = -(-len(examples) // size)
    falling = muon_for_convolutions(learning_rate, training.epochs * steps)
    optimiser = falling if muon else optax.adam(learning_rate)
    params = train(loss, initial, optimiser, batch_at, steps, training)
    if architecture.inverse_only:
        return Pair(architecture, Weights.of(params), scalings[0], scalings[1], jnp.zeros(()), {})
    return Pair.fitted(architecture, Weights.of(params), x, y, scalings)
