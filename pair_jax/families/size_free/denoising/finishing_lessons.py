"""Training the finisher on stored solves. Each stage adds the rounds that the last one reaches."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.families.size_free.denoising import finishing
from pair_jax.families.size_free.denoising.finishing import CONTEXT, ROUNDS, Finisher, Sight
from pair_jax.families.size_free.denoising.network import SLAB, Denoiser
from pair_jax.families.size_free.denoising.problem import Problem
from pair_jax.learning.loop import LossValue, Training, initial_variables, train
from pair_jax.learning.optimiser import muon_with_adam
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.devices import spread
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.progress import progress_bar

Scan = tuple[LinearMap, np.ndarray, np.ndarray, np.ndarray]
"""The physics, a volume, its data, and their deviations."""

_CROP, _CROPS = 32, 40
_STAGES = {1: 0.2, 2: 0.2, 3: 0.2, ROUNDS: 0.4}  # the rounds seen, and the share of the steps
_LATER_RATE = 0.6

_begun = jax.jit(finishing.begun, static_argnums=0)
_sight = jax.jit(finishing.sight)
_answer = jax.jit(finishing.answer, static_argnums=0)


class _Volume(NamedTuple):
    """``errors`` holds each round's mean squared error so far."""

    problem: Problem
    truth: Float[np.ndarray, "depth height width"]
    sights: list[Sight]
    errors: list[float]

    def add(self, x: jax.Array) -> None:
        self.sights.append(jax.device_get(_sight(self.problem, x, len(self.sights))))
        self.errors.append(float(np.mean((self.sights[-1].planes[..., 0] - self.truth) ** 2)))


class _Batch(NamedTuple):
    slabs: Float[np.ndarray, "batch slices side side 2"]
    context: Float[np.ndarray, "batch context"]
    truth: Float[np.ndarray, "batch side side"]
    error: Float[np.ndarray, " batch"]


def train_finisher(
    denoiser: Denoiser,
    variables: Variables,
    scan_at: Callable[[int], Scan],
    count: int,
    training: Training,
    steps: int,
    learning_rate: float,
) -> Variables:
    """``steps`` in each epoch, on ``count`` scans that the denoiser's ``variables`` begin."""
    network, pool = Finisher(denoiser.width), []
    with progress_bar("Scanning", count, show=training.progress) as advance:
        for index in range(count):
            physics, truth, y, deviation = scan_at(index)
            problem, x = _begun(denoiser, variables, physics, y, deviation)
            truth = truth / float(problem.scale * finishing.unit_of(problem))
            pool.append(_Volume(problem, truth, [], []))
            pool[-1].add(x)
            advance()
    blank = np.zeros((1, SLAB, 8, 8, 2), np.float32), np.zeros((1, CONTEXT), np.float32)
    weights = initial_variables(network, training.seed, *blank)

    def batch(rounds: int, epoch: int, step: int) -> _Batch:
        rng = training.rng(rounds, epoch, step)
        crops = [_crop(pool[rng.integers(count)], rng) for _ in range(_CROPS)]
        return _Batch(*(np.stack(part).astype(np.float32) for part in zip(*crops, strict=True)))

    for rounds, share in _STAGES.items():
        for one in pool:
            while len(one.sights) < rounds:
                one.add(finishing.unit_of(one.problem) * _answer(network, weights, one.sights[-1]))
        own = max(round(share * steps), 1)
        rate = learning_rate * (_LATER_RATE if rounds > 1 else 1)
        stage = dataclasses.replace(
            training,
            checkpoints=training.checkpoints and training.checkpoints / f"finisher-{rounds}",
            label=f"{training.label} up to round {rounds} of {ROUNDS}",
        )
        optimiser = muon_with_adam(rate, own * training.epochs, decay=0.05)
        loss, batches = functools.partial(_loss, network), functools.partial(batch, rounds)
        weights = train(loss, jax.device_get(weights), optimiser, batches, own, stage)
    return weights


def _crop(one: _Volume, rng: np.random.Generator) -> tuple[np.ndarray | float, ...]:
    """Of two random slabs, more likely the one with more to correct. Later rounds count more."""
    index, axis = rng.integers(len(one.sights), size=2).max(), rng.integers(3)
    order = [(0, *rng.permutation(2) + 1), (1, 0, 2), (2, 0, 1)][axis]
    planes = np.asarray(one.sights[index].planes).transpose(*order, 3)
    truth = one.truth.transpose(order)
    sizes = np.array([SLAB, _CROP, _CROP])
    spare = np.array(truth.shape) - sizes
    corners = np.clip(rng.integers(-sizes // 4, spare + sizes // 4 + 1, (2, 3)), 0, spare)
    windows = [tuple(map(slice, corner, corner + sizes)) for corner in corners]
    errors = [np.std(planes[w][2, ..., 0] - truth[w][2]) + 1e-6 for w in windows]
    window = windows[int(rng.random() * sum(errors) > errors[0])]
    mirror = tuple(slice(None, None, 2 * sign - 1) for sign in rng.integers(2, size=3))
    context = np.append(one.sights[index].context, axis == 0)
    return planes[window][mirror], context, truth[window][mirror][SLAB // 2], one.errors[index]


def _loss(network: Finisher, variables: Variables, batch: _Batch) -> LossValue:
    """A crop's squared error counts against its whole volume's, so that all doses count alike."""
    slabs, context, truth, usual = spread(batch)
    x = jnp.asarray(network.apply(variables, slabs, context))
    error = 0.9 * jnp.maximum(x, 0) + 0.1 * x - truth
    return jnp.log1p(jnp.mean(error**2, axis=(1, 2)) / (2 * usual + 1e-6)).mean(), ({}, {})
