"""Learning from the examples set aside what is familiar, and how far off its estimates are."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from pair_jax.core.pair import Calibration, Pair
from pair_jax.inference.ensembles import MEMBERS
from pair_jax.inference.lsi import lsi
from pair_jax.inference.preparation import as_trained
from pair_jax.learning.examples import floor_of
from pair_jax.learning.loop import initial_variables
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import Array, Variables, flatten, per_sample, root_mean_square
from pair_jax.numerics.batching import in_batches
from pair_jax.trust.calibrated import FEWEST, Calibrated, KeptPairs
from pair_jax.trust.intervals import (
    COVERAGE,
    LEVELS,
    OVERALL,
    ErrorModel,
    Intervals,
    features,
    noise_feature,
)
from pair_jax.trust.scores import fit_novelty, scores
from pair_jax.trust.trials import Trials, run_trials

_FIRST_MASK = 10_000  # past those of training
_ENTRIES_OF_EACH = 1024
_KEPT_BYTES, _MOST_KEPT = 2**25, 128
_AIR_WEIGHT = 0.1
_STEPS, _STEP_ENTRIES = 2000, 1024


def calibration_of(model: Pair, task: Task, *, brief: bool) -> Calibration:
    """Reconstruct the held examples under many masks and noise levels, and fit to the outcome."""
    if len(task.held) < FEWEST:
        return Calibration()
    known = task.examples.sample(4096).unknowns()
    shift, scale = float(model.unknown_scaling.shift), float(model.unknown_scaling.scale)
    floor = floor_of(known)
    air = -np.inf if floor is None else floor + 0.05 * scale
    novelty = fit_novelty((known - shift) / scale, model.dtype)
    del known

    masks, size = (20, 32) if model.architecture.solves_quickly else (8, 8)
    masks = 5 if brief else masks
    size = 16 if brief or math.prod(model.data_shape) > 2**15 else size
    order = np.resize(task.training.rng(0, 0, 0, 0, 0).permutation(len(task.held)), (masks, size))

    def trial(index: int, rng: np.random.Generator) -> Trials:
        (x, y), mask = task.held.pairs(order[index]), task.mask(_FIRST_MASK + index)
        y = model.acquisition.spoiled(y, rng) if model.acquisition else _renoised(task, x, y, rng)
        result, masks = lsi(model, y, mask, samples=MEMBERS), np.broadcast_to(mask, y.shape)
        trusted = masks if result.distrusted is None else masks & ~result.distrusted
        plain, seen = as_trained(model, result, y, trusted)
        score = functools.partial(scores, model, novelty)
        values, conditions = in_batches(score, plain.x, plain.y, seen, trusted)
        noise = noise_feature(model, result, masks)
        return Trials(
            example=order[index],
            features=features(model, result.x, result.samples, masks, noise),
            errors=np.abs(flatten(np.asarray(result.x) - x)) / scale,
            inside=flatten(x > air),
            scores=values,
            conditions=conditions,
        )

    entries = min(math.prod(model.unknown_shape), _ENTRIES_OF_EACH)
    trials = run_trials(trial, masks, task.training, entries=entries)
    each = 4 * (math.prod(model.unknown_shape) + math.prod(model.data_shape))
    x, y = task.held.sample(int(np.clip(_KEPT_BYTES // each, FEWEST, _MOST_KEPT))).pairs()
    return Calibrated.on_device(
        model.dtype,
        novelty=novelty,
        reference=trials.reference(model.dtype),
        intervals=_fit_intervals(trials),
        examples=KeptPairs.on_device(model.dtype, x=x, y=y),
        air=air,
        axis=_gap_axis(task),
    )


def _renoised(task: Task, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A third of the samples get another noise level. Without physics it can only be higher."""
    if task.physics:
        clean = task.physics.simulate(x)
        deviations = root_mean_square(y - clean) * np.exp(rng.uniform(-2.3, 0.8, len(y)))
    else:
        clean, deviations = y, root_mean_square(y) * np.exp(rng.uniform(-5, -2.3, len(y)))
    noisy = clean + per_sample(deviations, y).astype(y.dtype) * rng.standard_normal(
        y.shape, np.float32
    )
    return np.where(per_sample(np.arange(len(y)) % 3 == 2, y), noisy, y)


def _fit_intervals(trials: Trials) -> Intervals:
    """Fit the error model, then scale its widths on examples that it cannot have learned."""
    scaling = trials.example % 5 < 2
    (inputs, errors, inside), others = (
        [np.concatenate(array) for array in (some.features, some.errors, some.inside)]
        for some in map(trials.take, (~scaling, scaling))
    )
    batches = np.random.default_rng(0).integers(len(errors), size=(_STEPS, _STEP_ENTRIES))
    weights = np.where(inside, 1, _AIR_WEIGHT).astype(errors.dtype)
    network = _descend(
        initial_variables(ErrorModel(), 0, inputs[:1]), inputs, errors, weights, batches
    )
    inputs, errors, inside = others
    chosen = inside if inside.any() else ~inside
    inputs, errors, predict = inputs[chosen], errors[chosen], jax.jit(ErrorModel().apply)

    def widths() -> np.ndarray:
        return np.exp(np.asarray(predict(network, inputs))[:, 0])

    last, power = network["params"]["Dense_2"], best_power(widths(), errors)
    last.update({name: values.at[..., 0].multiply(power) for name, values in last.items()})
    # As in conformal prediction, a new example may be the worst of them all.
    count = len(np.unique(trials.example[scaling]))
    levels = np.minimum(np.multiply(LEVELS, 1 + 1 / count), np.add(LEVELS, 1) / 2)
    return Intervals(network=network, factors=np.quantile(errors / widths(), levels))


def best_power(widths: np.ndarray, errors: np.ndarray) -> float:
    """The power of the widths with the best interval score, once they are scaled to cover.

    On new examples the network is too sure: its narrow intervals miss, and its wide ones waste.
    """

    def score(power: float) -> float:
        half = widths**power
        miss = errors - half * np.quantile(errors / half, COVERAGE)
        return np.mean(np.maximum(COVERAGE * miss, (COVERAGE - 1) * miss))

    return min(np.linspace(0.5, 1, 11).tolist(), key=score)


@jax.jit
def _descend(
    initial: Variables, inputs: Array, errors: Array, weights: Array, batches: Array
) -> Variables:
    optimiser = optax.adamw(optax.cosine_decay_schedule(0.01, _STEPS), weight_decay=0.05)

    def loss(network: Variables, chosen: Array) -> Array:
        # What a whole sample shares is blurred, or the network would tell the examples apart by it.
        blur = jax.random.uniform(
            jax.random.key(chosen[0]), (len(chosen), OVERALL), errors.dtype, -0.15, 0.15
        )
        logs: PyTree = ErrorModel().apply(network, inputs[chosen].at[:, -OVERALL:].add(blur))
        error = errors[chosen] + 1e-4
        # A quantile of the log is the log of the quantile.
        miss = jnp.log(error) - logs[:, 0]
        pinball = weights[chosen] * jnp.maximum(COVERAGE * miss, (COVERAGE - 1) * miss)
        # Least at the log of the mean absolute error, of which a normal deviation is 1.25 times.
        return jnp.mean(5 * pinball + 1.25 * error * jnp.exp(-logs[:, 1]) / 4 + logs[:, 1] / 4)

    def step(state: PyTree, chosen: Array) -> tuple[PyTree, None]:
        network, moments = state
        gradient = jax.tree.map(lambda g: jnp.clip(g, -1, 1), jax.grad(loss)(network, chosen))
        updates, moments = optimiser.update(gradient, moments, network)
        return (optax.apply_updates(network, updates), moments), None

    return jax.lax.scan(step, (initial, optimiser.init(initial)), batches)[0][0]


def _gap_axis(task: Task) -> int:
    """The axis of the data along which the masks most often vary."""
    masks = [task.mask(index) for index in range(20)]
    axes = range(masks[0].ndim)
    return int(np.argmax([sum(int(np.diff(mask, axis=a).any()) for mask in masks) for a in axes]))
