"""Two nonlinear problems, against a network that is trained on masked data."""

import time
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

import pair_jax as pj
from benchmarks.common import Table
from pair_jax.report.metrics import rre

_TRAIN, _TEST = 4000, 500
_SIDE, _SOURCES, _SENSORS = 16, 4, 32


def ringing(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Two damped tones, each with an amplitude, a frequency and a damping."""
    x = np.random.default_rng(seed).uniform(-1, 1, (count, 6)).astype(np.float32)
    (a, f, d), t = x.reshape(count, 2, 3, 1).transpose(2, 0, 1, 3), np.linspace(0, 1, 128)
    tones = (1 + a / 2) * np.exp(-(2 + d) * t) * np.sin(2 * np.pi * ([[5], [12]] + 2.5 * f) * t)
    return x, pj.add_noise(tones.sum(axis=1), 0.05, seed=seed)


def diffusion(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The log of ``k`` in ``−∇·k∇u = f``, from the log of ``u`` at sensors, for each source."""
    noise = np.random.default_rng(seed).standard_normal((count, 3 * _SIDE, 3 * _SIDE))
    x = scipy.ndimage.gaussian_filter(noise, (0, 3, 3))[:, _SIDE:-_SIDE, _SIDE:-_SIDE]
    x = (x * 6 * np.sqrt(np.pi)).astype(np.float32)  # which gives it a variance of 1
    line = scipy.sparse.eye_array(_SIDE + 1, _SIDE) - scipy.sparse.eye_array(_SIDE + 1, _SIDE, k=-1)
    same = scipy.sparse.eye_array(_SIDE)
    slopes = scipy.sparse.vstack([scipy.sparse.kron(line, same), scipy.sparse.kron(same, line)])
    faces = abs(slopes) / abs(slopes).sum(axis=1)[:, None]
    sources = np.eye(_SIDE**2)[
        :, np.ravel_multi_index(([4, 4, 11, 11], [4, 11, 4, 11]), x.shape[1:])
    ]
    sensors = np.sort(np.random.default_rng(0).choice(_SIDE**2, _SENSORS, replace=False))

    def measured(image: np.ndarray) -> np.ndarray:
        matrix = slopes.T @ scipy.sparse.diags_array(np.exp(faces @ image.ravel())) @ slopes
        return scipy.sparse.linalg.spsolve(matrix.tocsc(), sources)[sensors].T

    y = np.array([measured(image) for image in x])
    noisy = y * (1 + 0.02 * np.random.default_rng([seed, 1]).standard_normal(y.shape))
    return x, noisy.astype(np.float32)


PROBLEMS = {"ringing": ringing, "diffusion": diffusion}


def masks_for(y: np.ndarray) -> dict[str, np.ndarray]:
    length = y.shape[-1]
    scattered = np.random.default_rng(5).random((len(y), *[1] * (y.ndim - 2), length)) > 0.7
    block = (np.arange(length) < length // 8) | (np.arange(length) >= length // 2)
    return {"complete": np.ones(length, bool), "70% missing": scattered, "a block": block}


def masked_network(x: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Four layers of 256 that see ``(y · mask, mask)``, under scattered gaps and blocks."""
    layers = [layer for _ in range(4) for layer in (nn.Dense(256), nn.gelu)]
    network, steps, length = nn.Sequential([*layers, nn.Dense(x[0].size)]), 8000, y.shape[-1]
    mean, scale = (y.mean(axis=0), y.std(axis=0)) if y.min() > 0 else (0, 1)
    optimiser = optax.adamw(optax.cosine_onecycle_schedule(steps, 3e-3), weight_decay=0.05)

    def estimate(weights: dict, y: jax.Array, mask: jax.Array) -> jax.Array:
        mask = jnp.broadcast_to(mask, y.shape)
        seen = jnp.concatenate([(y - mean) / scale * mask, mask], axis=-1).reshape(len(y), -1)
        return network.apply(weights, seen).reshape(-1, *x.shape[1:])

    def step(state: tuple, key: jax.Array) -> tuple[tuple, None]:
        keys, shape = jax.random.split(key, 3), (128, *[1] * (y.ndim - 1))
        kind, share, start = jax.random.uniform(keys[0], (3, *shape))
        scattered = jax.random.uniform(keys[1], (*shape[:-1], length)) > 0.8 * share
        place = jnp.arange(length) / length - start * (1 - share / 2)
        mask = jnp.where(kind < 0.5, scattered, (place < 0) | (place >= share / 2))
        chosen = jax.random.randint(keys[2], (128,), 0, len(x))
        truth, data = jnp.asarray(x)[chosen], jnp.asarray(y)[chosen]
        slope = jax.grad(lambda w: jnp.mean((estimate(w, data, mask) - truth) ** 2))(state[0])
        updates, moments = optimiser.update(slope, state[1], state[0])
        return (optax.apply_updates(state[0], updates), moments), None

    start = network.init(jax.random.key(0), jnp.zeros((1, 2 * y[0].size)))
    keys = jax.random.split(jax.random.key(1), steps)
    weights = jax.lax.scan(step, (start, optimiser.init(start)), keys)[0][0]
    return lambda y, mask: np.asarray(estimate(weights, y, mask))


def accuracy(*, problems: tuple[str, ...] = tuple(PROBLEMS)) -> Table:
    """RRE on 500 new examples, after `fit(x, y)` on 4,000 pairs with no setting."""
    yield ["Problem", "Data", "Masked network", "Direct", "LSI", "Ratio", "Coverage", "Half width"]
    for name in problems:
        pairs, (x, y) = PROBLEMS[name](_TRAIN, 0), PROBLEMS[name](_TEST, 1)
        start = time.perf_counter()
        model = pj.fit(*pairs)
        title = f"{name}: {model.architecture.family}, {time.perf_counter() - start:.0f} s"
        rival = masked_network(*pairs)
        for kind, mask in masks_for(y).items():
            found, theirs = pj.lsi(model, y, mask, samples=4), rre(rival(y, mask), x)
            errors = theirs, rre(pj.invert(model, y, mask), x), rre(found.x, x)
            covered = np.mean((found.lower <= x) & (x <= found.upper))
            half = float(np.mean(found.upper - found.lower) / 2)
            yield [title, kind, *errors, errors[2] / theirs, f"{covered:.1%}", half]
