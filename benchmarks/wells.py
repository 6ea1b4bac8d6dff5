"""Hydraulic tomography of two phases, against a masked convolutional network on the logarithms."""

import time
from collections.abc import Callable

import flax.linen as nn
import jax
import numpy as np
import optax
import scipy.linalg

import pair_jax as pj
from benchmarks.common import Table

_SIDE, _LOW, _HIGH = 100, 0.01, 1.0
_WELLS = (_SIDE * np.array([20, 40, 60, 80])[:, None] + [14, 32, 50, 68, 86]).ravel()
_OTHERS = ~np.eye(len(_WELLS), dtype=bool)


def aquifers(count: int, seed: int) -> np.ndarray:
    """Conductivities: a Matérn field with a length of six pixels, cut into clay and sand."""
    rng, waves = np.random.default_rng(seed), 2 * np.pi * np.fft.fftfreq(128)
    spectrum = (1 + 36 * (waves[:, None] ** 2 + waves[:65] ** 2)) ** -1.5
    fields = (
        np.fft.irfft2(spectrum * np.fft.rfft2(rng.normal(size=(128, 128)))) for _ in range(count)
    )
    return np.array([np.where(f[:_SIDE, :_SIDE] > 0, _HIGH, _LOW).astype("f") for f in fields])


def heads(k: np.ndarray) -> np.ndarray:
    """Each well pumps while the other 19 read the head, which is 0 on the edge. Finite volumes."""
    resistance = np.pad(1 / k, 1)
    down = 2 / (resistance[1:, 1:-1] + resistance[:-1, 1:-1])
    across = 2 / (resistance[1:-1, 1:] + resistance[1:-1, :-1])
    bands = np.zeros((_SIDE + 1, _SIDE, _SIDE))
    bands[0] = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
    bands[1, :, :-1], bands[-1, :-1] = -across[:, 1:-1], -down[1:-1]
    pumps = (np.arange(k.size)[:, None] == _WELLS).astype(float)
    found = scipy.linalg.solveh_banded(bands.reshape(len(bands), -1), pumps, lower=True)
    return found[_WELLS][_OTHERS].reshape(len(_WELLS), -1)


def pairs(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    x = aquifers(count, seed)
    y = np.array([heads(k) for k in x.astype(float)])
    return x, (y * (1 + 0.01 * np.random.default_rng([seed, 1]).normal(size=y.shape))).astype("f")


def without_wells(alive: np.ndarray) -> np.ndarray:
    """Masks in which a dead well neither pumps nor reads."""
    both = alive[:, :, None] & alive[:, None]
    return both[:, _OTHERS].reshape(len(alive), len(_WELLS), -1)


def masks_for(y: np.ndarray) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(5)
    alive = rng.random((len(y), len(_WELLS))).argsort(axis=1) >= 6
    return {
        "complete": np.ones(y.shape, bool),
        "six wells dead": without_wells(alive),
        "70% missing": rng.random(y.shape) > 0.7,
    }


class _Rival(nn.Module):
    @nn.compact
    def __call__(self, seen: jax.Array) -> jax.Array:
        for _ in range(2):
            seen = nn.gelu(nn.Dense(512)(seen))
        grid = nn.gelu(nn.Dense(13 * 13 * 16)(seen)).reshape(-1, 13, 13, 16)
        grid = nn.gelu(nn.Conv(32, (3, 3))(grid))
        grid = nn.gelu(
            nn.Conv(16, (3, 3))(jax.image.resize(grid, (len(grid), 25, 25, 32), "linear"))
        )
        return jax.image.resize(
            nn.Conv(1, (3, 3))(grid)[..., 0], (len(grid), _SIDE, _SIDE), "linear"
        )


def masked_network(
    x: np.ndarray, y: np.ndarray, steps: int = 4000
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """It is told of the logarithm and of the two phases, and trains under the test's own gaps."""
    rng, logs, network = np.random.default_rng(0), np.log(y), _Rival()
    optimiser = optax.adamw(optax.cosine_onecycle_schedule(steps, 2e-3), weight_decay=0.1)
    mean, scale = logs.mean(axis=0), logs.std(axis=0)

    def seen(y: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return np.stack([(np.log(y) - mean) / scale * mask, mask], axis=1).reshape(len(y), -1)

    @jax.jit
    def step(weights: dict, moments: optax.OptState, seen: jax.Array, sand: jax.Array) -> tuple:
        def loss(weights: dict) -> jax.Array:
            return optax.sigmoid_binary_cross_entropy(network.apply(weights, seen), sand).mean()

        updates, moments = optimiser.update(jax.grad(loss)(weights), moments, weights)
        return optax.apply_updates(weights, updates), moments

    weights = network.init(jax.random.key(0), seen(y[:1], np.ones_like(y[:1])))
    state = weights, optimiser.init(weights)
    for _ in range(steps):
        chosen, kind, share = rng.integers(len(x), size=64), *rng.random((2, 64, 1, 1))
        dead = without_wells(rng.random((64, len(_WELLS))) > 0.45 * share[:, 0])
        mask = np.where(kind < 0.5, dead, rng.random(dead.shape) > 0.8 * share)
        state = step(*state, seen(y[chosen], mask), x[chosen] == _HIGH)

    def estimate(y: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return _LOW + (_HIGH - _LOW) * np.asarray(
            nn.sigmoid(network.apply(state[0], seen(y, mask)))
        )

    return estimate


def accuracy(*, count: int = 9000) -> Table:
    """RRE over the mean's, on 300 new aquifers, after `fit(x, y)` with no setting."""
    known, (x, y) = pairs(count, 0), pairs(300, 1)
    start = time.perf_counter()
    model = pj.fit(*known, progress=True)
    title = f"{model.architecture.family}, {time.perf_counter() - start:.0f} s"
    rival = masked_network(*known)

    def error(found: np.ndarray) -> float:
        return float(np.linalg.norm(found - x) / np.linalg.norm(known[0].mean(axis=0) - x))

    yield [title, "Masked network", "LSI", "Ratio", "Calibration error"]
    for kind, mask in masks_for(y).items():
        found, theirs = pj.lsi(model, y, mask), error(rival(y, mask))
        sand = np.asarray(found.probabilities)[..., 1].ravel()
        off = np.bincount((10 * sand).astype(int), sand - (x == _HIGH).ravel())
        ours = error(np.asarray(found.x))
        yield [kind, theirs, ours, ours / theirs, f"{np.abs(off).sum() / sand.size:.1%}"]
