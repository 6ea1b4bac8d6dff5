"""Training the nonlinear pair: ``d_y``, ``d_x``, and ``e_y`` under random gaps."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.statistics import Gaussian, Scaling
from pair_jax.families.nonlinear.decoder_training import DecoderTrainer
from pair_jax.families.nonlinear.mixture import fit_mixture
from pair_jax.families.nonlinear.model import Nonlinear
from pair_jax.families.nonlinear.networks import (
    Perceptron,
    encoder_outputs,
    predict_data,
    propose,
    run_perceptron,
)
from pair_jax.families.nonlinear.params import Coordinates, NonlinearParams, Search
from pair_jax.families.nonlinear.statistics import (
    coordinates,
    residual_model,
    with_trust,
)
from pair_jax.family import Preset
from pair_jax.inference.completion import OWN
from pair_jax.inference.lsi import lsi
from pair_jax.layers.grid import SHORTEST_AXIS, to_grid
from pair_jax.learning.factors import Warp, fit_factors, fit_warp
from pair_jax.learning.loop import LossValue
from pair_jax.learning.stages import train_stage
from pair_jax.learning.support import classes_of
from pair_jax.learning.task import Task, Uninformative
from pair_jax.numerics.arrays import AnyArray, Array, Variables, flatten
from pair_jax.numerics.devices import spread
from pair_jax.progress import Span

_MOST_EXAMPLES, _MOST_KNOWN, _IMAGINED = 50_000, 1024, 40_000
_LATENT, _MOST_COORDINATES = 32, 256
_BLURRED = 0.05  # of an image's variance, if its latent leaves out more
_MASK_BYTES = 2**25
_EPOCHS = 5  # in which the default steps are saved
_MOST_PASSES = 400


def fit_nonlinear(
    task: Task,
    *,
    steps: int = 3000,
    width: int = 192,
    latent: int | None = None,
    learning_rate: float = 0.01,
    batch_size: int = 256,
) -> Pair:
    """Train a `Nonlinear`.

    Args:
        steps: About how many each network takes, if the number of epochs is not given.
        width: Of the dense networks. A convolutional decoder has a sixth as many channels, and an
            eighth of the ``batch_size``.
        latent: The most entries of Z_X. A larger unknown keeps its principal components: by default
            32, or 256 for an image that 32 would blur.
    """
    task.require_enough()
    examples = task.examples
    x, y = map(flatten, examples.sample(_MOST_EXAMPLES).pairs())
    scalings, warp = _scalings(x, y, flatten(task.held.pairs()[1]))
    x, y, held_x, held_y = (
        flatten(np.asarray(scaling.normalise(values)))
        for scaling, values in zip(2 * scalings, (x, y, *task.held.pairs()), strict=True)
    )
    factors, few = fit_factors(y, held_y, warp), latent or _LATENT
    classes = classes_of(dataclasses.replace(examples, indices=np.arange(len(examples.x))))
    most = max(_MOST_COORDINATES, few)
    unknown = coordinates(x, few, most, whiten=True)
    left = 1 - _importance(unknown)[:few].sum() / x[:4096].var(axis=0).sum()
    is_image = min(to_grid(examples.unknowns(slice(1))).shape[1:3]) >= SHORTEST_AXIS
    is_detailed = is_image and (classes is not None or left > _BLURRED)
    if is_detailed and latent:
        unknown = coordinates(x, latent, latent, whiten=True)
    family = Nonlinear(
        unknown_shape=examples.unknown_shape,
        data_shape=examples.data_shape,
        latent=unknown.size if is_detailed else min(few, unknown.size),
        width=width,
    )
    trainer = _Trainer(task, family, len(x), steps, learning_rate, min(batch_size, len(x)))
    decoder = None
    if is_detailed:  # first, so that the time left is known from the start
        classes = None if classes is None else np.asarray(scalings[0].normalise(classes))
        own = dataclasses.replace(task, training=task.training.stage("decoder", span=(0, 0.9)))
        decoder = DecoderTrainer(own, family, scalings, unknown, factors, (x, y), classes).trained(
            steps, learning_rate, max(min(batch_size // 8, len(x)), 1)
        )
        trainer = dataclasses.replace(trainer, steps=-(-steps // 2))

    y, held_y = np.asarray(warp(y)), np.asarray(warp(held_y))
    data = coordinates(y, _MOST_COORDINATES, _MOST_COORDINATES, whiten=False)
    codes = np.asarray(unknown.of_values(x)), np.asarray(unknown.of_values(held_x))
    z, held_z = (values[:, : family.latent] for values in codes)
    span = (0.9, 0.97) if is_detailed else (0, 0.2)
    surrogate = trainer.regress("surrogate", z, np.asarray(data.of_values(y)), span)
    residuals = held_y - np.asarray(jax.jit(predict_data)(surrogate, data, held_z))
    errors, variance = residual_model(residuals)
    params = NonlinearParams.on_device(
        x.dtype,
        unknown=unknown,
        data=data,
        factors=factors,
        surrogate=surrogate,
        errors=errors,
        variance=variance,
        completion=OWN,
        decoder=decoder,
    )
    sizes = {"x": family.latent, "y": family.latent + len(errors)}
    priors = {
        k: Gaussian(jnp.zeros(n, x.dtype), jnp.eye(n, dtype=x.dtype)) for k, n in sizes.items()
    }
    noise = jnp.mean(variance / warp.slope(warp.undo(data.mean)) ** 2)
    pair = Pair(family, params, scalings[0], scalings[1], noise, priors)
    if is_detailed:
        found = lsi(pair, task.held.pairs(slice(128))[1], True, check=False).x
        missed = flatten(np.asarray(scalings[0].normalise(found))) - held_x[:128]
        _require_relation(missed, centred=held_x[:128] - unknown.mean)
    else:
        _require_relation(residuals / data.scale, centred=(held_y - data.mean) / data.scale)
        search = Search.on_device(x.dtype, **trainer.search(params, *codes, y))
        pair = with_trust(pair.replace(params=params.replace(search=search)), task)
    return pair


PRESETS = (
    Preset("nonlinear", fit_nonlinear, keeps_support=True),
    Preset(
        "quick-nonlinear",
        fit_nonlinear,
        {"steps": 800, "width": 128},
        brief=True,
        keeps_support=True,
    ),
)


def _scalings(
    x: np.ndarray, y: np.ndarray, held: np.ndarray
) -> tuple[tuple[Scaling, Scaling], Warp]:
    """Data that are warped keep their zero, or rounding would erase their smallest values."""
    data, warp = Scaling.of(y), fit_warp(y, held)
    if warp.knee is not None:
        data, warp = data.replace(shift=0 * data.shift), Warp(knee=warp.knee / data.scale)
    return (Scaling.of(x), data), warp


def _require_relation(residuals: AnyArray, centred: AnyArray) -> None:
    if not np.sum(residuals**2) < 0.98 * np.sum(centred**2):
        raise Uninformative(
            "On pairs set aside, no model does better than guessing the mean. Check that x[i] and "
            "y[i] belong together. If they do, give more pairs."
        )


def _importance(unknown: Coordinates) -> np.ndarray:
    """The squared change in the unknown for a step along each coordinate."""
    scale = np.asarray(unknown.scale)
    return scale**2 if unknown.axes is None else np.sum((np.asarray(unknown.axes) * scale) ** 2, 1)


@dataclasses.dataclass(frozen=True)
class _Trainer:
    task: Task
    family: Nonlinear
    count: int
    steps: int
    learning_rate: float
    batch_size: int

    def search(
        self, params: NonlinearParams, codes: np.ndarray, held: np.ndarray, y: np.ndarray
    ) -> Search:
        """From the unknowns' coordinates, those of the examples set aside, and the warped data."""
        latent, rng = self.family.latent, self.task.training.rng()
        detail = self.detail(codes, held) if codes.shape[1] > latent else None
        z = codes[:, :latent]
        density = fit_mixture(z[:8192], held[:, :latent], rng)
        # Pairs that d_y imagines keep e_y from learning the few real ones by heart.
        imagined = density.sample(min(_IMAGINED, 2**26 // y.shape[1]), rng)
        predicted = np.asarray(jax.jit(predict_data)(params.surrogate, params.data, imagined))
        importance = np.var(z, axis=0) * _importance(params.unknown)[:latent]
        noise = np.asarray(params.errors), np.asarray(params.variance)
        pools = (z, y), (imagined, predicted)
        return Search(
            encoder=self.encoder(params.data, pools, *noise, importance / importance.sum()),
            detail=detail,
            density=density,
            known=jnp.asarray(z[:: -(-len(z) // _MOST_KNOWN)]),
            trust=jnp.ones((2, 1)),
            temper=jnp.ones(()),
        )

    def regress(self, name: str, inputs: np.ndarray, targets: np.ndarray, span: Span) -> Variables:
        network = Perceptron(self.family.width, targets.shape[1])
        floor = 1e-6 * np.mean(targets**2)

        def loss(variables: Variables, batch: tuple[Array, Array]) -> LossValue:
            """Each output's variance is its own, so that a noisy one does not drown the rest."""
            squares = (run_perceptron(variables, spread(batch[0])) - spread(batch[1])) ** 2
            return jnp.log(squares.mean(axis=0) + floor).mean(), ({}, {})

        def batch(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            chosen = rng.integers(len(inputs), size=self.batch_size)
            return inputs[chosen], targets[chosen]

        return self._train(name, span, network, inputs.shape[1], loss, batch)

    def detail(self, codes: np.ndarray, held: np.ndarray) -> Variables:
        """From the latent to the other coordinates, as far as that holds for examples set aside."""
        (z, rest), (held_z, held_rest) = (
            np.split(c, [self.family.latent], 1) for c in (codes, held)
        )
        shorter = dataclasses.replace(self, steps=-(-self.steps // 2))
        variables = shorter.regress("detail", z, rest, (0.2, 0.3))
        guess = np.asarray(run_perceptron(variables, held_z))
        agreement = np.sum(guess * held_rest, axis=0) / (np.sum(guess**2, axis=0) + 1e-30)
        last = jax.tree.map(
            lambda array: array * agreement.clip(0, 1), variables["params"]["output"]
        )
        return {"params": {**variables["params"], "output": last}}

    def encoder(
        self,
        data: Coordinates,
        pools: tuple[tuple[np.ndarray, np.ndarray], ...],
        errors: np.ndarray,
        variance: np.ndarray,
        importance: np.ndarray,
    ) -> Variables:
        """``pools`` has the real latents and data, and the imagined ones without their noise."""
        count = int(np.clip(_MASK_BYTES // len(variance), 20, 4000))
        masks = flatten(np.stack([self.task.mask(index) for index in range(count)]))
        real = self.batch_size // 4

        def loss(variables: Variables, batch: tuple[Array, ...]) -> LossValue:
            z, y, mask = spread(batch)
            found = propose(variables, data, y, mask)
            squares = ((found.centres - z[:, None]) * jnp.exp(-found.log_deviations)) ** 2
            logs = jax.nn.log_softmax(found.logits) - (squares / 2 + found.log_deviations).sum(-1)
            error = jnp.log((found.mean - z) ** 2 @ importance + 0.01).mean()
            return error - 0.5 * jax.nn.logsumexp(logs, axis=1).mean() / z.shape[1], ({}, {})

        def batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            sizes = real, self.batch_size - real
            chosen = [rng.integers(len(p[0]), size=n) for p, n in zip(pools, sizes, strict=True)]
            z, y = (np.concatenate([pools[i][k][chosen[i]] for i in (0, 1)]) for k in (0, 1))
            level = np.exp(rng.normal(0, 0.3, (sizes[1], 1)))
            y[real:] += level * variance**0.5 * rng.standard_normal(y[real:].shape, np.float32)
            y[real:] += rng.standard_normal((sizes[1], len(errors))) @ errors
            return z, y, masks[rng.integers(count, size=len(y))]

        network = Perceptron(self.family.width, encoder_outputs(self.family.latent))
        return self._train("encoder", (0.3, 0.7), network, 2 * data.size, loss, batch)

    def _train(
        self,
        name: str,
        span: Span,
        network: Perceptron,
        inputs: int,
        loss: Callable[[Variables, PyTree], LossValue],
        batch: Callable[[np.random.Generator], PyTree],
    ) -> Variables:
        whole = self.task.training
        one_pass = -(-self.count // self.batch_size)
        steps = (
            one_pass if whole.epochs else -(-min(self.steps, _MOST_PASSES * one_pass) // _EPOCHS)
        )
        return train_stage(
            network,
            [np.zeros((1, inputs), np.float32)],
            loss,
            lambda epoch, step: batch(whole.rng(epoch, step)),
            whole.stage(name, span=span).with_epochs(_EPOCHS),
            steps=steps,
            learning_rate=self.learning_rate,
            decay=0.1,
        )
