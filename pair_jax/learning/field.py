"""Preparing a pair of time traces for recorded ones."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from pair_jax.inference.nuisance.acquisition import Acquisition
from pair_jax.inference.nuisance.statistics import FEWEST, SHORTEST, fit_acquisition
from pair_jax.inference.nuisance.terms import WAVELET_DEVIATIONS
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import Array, HostData
from pair_jax.pair import Pair

_MOST_EXAMPLES, _NOISIEST = 1200, 0.3
_GAINS, _SHIFTS = 0.25, 0.15  # deviations: of a log, and in radians at the usual frequency


def with_acquisition(model: Pair, task: Task, spreads: int) -> Pair:
    """So that inference estimates the nuisance, unless the traces are too few or too short."""
    if len(task.examples) < FEWEST or model.data_shape[-1] < SHORTEST:
        return model
    y = task.examples.sample(_MOST_EXAMPLES).pairs()[1]
    return model.replace(acquisition=fit_acquisition(y, spreads))


def with_strict_acquisition(model: Pair, data: ArrayLike, spreads: int) -> Pair:
    """For a pair that has none, and so has seen only clean ``data``."""
    y = np.asarray(data)[:_MOST_EXAMPLES].astype(model.dtype, copy=False)
    if model.acquisition or len(y) < FEWEST or y.shape[-1] < SHORTEST:
        return model
    return model.replace(acquisition=fit_acquisition(y, spreads, tolerant=False))


def in_the_field(known: Acquisition, y: HostData, rng: np.random.Generator) -> HostData:
    """Each sample has even odds of noise, of any colour, and of each kind of nuisance."""
    kinds, spoiled = known.terms.kinds, []
    deviations = np.r_[np.take([1, _GAINS, _GAINS, _SHIFTS], kinds[kinds < 4]), WAVELET_DEVIATIONS]
    for one in y:
        present = rng.random(5)[[0, 1, 1, 2, 3]] < [0.5, 0.5, 0.5, 0.25, 0.5]
        vector = present[kinds] * np.where(kinds == 4, 0.6, 1) * rng.normal(0, deviations)
        level, noise = rng.uniform(-1, 1) * _NOISIEST, rng.standard_normal(one.shape, np.float32)
        drawn = vector, max(level, 0), rng.integers(2), noise
        spoiled.append(_spoiled(known, one, *(np.asarray(part, y.dtype) for part in drawn)))
    return np.array(spoiled)


@jax.jit
def _spoiled(
    known: Acquisition, y: Array, vector: Array, level: Array, colour: Array, noise: Array
) -> Array:
    terms = known.terms
    y = terms.applied(terms.named(vector, jnp.zeros(y.shape[:2], bool)), y)
    noise = jnp.fft.irfft(terms.power[::2] ** (colour / 2) * jnp.fft.rfft(noise), y.shape[-1])
    return y + level * known.size * jnp.std(y / known.size) * noise / noise.std()
