"""Two other ways to lower the seismic error with the wave solver, each beside its plain rival."""

import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import pair_jax as pj
from benchmarks.common import Table
from benchmarks.seismic import SeismicBench
from pair_jax.families.size_free.network import features, head
from pair_jax.learning.loop import LossValue, Training, initial_variables, train
from pair_jax.learning.optimiser import muon_with_adam
from pair_jax.process import cache_folder

_BATCH = 8


class Corrector(nn.Module):
    """From an answer and what the wave solver says of it, to a change of that answer."""

    @nn.compact
    def __call__(self, planes: jax.Array) -> jax.Array:
        places = jnp.meshgrid(*(jnp.linspace(-1, 1, n) for n in planes.shape[1:3]), indexing="ij")
        where = jnp.broadcast_to(jnp.abs(jnp.stack(places, -1)), (*planes.shape[:3], 2))
        state = features(
            jnp.concatenate([planes, where], -1), planes[:, 0, 0, :1] * 0, (24, 32, 48)
        )
        return head(state, 1, planes.shape[1:3])[..., 0]


def learned_step(run: pj.Run, *, examples: int = 200, models: int = 24, steps: int = 1200) -> Table:
    """A network corrects LSI's answer from one gradient of the residual, with half missing.

    It learns on --examples that the run has not seen.
    """
    bench = SeismicBench(run, models)
    survey, unit = bench.survey, float(run.model.unknown_scaling.scale)
    mask, forward = pj.seismic.receiver_mask(0.5, survey), pj.seismic.forward(survey)
    x = pj.seismic.velocity_models(examples, survey, seed=99).clip(*forward.limits)

    @jax.jit
    def slope(velocities: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        simulated, back = jax.vjp(forward, velocities)
        return back(mask * (y - simulated) / run.model.data_scaling.scale**2)[0], simulated

    def seen(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The answer, with the gradient and the pair's own error on the answer's waves."""
        first = np.clip(pj.lsi(run.model, y, mask, nuisance=False).x, *forward.limits)
        slopes, simulated = map(np.stack, zip(*map(slope, first, y), strict=True))
        slopes /= np.sqrt(np.mean(slopes**2, axis=(1, 2), keepdims=True))
        again = np.asarray(pj.lsi(run.model, simulated, mask, nuisance=False).x)
        planes = (first - x.mean()) / unit, np.arcsinh(2 * slopes), 8 * (first - again) / unit
        return first, np.stack(planes, axis=-1)

    first, planes = seen(pj.seismic.simulate(x, survey, cache=cache_folder("waves")))
    rows, training = (
        np.concatenate([planes, (x - first)[..., None] / unit], -1),
        Training(epochs=1, seed=0),
    )

    def batch_at(epoch: int, step: int) -> np.ndarray:
        rng = training.rng(epoch, step)
        flips = rng.choice((1, -1), (_BATCH, 3))
        return np.stack(
            [sign * rng.choice(rows)[::down, ::across] for down, across, sign in flips]
        ).astype("f4")

    def loss(variables: dict, batch: jax.Array) -> LossValue:
        squares = (Corrector().apply(variables, batch[..., :-1]) - batch[..., -1]) ** 2
        return jnp.sqrt(squares.mean(axis=(1, 2))).mean(), ({}, {})

    start, optimiser = (
        initial_variables(Corrector(), 0, planes[:1]),
        muon_with_adam(0.005, steps, decay=0.2),
    )
    weights = train(loss, start, optimiser, batch_at, steps, training)
    began = time.perf_counter()
    first, planes = seen(bench.y)
    corrected = first + unit * Corrector().apply(weights, planes)
    yield ["Method", "Error", "Seconds for each model"]
    yield ["LSI", bench.score(first), ""]
    yield [
        "a learned step",
        bench.score(corrected),
        f"{(time.perf_counter() - began) / models:.1f}",
    ]
    began = time.perf_counter()
    polished = pj.mlsi(run.model, forward, bench.y, mask, start="lsi", iterations=1, nuisance=False)
    yield [
        "one iteration of M-LSI",
        bench.score(polished.x),
        f"{(time.perf_counter() - began) / models:.1f}",
    ]


def own_answers(run: pj.Run, *, examples: int = 300, steps: int = 400) -> Table:
    """Small pairs with half missing: on --examples, and with as many more as the run has tests.

    Those are either new models or, as in the OpenFWI contest, the first pair's answers for the
    test data. Both cost one simulation each.
    """
    bench = SeismicBench(run)
    survey, mask = bench.survey, pj.seismic.receiver_mask(0.5, bench.survey)
    x = pj.seismic.velocity_models(examples + len(bench.x), survey, seed=0)
    y = pj.seismic.simulate(x, survey, cache=cache_folder("waves"))

    def answers(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        model = pj.seismic.fit(x, y, survey=survey, preset="quick", steps=steps, calibrate=False)
        return np.clip(pj.lsi(model, bench.y, mask, nuisance=False).x, *survey.velocity_range)

    yield ["Trained on", "Error"]
    first = answers(x[:examples], y[:examples])
    yield [f"{examples} models", bench.score(first)]
    waves = pj.seismic.simulate(first, survey)
    more = np.concatenate([x[:examples], first]), np.concatenate([y[:examples], waves])
    yield [f"and its own {len(first)} answers", bench.score(answers(*more))]
    yield [f"and {len(first)} new models", bench.score(answers(x, y))]
