"""Training the nonlinear pair: ``d_y`` and ``d_x`` first, and then ``e_y`` under random gaps."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.statistics import Gaussian, Scaling
from pair_jax.families.nonlinear.mixture import fit_mixture
from pair_jax.families.nonlinear.model import Nonlinear
from pair_jax.families.nonlinear.networks import (
    Perceptron,
    encoder_outputs,
    predict_data,
    propose,
    run_perceptron,
)
from pair_jax.families.nonlinear.params import Coordinates, NonlinearParams
from pair_jax.families.nonlinear.statistics import coordinates, residual_model, with_trust
from pair_jax.family import Preset
from pair_jax.learning.loop import LossValue
from pair_jax.learning.stages import train_stage
from pair_jax.learning.task import Task, Uninformative
from pair_jax.numerics.arrays import AnyArray, Array, Variables, flatten
from pair_jax.numerics.devices import spread

_MOST_EXAMPLES, _MOST_KNOWN, _IMAGINED = 50_000, 1024, 40_000
_MOST_COORDINATES = 256
_MASK_BYTES = 2**25
_EPOCHS = 5  # in which the default steps are saved
_MOST_PASSES = 400


def fit_nonlinear(
    task: Task,
    *,
    steps: int = 3000,
    width: int = 192,
    latent: int = 32,
    learning_rate: float = 0.01,
    batch_size: int = 256,
) -> Pair:
    """Train a `Nonlinear`.

    Args:
        steps: About how many each network takes, if the number of epochs is not given.
        latent: The most entries of Z_X. A larger unknown keeps its principal components.
    """
    task.require_enough()
    x, y = map(flatten, task.examples.sample(_MOST_EXAMPLES).pairs())
    scalings, rng = (Scaling.of(x), Scaling.of(y)), task.training.rng()
    x, y = (np.asarray(s.normalise(v)) for s, v in zip(scalings, (x, y), strict=True))
    held_x, held_y = (
        flatten(np.asarray(s.normalise(v)))
        for s, v in zip(scalings, task.held.pairs(), strict=True)
    )
    unknown = coordinates(x, latent, max(_MOST_COORDINATES, latent), whiten=True)
    data = coordinates(y, _MOST_COORDINATES, _MOST_COORDINATES, whiten=False)
    shapes = {"unknown_shape": task.examples.unknown_shape, "data_shape": task.examples.data_shape}
    family = Nonlinear(**shapes, latent=min(latent, unknown.size), width=width)
    trainer = _Trainer(task, family, len(x), steps, learning_rate, min(batch_size, len(x)))
    codes, held_codes = (np.asarray(unknown.of_values(values)) for values in (x, held_x))
    z, held_z = codes[:, : family.latent], held_codes[:, : family.latent]

    surrogate = trainer.regress("surrogate", z, np.asarray(data.of_values(y)))
    predict = jax.jit(functools.partial(predict_data, surrogate, data))
    residuals = held_y - np.asarray(predict(held_z))
    _require_relation(residuals / data.scale, centred=(held_y - data.mean) / data.scale)
    errors, variance = residual_model(residuals)
    detail = trainer.detail(codes, held_codes) if unknown.size > family.latent else None
    density = fit_mixture(z[:8192], held_z, rng)

    # Pairs that d_y imagines keep e_y from learning the few real ones by heart.
    imagined = density.sample(min(_IMAGINED, 2**26 // y.shape[1]), rng)
    pools = (z, y), (imagined, np.asarray(predict(imagined)))
    importance = np.var(z, axis=0) * _importance(unknown)[: family.latent]
    encoder = trainer.encoder(data, pools, errors, variance, importance / importance.sum())
    params = NonlinearParams.on_device(
        x.dtype,
        unknown=unknown,
        data=data,
        surrogate=surrogate,
        encoder=encoder,
        detail=detail,
        errors=errors,
        variance=variance,
        density=density,
        known=z[:: -(-len(z) // _MOST_KNOWN)],
        trust=np.ones((2, 1)),
        temper=1,
    )
    sizes = {"x": family.latent, "y": family.latent + len(errors)}
    priors = {
        k: Gaussian(jnp.zeros(n, x.dtype), jnp.eye(n, dtype=x.dtype)) for k, n in sizes.items()
    }
    pair = Pair(family, params, scalings[0], scalings[1], params.variance.mean(), priors)
    return with_trust(pair, task)


PRESETS = (
    Preset("nonlinear", fit_nonlinear),
    Preset("quick-nonlinear", fit_nonlinear, {"steps": 800, "width": 128}, brief=True),
)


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

    def regress(self, name: str, inputs: np.ndarray, targets: np.ndarray) -> Variables:
        network = Perceptron(self.family.width, targets.shape[1])
        floor = 1e-6 * np.mean(targets**2)

        def loss(variables: Variables, batch: tuple[Array, Array]) -> LossValue:
            """Each output's variance is its own, so that a noisy one does not drown the rest."""
            squares = (run_perceptron(variables, spread(batch[0])) - spread(batch[1])) ** 2
            return jnp.log(squares.mean(axis=0) + floor).mean(), ({}, {})

        def batch(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            chosen = rng.integers(len(inputs), size=self.batch_size)
            return inputs[chosen], targets[chosen]

        return self._train(name, network, inputs.shape[1], loss, batch)

    def detail(self, codes: np.ndarray, held: np.ndarray) -> Variables:
        """From the latent to the other coordinates, as far as that holds for examples set aside."""
        (z, rest), (held_z, held_rest) = (
            np.split(c, [self.family.latent], 1) for c in (codes, held)
        )
        variables = dataclasses.replace(self, steps=-(-self.steps // 2)).regress("detail", z, rest)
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
        return self._train("encoder", network, 2 * data.size, loss, batch)

    def _train(
        self,
        name: str,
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
        training = whole.stage(name, f"the {name}")
        return train_stage(
            network,
            [np.zeros((1, inputs), np.float32)],
            loss,
            lambda epoch, step: batch(training.rng(epoch, step)),
            dataclasses.replace(training, epochs=whole.epochs or _EPOCHS),
            steps=steps,
            learning_rate=self.learning_rate,
            decay=0.1,
        )
