"""Training the convolutional ``d_x``, on conditionals under random gaps and added noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import PyTree

from pair_jax.core.statistics import Scaling
from pair_jax.families.nonlinear import decoder as images
from pair_jax.families.nonlinear.model import Nonlinear
from pair_jax.families.nonlinear.params import Coordinates, Decoder
from pair_jax.layers.grid import to_grid
from pair_jax.learning.factors import FactorModel, Information
from pair_jax.learning.loop import LossValue
from pair_jax.learning.stages import train_stage
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import Array, Scalar, Variables, flatten, per_sample
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.devices import spread

_MASKS, _MASK_BYTES = 400, 2**29
_MOST_NOISE = 0.4  # of the data's variation: so much white noise stands in for model error
_LATENT_SHARE = 8  # one example in so many is decoded from its own latent
_DROPOUT, _RIDGE = 0.1, 0.02
_EPOCHS, _MOST_PASSES = 10, 60


class DecoderTrainer:
    """Fits the linear parts of a `Decoder` to flat, normalised pairs, and then trains the rest."""

    def __init__(
        self,
        task: Task,
        family: Nonlinear,
        scalings: tuple[Scaling, Scaling],
        unknown: Coordinates,
        factors: FactorModel,
        pairs: tuple[np.ndarray, np.ndarray],
        classes: np.ndarray | None,
    ) -> None:
        self.task, self.family, self.scalings = task, family, scalings
        self.unknown, self.factors, self.width = unknown, factors, max(family.width // 6, 2)
        x, y = pairs
        planes = np.asarray(
            in_batches(functools.partial(_planes, classes), x.reshape(-1, *family.unknown_shape))
        )
        usual = planes.mean(axis=0)
        centred = flatten(planes - usual)
        scale = centred.std() + 1e-12
        axes, variance = np.asarray(factors.axes, float), np.asarray(factors.variance, float)
        covariance = np.linalg.inv(np.eye(len(axes)) + axes / variance @ axes.T)
        u = np.asarray(factors.warp(y) - factors.mean) @ (covariance @ (axes / variance)).T
        moments = u.T @ u / len(u) + covariance + _RIDGE * np.eye(len(axes))
        z, signal = np.asarray(unknown.of_values(x)), np.sum(axes**2, axis=0)
        loudest = max(_MOST_NOISE**2 * np.mean(signal) / np.mean(variance), 16)
        self.decoder = Decoder.on_device(
            x.dtype,
            network={},
            usual=usual,
            scale=scale,
            readout=np.linalg.solve(moments, u.T @ centred / (len(u) * scale)),
            latent_planes=np.linalg.lstsq(z, centred / scale)[0],
            tempers=np.geomspace(1, loudest, 3),
            classes=classes,
            local=np.sqrt(np.mean(signal + variance))
            if family.data_shape == family.unknown_shape
            else None,
            temperature=1,
        )

    def trained(self, steps: int, learning_rate: float, size: int) -> Decoder:
        task, decoder, family = self.task, self.decoder, self.family
        training, count = task.training, len(task.examples)
        one_pass = -(-count // size)
        each = one_pass if training.epochs else -(-min(steps, _MOST_PASSES * one_pass) // _EPOCHS)
        training = training.with_epochs(_EPOCHS)
        bank = self._bank(min(_MASKS, max(each * training.epochs // 4, 20)))
        network = images.network_for(decoder, family.unknown_shape, self.width)

        def batch(epoch: int, step: int) -> PyTree:
            rng = training.rng(epoch, step)
            x, y = task.examples.pairs(rng.integers(count, size=size))
            chosen = rng.integers(len(bank[0]), size=size)
            # Noise that the conditional is not told of, so that the network learns to notice it.
            level = np.exp(rng.uniform(-2, np.log(decoder.tempers[-1]) / 2, size))
            level *= rng.random(size) < 0.6
            rows = jax.tree.map(lambda array: array[chosen], bank)
            normal = rng.standard_normal((size, y[0].size), np.float32)
            seen = self._seen(x, y, rows, level.astype(y.dtype), normal, size // _LATENT_SHARE)
            dropout = (rng.random((size, images.HIDDEN)) > _DROPOUT) / (1 - _DROPOUT)
            return decoder, *seen, rng.random((size, 2)) < 0.5, dropout.astype(y.dtype)

        def loss(variables: Variables, batch: PyTree) -> LossValue:
            x, *inputs = spread(batch[1:])
            return _loss(batch[0], network.apply(variables, batch[0], *inputs), x), ({}, {})

        _, _, seen, *_ = batch(0, 0)
        variables = train_stage(
            network,
            [decoder, seen],
            loss,
            batch,
            training,
            steps=each,
            learning_rate=learning_rate,
            decay=0.1,
        )
        return self._tempered(decoder.replace(network=variables), bank)

    def _bank(self, most: int) -> PyTree:
        """Masks as weights, some for noisier data, with all that follows from the weights alone."""
        decoder, variance = self.decoder, np.asarray(self.factors.variance)
        each = 4 * (len(variance) + len(decoder.readout) ** 2 + 3 * decoder.usual.size)
        count = int(np.clip(_MASK_BYTES // each, 20, most))
        masks = flatten(np.stack([self.task.mask(index) for index in range(count)]))
        draws = self.task.training.rng(1, 0, 0).random((count, 1))
        weights = masks / variance / float(decoder.tempers[-1]) ** np.maximum(6 * draws - 5, 0)
        weights = weights.astype(variance.dtype)
        prepare = functools.partial(_prepared, decoder, self.factors)
        return weights, *jax.device_get(in_batches(prepare, weights, size=4))

    def _seen(self, x: np.ndarray, y: np.ndarray, *more: PyTree) -> tuple[Array, images.Seen]:
        return _seen(self.decoder, self.factors, self.unknown, self.scalings, x, y, *more)

    def _tempered(self, decoder: Decoder, bank: PyTree) -> Decoder:
        """With the temperature that suits the examples set aside, on which it is less sure."""
        held, family, found = self.task.held.sample(256), self.family, []
        apply = jax.jit(images.network_for(decoder, family.unknown_shape, self.width).apply)
        for first in range(0, max(len(held), 64), 16):
            chosen = np.arange(first, first + 16)
            x, y = held.pairs(chosen % len(held))
            rows = jax.tree.map(lambda array, at=chosen: array[at % len(array)], bank)
            truth, seen = self._seen(x, y, rows, np.zeros(16, y.dtype), 0 * flatten(y), 0)
            out, thin = np.asarray(apply(decoder.network, decoder, seen)), -(-x[0].size // 1021)
            found.append((out.reshape(-1, out.shape[-1])[::thin], np.ravel(truth)[::thin]))
        out, x = map(np.concatenate, zip(*found, strict=True))
        if decoder.classes is None:
            temperature = np.sqrt(np.mean(((out[:, 0] - x) / np.exp(out[:, 1])) ** 2))
        else:
            loss = jax.jit(lambda temperature, out, x: _loss(decoder, out / temperature, x))
            temperature = scipy.optimize.minimize_scalar(
                lambda value: float(loss(np.float32(value), out, x)), bounds=(0.5, 5)
            ).x
        return decoder.replace(temperature=jnp.asarray(temperature, x.dtype))


def _loss(decoder: Decoder, out: PyTree, x: Array) -> Scalar:
    if decoder.classes is not None:
        return -jnp.sum(jax.nn.log_softmax(out) * _members(decoder.classes, x), axis=-1).mean()
    squares = (out[..., 0] - x) ** 2
    # The deviation learns from the mean's errors, and has no say in which of them matter.
    fit = (jax.lax.stop_gradient(squares) + 1e-6) * jnp.exp(-2 * out[..., 1]) / 2 + out[..., 1]
    return jnp.log(flatten(squares).mean(axis=1) + 0.01).mean() + 0.1 * fit.mean()


def _members(classes: Array, x: Array) -> Array:
    edges = (classes[1:] + classes[:-1]) / 2
    return jax.nn.one_hot(jnp.sum(x[..., None] > edges, axis=-1), len(classes), dtype=x.dtype)


@jax.jit
def _planes(classes: Array | None, x: Array) -> Array:
    """On the coarse grid: the unknowns, or where they have each class but the first."""
    grid = to_grid(x)
    if classes is not None:
        grid = _members(classes, grid)[..., 1:].reshape(*grid.shape[:3], -1)
    shape = len(x), *images.coarse_grid(grid.shape[1:]), grid.shape[-1]
    return jax.image.resize(grid, shape, "linear")


@jax.jit
def _prepared(decoder: Decoder, factors: FactorModel, weights: Array) -> tuple[Information, Array]:
    known = jax.lax.map(factors.information, weights)
    return known, jax.lax.map(functools.partial(images.known_planes, decoder), known)


@jax.jit
def _seen(
    decoder: Decoder,
    factors: FactorModel,
    unknown: Coordinates,
    scalings: tuple[Scaling, Scaling],
    x: Array,
    y: Array,
    rows: PyTree,
    level: Array,
    normal: Array,
    latents: int,
) -> tuple[Array, images.Seen]:
    """The normalised unknowns and the network's input, in which the first few are ``latents``."""
    x, y, weights = scalings[0].normalise(x), flatten(scalings[1].normalise(y)), rows[0]
    told = jnp.where(weights > 0, 1 / weights - factors.variance, 0).clip(0)
    warped = factors.warp(y) + normal * jnp.sqrt(told + level[:, None] ** 2 * factors.variance)
    both = (
        images.of_latent(decoder, unknown.of_values(flatten(x)), y.shape[1]),
        images.of_data(decoder, factors, warped, *rows),
    )
    is_latent = jnp.arange(len(x)) < latents
    return x, jax.tree.map(lambda a, b: jnp.where(per_sample(is_latent, a), a, b), *both)
