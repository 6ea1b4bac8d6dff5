"""Training the denoiser on crops with white noise. It needs no physics."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.families.size_free.denoising.network import SLAB, Denoiser
from pair_jax.families.size_free.denoising.problem import contrast_of
from pair_jax.families.size_free.denoising.splitting import as_volumes, unwound
from pair_jax.learning.loop import LossValue, Training, initial_variables, train
from pair_jax.learning.optimiser import muon_with_adam
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.devices import spread

_CROP, _PIXELS = 64, 12 * 64**2  # of one crop's side, and of one batch
_LEVELS = 0.01, 0.9  # of the noise, over an object's contrast
_POOL_ENTRIES = 2**27
_ADAPTING_RATE, _ADAPTING_STEPS = 0.35, 1000


class _Object(NamedTuple):
    volumes: Float[np.ndarray, "volumes depth height width"]
    contrast: float


class _Batch(NamedTuple):
    """In units of the noise."""

    noisy: Float[np.ndarray, "batch slices side side"]
    truth: Float[np.ndarray, "batch side side"]
    level: Float[np.ndarray, " batch"]


def train_denoiser(
    network: Denoiser,
    unknowns: Sequence[np.ndarray],
    training: Training,
    steps: int,
    learning_rate: float,
    start: Variables | None,
) -> Variables:
    """``steps`` in each epoch on images or volumes, real or complex, from ``start`` if given."""
    most = max(_POOL_ENTRIES // unknowns[0].size, 2)
    chosen = np.unique(np.linspace(0, len(unknowns) - 1, most).astype(int))
    pool = [_object(unknowns[index]) for index in chosen]
    if not (pool := [one for one in pool if one.contrast > 0]):
        raise ValueError("Every example is of one value throughout, so there is nothing to learn.")
    sides = [side for one in pool for side in one.volumes.shape[1:] if side > 1]
    side, total = min(_CROP, *sides), steps * training.epochs

    def batch(epoch: int, step: int) -> _Batch:
        rng = training.rng(epoch, step)
        crops = [_crop(pool[rng.integers(len(pool))], side, rng) for _ in range(_PIXELS // side**2)]
        return _Batch(*(np.stack(part).astype(np.float32) for part in zip(*crops, strict=True)))

    if start is None:
        start = initial_variables(network, training.seed, np.zeros((1, 1, 8, 8)), np.ones(1))
    else:
        learning_rate *= _ADAPTING_RATE * min(total / _ADAPTING_STEPS, 1) ** 0.5
    optimiser = muon_with_adam(learning_rate, total, decay=0.05)
    start = {"params": jax.device_get(start["params"])}
    return train(functools.partial(_loss, network), start, optimiser, batch, steps, training)


def _object(x: np.ndarray) -> _Object:
    x = x / (np.abs(x).max() or 1)
    parts = np.asarray(unwound(x)[0]) if np.iscomplexobj(x) else x[None]
    return _Object(np.concatenate([as_volumes(part) for part in parts]), float(contrast_of(x)))


def _crop(one: _Object, side: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Of two random crops, more likely the one with more in it. Any slab may lie any way."""
    volume = one.volumes[rng.integers(len(one.volumes))]
    volume = volume.transpose(
        rng.permutation(3) if len(volume) > 1 else (0, *rng.permutation(2) + 1)
    )
    sizes = np.array([min(SLAB, len(volume)), side, side])
    spare = np.array(volume.shape) - sizes
    corners = np.clip(rng.integers(-sizes // 4, spare + sizes // 4 + 1, (2, 3)), 0, spare)
    crops = [volume[tuple(map(slice, corner, corner + sizes))] for corner in corners]
    fullness = np.array([crop.std() + 1e-3 * one.contrast for crop in crops], float)
    crop = crops[rng.choice(2, p=fullness / fullness.sum())]
    crop = crop[tuple(slice(None, None, sign) for sign in rng.choice((1, -1), 3))]
    level = np.exp(rng.uniform(*np.log(_LEVELS)))
    clean = crop * np.float32(rng.choice((1, -1), p=(0.8, 0.2)) / (level * one.contrast))
    noise = rng.standard_normal(clean.shape, np.float32)
    return np.broadcast_to(clean + noise, (SLAB, side, side)), clean[len(clean) // 2], level


def _loss(network: Denoiser, variables: Variables, batch: _Batch) -> LossValue:
    noisy, truth, level = spread(batch)
    squares = jnp.mean((jnp.asarray(network.apply(variables, noisy, level)) - truth) ** 2, (1, 2))
    return jnp.log(squares + 0.05).mean(), ({}, {})
