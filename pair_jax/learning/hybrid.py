"""Training the default pair: a backbone in closed form, then its network, through LSI."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pair_jax.batching import in_batches
from pair_jax.inference.linear_lsi import Factors, LinearLsi, factorise
from pair_jax.learning.augment import Augmenter
from pair_jax.learning.backbone import Backbone, fit_backbone, floor_of
from pair_jax.learning.loop import Training, train
from pair_jax.learning.losses import log_error_loss, squared_errors
from pair_jax.learning.masks import training_mask
from pair_jax.learning.physics import Simulator
from pair_jax.networks.grid import is_spatial, to_grid
from pair_jax.networks.hybrid import Hybrid
from pair_jax.networks.refiner import Refiner
from pair_jax.pair import Array, Pair, Params, per_sample, root_mean_square

_FEWEST_PAIRS = 32
_MOST_EPOCHS = 60  # by default: a small set is learned by heart after that
_STEPS_FOR_EACH_MASK = 64


def fit_hybrid(
    x: np.ndarray,
    y: np.ndarray,
    training: Training,
    physics: Simulator | None,
    *,
    steps: int = 900,
    rounds: int = 4,
    width: int | None = None,
    latent: int = 4096,
    masks: int = 20,
    unfamiliar: float = 0.25,
    learning_rate: float = 0.015,
    batch_size: int = 16,
) -> Pair:
    """Train a `Hybrid`.

    Args:
        physics: The forward map, if it is known and affine.
        steps: About how many steps to take, if the number of epochs is not given.
        latent: An unknown with more entries is reduced to half this many principal components.
        masks: How many training masks are kept factorised at a time.
        unfamiliar: The share of the images that are distorted into other objects.
    """
    if len(x) < _FEWEST_PAIRS:
        raise ValueError(
            f"{len(x)} examples are too few to learn from. Give at least {_FEWEST_PAIRS}, and "
            "better 200 or more."
        )
    spatial = is_spatial(x)
    architecture = Hybrid(
        unknown_shape=x.shape[1:],
        data_shape=y.shape[1:],
        rounds=rounds,
        width=width or (32 if spatial else 128),
        spatial=spatial,
    )
    rng = training.rng()
    chosen = rng.permutation(len(x))[: min(len(x) // 8, 128)]
    held = x[chosen], y[chosen]
    x, y = np.delete(x, chosen, axis=0), np.delete(y, chosen, axis=0)
    augmenter = None
    if spatial and to_grid(x).shape[2] > 1:
        # A regression knows nothing of regions that no example reaches.
        augmenter = Augmenter.of(x, floor_of(x), unfamiliar if physics else 0.0)
    backbone = fit_backbone(architecture, x, y, held, physics, augmenter, latent, rng)
    _require_information(backbone.pair, *held)

    batch_size = min(batch_size, len(x))
    steps_per_epoch = -(-len(x) // batch_size)
    if not training.epochs:
        steps_per_epoch = min(steps_per_epoch, steps)
        epochs = min(round(steps / steps_per_epoch), _MOST_EPOCHS)
        training = dataclasses.replace(training, epochs=epochs)
    batches = _Batches(backbone, x, y, augmenter, training, batch_size, steps_per_epoch, masks)
    optimiser = _optimiser(learning_rate, training.epochs * steps_per_epoch)
    initial = _initial_network(architecture, x, training.seed)
    network = train(_loss, initial, optimiser, batches.at, steps_per_epoch, training)
    pair = backbone.pair.replace(params={**backbone.pair.params, "network": network})
    if physics:
        return pair
    return pair.replace(params={**pair.params, "blend": _blend(pair, batches.bank[:4], *held)})


@dataclasses.dataclass
class _Batches:
    """Training batches, each under one mask from a bank that is slowly renewed."""

    backbone: Backbone
    x: np.ndarray
    y: np.ndarray
    augmenter: Augmenter | None
    training: Training
    size: int
    steps_per_epoch: int
    masks: int
    _slots: dict[int, tuple[int, Factors]] = dataclasses.field(default_factory=dict)

    @property
    def bank(self) -> list[Factors]:
        return [self._factors(slot, 0) for slot in range(min(self.masks, 4))]

    def at(self, epoch: int, step: int) -> tuple[Pair, Factors, np.ndarray, np.ndarray]:
        rng, simulate = self.training.rng(epoch, step), self.backbone.simulate
        indices = self.training.batch_indices(len(self.x), self.size, epoch, step)
        x, y = self.x[indices], self.y[indices]
        least, usual, most = self.backbone.levels
        ranges = np.where(rng.random((len(x), 1)) < 0.7, [usual / 2, 2.2 * usual], [least, most])
        levels = np.exp(rng.uniform(*np.log(ranges).T))
        if simulate:
            x = self.augmenter(x, rng) if self.augmenter else x
            y = simulate(x)
        else:  # the pairs bring their own noise, to which more can only be added
            levels = np.sqrt(np.maximum(levels**2 - usual**2, 0))
        deviations = per_sample(levels * root_mean_square(y), y).astype(y.dtype)
        y = y + deviations * rng.standard_normal(y.shape, np.float32)
        cycle, turn = divmod(epoch * self.steps_per_epoch + step, self.masks)
        slot = int(self.training.rng(0, 0, cycle).permutation(self.masks)[turn])
        return self.backbone.pair, self._factors(slot, cycle // _STEPS_FOR_EACH_MASK), x, y

    def _factors(self, slot: int, generation: int) -> Factors:
        if slot not in self._slots or self._slots[slot][0] != generation:
            pair, index = self.backbone.pair, generation * self.masks + slot
            mask = training_mask(pair.data_shape, index, self.training.rng(0, 0, 0, index))
            weight = pair.architecture.prior_weight * float(pair.noise_variance)
            self._slots[slot] = generation, factorise(pair, mask, "y", weight)
        return self._slots[slot][1]


@jax.jit
def _estimates(pair: Pair, factors: Factors, y: Array) -> tuple[Array, Array]:
    """The normalised estimate before and after the network."""
    architecture, params = pair.architecture, pair.params
    assert isinstance(architecture, Hybrid)
    y, mask = pair.data_scaling.normalise(y), jnp.broadcast_to(factors.mask, y.shape)
    problem = LinearLsi(pair, "y", jnp.zeros(()), mask, factors, exact=True)
    z, _ = problem.minimise(y)
    noise = architecture.estimate_noise(params, y, mask)
    share = jnp.full_like(noise, factors.mask.mean())
    refined = architecture.run_network(params, z, problem.corrector(y, z), noise, share)
    return architecture.linear_estimate(params, z), refined


def _loss(network: Params, batch: tuple[Pair, Factors, Array, Array]) -> Any:
    pair, factors, x, y = batch
    _, refined = _estimates(pair.replace(params={**pair.params, "network": network}), factors, y)
    return log_error_loss(refined, pair.unknown_scaling.normalise(x)), ({}, {})


def _initial_network(architecture: Hybrid, x: np.ndarray, seed: int) -> Params:
    grid = to_grid(x[:1], architecture.spatial)
    refiner, context = Refiner(architecture.rounds, architecture.width), np.zeros((1, 2))
    # The default generator takes many seconds to compile for so many layers.
    key = jax.random.key(seed, impl="rbg")
    return dict(jax.jit(lambda key: refiner.init(key, grid, grid, 0, lambda x: x, context))(key))


def _optimiser(rate: float, steps: int) -> optax.GradientTransformation:
    """Muon for the kernels and Adam for the rest: in few steps, far ahead of Adam alone."""
    warm_up = min(30, math.ceil(steps / 10))

    def schedule(step: Any) -> Array:
        return jnp.minimum((step + 1) / warm_up, jnp.clip((1 - step / steps) / 0.7, 0, 1))

    def label(path: Any, leaf: Array) -> str:
        return "muon" if leaf.ndim == 2 and "context" not in jax.tree_util.keystr(path) else "adam"

    rules = {
        "muon": optax.contrib.muon(rate, beta=0.9),
        "adam": optax.adam(rate / 5, b2=0.99),
    }
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.partition(rules, functools.partial(jax.tree.map_with_path, label)),
        optax.scale_by_schedule(schedule),
    )


def _require_information(pair: Pair, x: np.ndarray, y: np.ndarray) -> None:
    estimate, truth = jax.jit(lambda pair: (pair.encode_data(y), pair.encode_unknown(x)))(pair)
    explained = 1 - np.sum(squared_errors(estimate, truth)) / np.sum(np.square(truth))
    if not explained > 0.02:
        raise ValueError(
            "On pairs set aside, a linear fit learns no more about x from y than guessing the mean "
            "does. Check that x[i] and y[i] belong together. If they do, give more pairs, or "
            "transform y so that it depends on x more nearly linearly."
        )


def _blend(pair: Pair, bank: list[Factors], x: np.ndarray, y: np.ndarray) -> Array:
    """How much of the network's change to keep: on few pairs it may have learned them by heart."""
    truth = np.asarray(pair.unknown_scaling.normalise(x))
    shares, scores = np.linspace(0, 1, 11, dtype=x.dtype), np.zeros(11)
    for factors in bank:
        linear, refined = map(
            np.asarray, in_batches(functools.partial(_estimates, pair, factors), y)
        )
        for index, share in enumerate(shares):
            scores[index] += np.log(np.mean((linear + share * (refined - linear) - truth) ** 2))
    return jnp.asarray(shares[np.argmin(scores)])
