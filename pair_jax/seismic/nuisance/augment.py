"""Simulated traces as a survey in the field would record them."""

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.numerics.arrays import Array, HostData
from pair_jax.seismic.nuisance.clean_traces import CleanTraces
from pair_jax.seismic.nuisance.terms import WAVELET_DEVIATIONS

_NOISIEST = 0.3  # the most noise that a recording is meant to have, over its signal
_GAINS, _SHIFTS = 0.25, 0.15  # deviations: of a log, and in radians at the usual frequency


def in_the_field(known: CleanTraces, y: HostData, rng: np.random.Generator) -> HostData:
    """Each sample has even odds of noise, of any colour, and of each kind of nuisance."""
    kinds, spoiled = known.terms.kinds, []
    deviations = np.r_[np.take([1, _GAINS, _GAINS, _SHIFTS], kinds[kinds < 4]), WAVELET_DEVIATIONS]
    for one in y:
        present = rng.random(5)[[0, 1, 1, 2, 3]] < [0.5, 0.5, 0.5, 0.25, 0.5]
        vector = present[kinds] * np.where(kinds == 4, 0.6, 1) * rng.normal(0, deviations)
        level, noise = rng.uniform(-1, 1) * _NOISIEST, rng.standard_normal(one.shape, np.float32)
        drawn = {
            "vector": vector,
            "level": max(level, 0),
            "colour": rng.integers(2),
            "noise": noise,
        }
        spoiled.append(
            _spoiled(known, one, **{k: np.asarray(v, y.dtype) for k, v in drawn.items()})
        )
    return np.array(spoiled)


@jax.jit
def _spoiled(
    known: CleanTraces, y: Array, vector: Array, level: Array, colour: Array, noise: Array
) -> Array:
    terms = known.terms
    y = terms.applied(terms.named(vector, jnp.zeros(y.shape[:2], bool)), y)
    noise = jnp.fft.irfft(terms.power[::2] ** (colour / 2) * jnp.fft.rfft(noise), y.shape[-1])
    return y + level * known.size * jnp.std(y / known.size) * noise / noise.std()
