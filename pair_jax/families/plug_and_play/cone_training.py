"""Training the cone network on stored solves. Each stage adds the next rounds."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.core.pair import Pair
from pair_jax.families.plug_and_play.cone_rounds import (
    CONTEXT,
    ROUNDS,
    ConeNetwork,
    RoundInput,
    cone_round,
    denoised_start,
    round_input,
    unit_of,
)
from pair_jax.families.plug_and_play.model import PlugAndPlay
from pair_jax.families.plug_and_play.network import SLAB
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.problem import Problem
from pair_jax.learning.crops import Window, random_mirror, random_window
from pair_jax.learning.loop import LossValue, Training, initial_variables
from pair_jax.learning.stages import LATER_RATE, train_stage
from pair_jax.numerics.arrays import Variables, stacked
from pair_jax.numerics.devices import spread
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.progress import progress_bar

_CROP, _CROPS = 32, 40
_STAGES = {1: 0.2, 2: 0.2, 3: 0.2, ROUNDS: 0.4}  # the rounds seen, and the share of the steps

_start = jax.jit(denoised_start, static_argnums=(0, 1))
_round_input = jax.jit(round_input)
_round = jax.jit(cone_round, static_argnums=0)


class _Volume(NamedTuple):
    """Each round's input so far, and its mean squared error."""

    problem: Problem
    truth: Float[np.ndarray, "depth height width"]
    inputs: list[RoundInput]
    errors: list[float]

    def add(self, x: jax.Array) -> None:
        self.inputs.append(jax.device_get(_round_input(self.problem, x, len(self.inputs))))
        self.errors.append(float(np.mean((self.inputs[-1].planes[..., 0] - self.truth) ** 2)))


class _Batch(NamedTuple):
    slabs: Float[np.ndarray, "batch slices side side 2"]
    context: Float[np.ndarray, "batch context"]
    truth: Float[np.ndarray, "batch side side"]
    error: Float[np.ndarray, " batch"]


def train_cone_network(
    model: Pair[PlugAndPlayParams],
    scan_at: Callable[[int], tuple[LinearMap, np.ndarray, np.ndarray, np.ndarray]],
    count: int,
    training: Training,
    *,
    steps: int,
    learning_rate: float,
) -> Variables:
    """``steps`` in each epoch, on ``count`` scans that the model's denoiser starts.

    ``scan_at`` gives the physics, a volume, its data, and their deviations.
    """
    family = cast(PlugAndPlay, model.architecture)
    network, pool = ConeNetwork(family.width), []
    with progress_bar("Scanning", count, show=training.progress) as advance:
        for index in range(count):
            physics, truth, y, deviation = scan_at(index)
            params = model.params.replace(physics=physics)
            problem, x, pedestal = _start(family.network, family.schedule, params, y, deviation)
            truth = (truth / float(problem.scale) + float(pedestal)) / float(unit_of(problem))
            pool.append(_Volume(problem, truth, inputs=[], errors=[]))
            pool[-1].add(x)
            advance()
    blank = np.zeros((1, SLAB, 8, 8, 2), np.float32), np.zeros((1, CONTEXT), np.float32)
    variables = initial_variables(network, training.seed, *blank)

    def batch_at(rounds: int, epoch: int, step: int) -> _Batch:
        rng = training.rng(rounds, epoch, step)
        return stacked([_crop(pool[rng.integers(count)], rng) for _ in range(_CROPS)])

    for rounds, share in _STAGES.items():
        for one in pool:
            while (done := len(one.inputs)) < rounds:
                one.add(_round(network, variables, one.problem, one.inputs[-1], done - 1))
        variables = train_stage(
            network,
            blank,
            functools.partial(_loss, network),
            functools.partial(batch_at, rounds),
            training.stage(f"cone-{rounds}", f"up to round {rounds} of {ROUNDS}"),
            steps=max(round(share * steps), 1),
            learning_rate=learning_rate * (LATER_RATE if rounds > 1 else 1),
            start=variables,
        )
    return variables


def _crop(one: _Volume, rng: np.random.Generator) -> _Batch:
    """More likely a slab with much to correct, and of a later round."""
    index, axis = rng.integers(len(one.inputs), size=2).max(), rng.integers(3)
    order = [(0, *rng.permutation(2) + 1), (1, 0, 2), (2, 0, 1)][axis]
    planes = np.asarray(one.inputs[index].planes).transpose(*order, 3)
    truth, middle = one.truth.transpose(order), SLAB // 2

    def error(window: Window) -> float:
        return float(np.std(planes[window][middle, ..., 0] - truth[window][middle]))

    window = random_window(truth.shape, (SLAB, _CROP, _CROP), error, rng)
    mirror = random_mirror(3, rng)
    return _Batch(
        slabs=planes[window][mirror],
        context=np.append(one.inputs[index].context, axis == 0).astype(np.float32),
        truth=truth[window][mirror][middle].astype(np.float32),
        error=np.array(one.errors[index], np.float32),
    )


def _loss(network: ConeNetwork, variables: Variables, batch: _Batch) -> LossValue:
    """A crop's squared error counts against its whole volume's, so that all doses count alike."""
    slabs, context, truth, usual = spread(batch)
    x = jnp.asarray(network.apply(variables, slabs, context))
    error = 0.9 * jnp.maximum(x, 0) + 0.1 * x - truth
    return jnp.log1p(jnp.mean(error**2, axis=(1, 2)) / (2 * usual + 1e-6)).mean(), ({}, {})
