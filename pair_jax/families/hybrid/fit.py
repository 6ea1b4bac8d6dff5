"""Training the default pair: a backbone in closed form, then its network, through LSI."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax import limits
from pair_jax.core.pair import Pair
from pair_jax.families.hybrid.backbone import Backbone, fit_backbone
from pair_jax.families.hybrid.model import Hybrid
from pair_jax.families.hybrid.multiscale import Multiscale
from pair_jax.families.hybrid.params import Polish
from pair_jax.families.hybrid.polish import brightness
from pair_jax.families.hybrid.solver import evidence_of, thinned
from pair_jax.family import Preset
from pair_jax.inference.linear_lsi import Factors, LinearLsi
from pair_jax.inference.lsi import lsi
from pair_jax.layers.grid import is_image, is_spatial, to_grid
from pair_jax.layers.refiner import CONTEXT
from pair_jax.learning.augment import Augmenter
from pair_jax.learning.blend import best_blend
from pair_jax.learning.examples import floor_of
from pair_jax.learning.loop import LossValue
from pair_jax.learning.losses import log_error_loss, squared_errors
from pair_jax.learning.stages import train_stage
from pair_jax.learning.task import Task, Uninformative
from pair_jax.numerics.arrays import (
    Array,
    Data,
    Unknowns,
    Variables,
    flatten,
    per_sample,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.devices import device_memory, spread

_MOST_HELD = 128
_MOST_EPOCHS = 60  # by default: a small set is learned by heart after that
_STEPS_FOR_EACH_MASK = 64
# Freedom and smoothing: from leaving the network's answer as it is, to trusting flat regions.
_POLISHES = ((0.001, 0.0), (0.1, 0.0), (0.25, 0.3), (0.5, 1.0), (0.5, 2.0))


def fit_hybrid(
    task: Task,
    *,
    steps: int = 1500,
    rounds: int = 4,
    width: int | None = None,
    latent: int = 4096,
    masks: int = 20,
    unfamiliar: float = 0.25,
    polish: bool = True,
    learning_rate: float = 0.015,
    batch_size: int = 16,
) -> Pair:
    """Train a `Hybrid`.

    Args:
        steps: About how many steps to take, if the number of epochs is not given.
        latent: The most entries of an unknown that is its own latent. A larger image with sparse
            physics keeps three quarters as many frequencies, and anything else half as many
            principal components.
        masks: How many training masks are kept factorised at a time.
        unfamiliar: The share of the images that are distorted into other objects.
        polish: For images of up to ``latent`` pixels whose physics is known, let LSI reweight
            samples that the network was not trained for.
    """
    task.require_enough()
    examples, physics, shape = task.examples, task.physics, task.examples.unknown_shape
    side = latent // 2 if math.prod(shape) > latent else math.prod(shape)
    size = 4 * side**2 * (min(masks, steps) + 4)
    limits.require_memory(
        size, f"{masks} factorised masks", "Lower latent or masks", device_memory()
    )
    x, held = examples.sample(2048).unknowns(), task.held.sample(_MOST_HELD).pairs()
    spatial, augmenter = is_spatial(x), None
    if spatial and to_grid(x).shape[2] > 1:
        # A regression knows nothing of regions that no example reaches.
        augmenter = Augmenter.of(x, floor_of(x), unfamiliar if physics else 0.0)
    del x
    architecture = Hybrid(
        unknown_shape=shape,
        data_shape=examples.data_shape,
        rounds=rounds,
        width=width or (32 if spatial else 128),
        spatial=spatial,
        isotropic=bool(augmenter and augmenter.isotropic),
        bilateral=bool(augmenter and 1 in augmenter.mirrors),
    )
    if physics and physics.matrix is not None and is_image(shape) and math.prod(shape) > latent:
        architecture = Multiscale(**vars(architecture), latent=3 * latent // 4)
    rng = task.training.rng()
    backbone = fit_backbone(architecture, examples, held, physics, augmenter, latent, rng)
    _require_information(backbone.pair, x=held[0], y=held[1])

    size = min(batch_size, len(examples))
    training, steps_per_epoch = task.training.lasting(steps, len(examples), size, _MOST_EPOCHS)
    batches = _Batches(backbone, task, augmenter, size, steps_per_epoch, masks)
    grid = to_grid(held[0][:1], spatial)
    network = train_stage(
        architecture.refiner,
        (grid, grid, 0, lambda x: x, np.zeros((1, CONTEXT))),
        _loss,
        batches.at,
        training,
        steps=steps_per_epoch,
        learning_rate=learning_rate,
        decay=0,
    )
    pair = backbone.pair.replace(params=backbone.pair.params.replace(network=network))
    if physics:
        can_polish = is_image(shape) and math.prod(shape) <= latent
        return _with_polish(pair, task) if polish and can_polish else pair
    blend = _blend(pair, batches.first_masks(), x=held[0], y=held[1])
    return pair.replace(params=pair.params.replace(blend=blend))


_QUICK = {"steps": 100, "rounds": 2, "width": 24, "masks": 4}
PRESETS = (
    Preset("hybrid", fit_hybrid, keeps_support=True),
    Preset("quick-hybrid", fit_hybrid, _QUICK, brief=True, keeps_support=True),
)


class _Batch(NamedTuple):
    """The step makes the data, so that no batch waits for the device. ``y`` may be the physics."""

    pair: Pair
    factors: Factors
    x: np.ndarray
    y: np.ndarray | Callable[[Unknowns], Data]
    levels: np.ndarray
    seed: np.uint32

    def noisy(self) -> Data:
        y = self.y(spread(self.x)).astype(self.x.dtype) if callable(self.y) else spread(self.y)
        noise = jax.random.normal(jax.random.key(self.seed), y.shape, y.dtype)
        return y + per_sample(self.levels * root_mean_square(y), y) * noise


@dataclasses.dataclass
class _Batches:
    """Training batches, each under one mask from a bank that is slowly renewed."""

    backbone: Backbone
    task: Task
    augmenter: Augmenter | None
    size: int
    steps_per_epoch: int
    masks: int
    _slots: dict[int, tuple[int, Factors]] = dataclasses.field(default_factory=dict)

    def first_masks(self) -> list[Factors]:
        return [self._factors(slot, 0) for slot in range(min(self.masks, 4))]

    def at(self, epoch: int, step: int) -> _Batch:
        training, examples = self.task.training, self.task.examples
        rng, simulate = training.rng(epoch, step), self.backbone.simulate
        indices = training.batch_indices(len(examples), self.size, epoch, step)
        least, usual, most = self.backbone.levels
        ranges = np.where(rng.random((self.size, 1)) < 0.7, [usual / 2, 2.2 * usual], [least, most])
        levels = np.exp(rng.uniform(*np.log(ranges).T))
        if simulate:
            x = examples.unknowns(indices)
            x = self.augmenter(x, rng) if self.augmenter else x
        else:  # the pairs bring their own noise, to which more can only be added
            x, y = examples.pairs(indices)
            levels = np.sqrt(np.maximum(levels**2 - usual**2, 0))
        cycle, turn = divmod(epoch * self.steps_per_epoch + step, self.masks)
        slot = int(training.rng(0, 0, cycle).permutation(self.masks)[turn])
        # The last few steps of a run are not worth a new bank.
        generation = max(cycle - _STEPS_FOR_EACH_MASK // 4, 0) // _STEPS_FOR_EACH_MASK
        factors, seed = self._factors(slot, generation), rng.integers(2**32, dtype=np.uint32)
        return _Batch(self.backbone.pair, factors, x, simulate or y, levels.astype(x.dtype), seed)

    def _factors(self, slot: int, generation: int) -> Factors:
        if slot not in self._slots or self._slots[slot][0] != generation:
            pair, mask = self.backbone.pair, self.task.mask(generation * self.masks + slot)
            weight = pair.architecture.prior_weight * float(pair.noise_variance)
            self._slots[slot] = (
                generation,
                cast(Hybrid, pair.architecture).factorise(pair, mask, "y", weight),
            )
        return self._slots[slot][1]


@jax.jit
def _estimates(pair: Pair, factors: Factors, y: Data) -> tuple[Unknowns, Unknowns]:
    """The normalised estimate before and after the network."""
    architecture = cast(Hybrid, pair.architecture)
    y, mask = pair.data_scaling.normalise(y), jnp.broadcast_to(factors.weights, y.shape)
    problem = thinned(LinearLsi(pair, "y", jnp.zeros(()), mask, factors, exact=True))
    z, _ = problem.minimise(y)
    evidence = evidence_of(problem, y, architecture.estimate_noise(pair.params, y, mask), z)
    refined = architecture.run_network(problem.model.params, z, evidence)
    return architecture.linear_estimate(pair.params, z), refined


def _loss(network: Variables, batch: _Batch) -> LossValue:
    pair = batch.pair.replace(params=batch.pair.params.replace(network=network))
    _, refined = _estimates(pair, batch.factors, batch.noisy())
    return log_error_loss(refined, pair.unknown_scaling.normalise(spread(batch.x))), ({}, {})


def _require_information(pair: Pair, x: np.ndarray, y: np.ndarray) -> None:
    estimate, truth = jax.jit(lambda pair: (pair.encode_data(y), pair.encode_unknown(x)))(pair)
    explained = 1 - np.sum(squared_errors(estimate, truth)) / np.sum(np.square(truth))
    if not explained > 0.02:
        raise Uninformative(
            "On pairs set aside, a linear fit learns no more about x from y than guessing the mean "
            "does. Check that x[i] and y[i] belong together. If they do, give more pairs."
        )


def _with_polish(pair: Pair, task: Task) -> Pair:
    """With whichever polish does best on held examples with little noise."""
    assert task.physics is not None
    known = np.asarray(pair.unknown_scaling.normalise(task.examples.sample(2048).unknowns()))
    ceiling = np.quantile(flatten(known).max(axis=1), 0.99)
    most = np.quantile(brightness(known, pair.params.floor, ceiling), 0.99)
    x = task.held.sample(16).unknowns()
    noise = task.training.rng().standard_normal((len(x), *pair.data_shape), np.float32)
    usual = float(pair.data_scaling.scale * pair.noise_variance**0.5)
    deviations = per_sample(usual * np.resize(np.array([0.1, 0.3], x.dtype), len(x)), noise)
    y, mask = task.physics.simulate(x) + deviations * noise, task.mask(0)
    candidates = []
    for freedom, smoothing in _POLISHES:
        polish = Polish.on_device(
            pair.dtype, ceiling=ceiling, brightness=most, freedom=freedom, smoothing=smoothing
        )
        model = pair.replace(params=pair.params.replace(polish=polish))
        errors = root_mean_square(np.asarray(lsi(model, y, mask, check=False).x) - x)
        candidates.append((np.log(np.nan_to_num(errors, nan=np.inf) + 1e-30).mean(), model))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _blend(pair: Pair, bank: list[Factors], x: np.ndarray, y: np.ndarray) -> Array:
    truth, shares = pair.unknown_scaling.normalise(x), []
    for factors in bank:
        linear, refined = in_batches(functools.partial(_estimates, pair, factors), y)
        shares.append(best_blend(linear, refined, truth))
    return jnp.asarray(np.mean(shares), x.dtype)
