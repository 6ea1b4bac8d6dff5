"""Training the denoiser on crops with white noise. It needs no physics."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.families.plug_and_play.network import SLAB, Denoiser
from pair_jax.families.plug_and_play.problem import contrast_of
from pair_jax.families.plug_and_play.splitting import as_volumes, unwound
from pair_jax.learning.crops import random_mirror, random_window
from pair_jax.learning.loop import LossValue, Training
from pair_jax.learning.stages import adapting_rate, train_stage
from pair_jax.numerics.arrays import Variables, stacked
from pair_jax.numerics.devices import spread

_CROP, _PIXELS = 64, 12 * 64**2  # of one crop's side, and of one batch
_LEVELS = 0.01, 0.9  # of the noise, over an object's contrast
_POOL_ENTRIES = 2**27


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
    *,
    steps: int,
    learning_rate: float,
    start: Variables | None = None,
) -> Variables:
    """``steps`` in each epoch on images or volumes, real or complex, from ``start`` if given."""
    most = max(_POOL_ENTRIES // unknowns[0].size, 2)
    chosen = np.unique(np.linspace(0, len(unknowns) - 1, most).astype(int))
    pool = [_object(unknowns[index]) for index in chosen]
    if not (pool := [one for one in pool if one.contrast > 0]):
        raise ValueError("Every example is of one value throughout, so there is nothing to learn.")
    sides = [side for one in pool for side in one.volumes.shape[1:] if side > 1]
    side = min(_CROP, *sides)

    def batch_at(epoch: int, step: int) -> _Batch:
        rng, count = training.rng(epoch, step), _PIXELS // side**2
        return stacked([_crop(pool[rng.integers(len(pool))], side, rng) for _ in range(count)])

    return train_stage(
        network,
        [np.zeros((1, 1, 8, 8)), np.ones(1)],
        functools.partial(_loss, network),
        batch_at,
        training,
        steps=steps,
        learning_rate=learning_rate * (adapting_rate(steps * training.epochs) if start else 1),
        start=start,
    )


def _object(x: np.ndarray) -> _Object:
    x = x / (np.abs(x).max() or 1)
    parts = np.asarray(unwound(x)[0]) if np.iscomplexobj(x) else x[None]
    return _Object(np.concatenate([as_volumes(part) for part in parts]), float(contrast_of(x)))


def _crop(one: _Object, side: int, rng: np.random.Generator) -> _Batch:
    """More likely a crop with much in it. A slab may lie any way."""
    volume = one.volumes[rng.integers(len(one.volumes))]
    volume = volume.transpose(
        rng.permutation(3) if len(volume) > 1 else (0, *rng.permutation(2) + 1)
    )
    sizes = min(SLAB, len(volume)), side, side
    window = random_window(
        volume.shape, sizes, lambda at: volume[at].std() + 1e-3 * one.contrast, rng
    )
    level = np.exp(rng.uniform(*np.log(_LEVELS)))
    factor = rng.choice((1, -1), p=(0.8, 0.2)) / (level * one.contrast)
    clean = (factor * volume[window][random_mirror(3, rng)]).astype(np.float32)
    noisy = clean + rng.standard_normal(clean.shape, np.float32)
    return _Batch(
        noisy=np.broadcast_to(noisy, (SLAB, side, side)),
        truth=clean[len(clean) // 2],
        level=np.array(level, np.float32),
    )


def _loss(network: Denoiser, variables: Variables, batch: _Batch) -> LossValue:
    noisy, truth, level = spread(batch)
    squares = jnp.mean((jnp.asarray(network.apply(variables, noisy, level)) - truth) ** 2, (1, 2))
    return jnp.log(squares + 0.05).mean(), ({}, {})
