"""The general model's denoiser: trained on generated objects, calibrated on random physics."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pair_jax.core.pair import Pair
from pair_jax.ct.synthetic.materials import Rng, log_uniform
from pair_jax.ct.synthetic.phantoms import phantoms
from pair_jax.ct.synthetic.scans import scanner
from pair_jax.ct.synthetic.slabs import slab
from pair_jax.ct.synthetic.solids import solids
from pair_jax.families.plug_and_play.calibration import Case, calibrate
from pair_jax.families.plug_and_play.fit import GENERAL
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.training import train_denoiser
from pair_jax.learning.loop import Training
from pair_jax.learning.masks import training_mask
from pair_jax.learning.noise import add_noise
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.parts import split_if
from pair_jax.numerics.wrapping import operator

_IMAGE, _VOLUME, _TRIED = 256, 80, 128  # sides, in pixels
_STEPS, _RATE, _CASES = 1500, 0.008, 96


def general_denoiser(specimens: int, training: Training) -> Pair:
    """Three in ten of the ``specimens`` are volumes."""
    count = 3 * specimens // 10
    images = phantoms(specimens - count, size=_IMAGE, kind="general")
    objects = [*images, *solids(count, size=_VOLUME)]
    network = train_denoiser(GENERAL.network, objects, training, steps=_STEPS, learning_rate=_RATE)
    return calibrated(PlugAndPlayParams(network=network), training)


def calibrated(params: PlugAndPlayParams, training: Training) -> Pair:
    """Half of the objects are dense samples, whose grain no physics can resolve."""
    model = Pair.unscaled(GENERAL, params)
    new = phantoms(_CASES, size=_TRIED, kind="general", seed=1)
    for index in np.flatnonzero(np.arange(_CASES) // 4 % 2):
        new[index] = slab(2, _TRIED, training.rng(4, 0, 0, int(index)))[0]

    def case(index: int) -> Case:
        rng = training.rng(3, 0, 0, index)
        physics = _random_physics(index, rng)
        y = add_noise(physics(new[index])[None], log_uniform(0.005, 0.15, rng), seed=rng)[0]
        mask, sides = training_mask(y.shape, int(rng.integers(100)), rng), physics.complexity
        if index % 4 == 2:  # A scan of the spectrum keeps its middle.
            mask |= np.abs(np.fft.fftfreq(_TRIED)) < 0.04
        y, mask = np.asarray(split_if(sides.data, y)), mask[..., None] if sides.data else mask
        x = np.asarray(split_if(sides.unknown, new[index]))
        return Case(model.with_physics(physics), x, y, np.broadcast_to(mask, y.shape))

    return model.replace(calibration=calibrate(case, _CASES, (), training))


def _random_physics(index: int, rng: Rng) -> LinearMap:
    """In turn: none at all, a blur, the spectrum and a projector."""
    shape = _TRIED, _TRIED
    if index % 4 == 3:
        return scanner(_TRIED, 0).linear_map
    if index % 4 == 2:
        return operator(jnp.fft.fft2, shape, dtype=complex)
    squares = np.fft.fftfreq(_TRIED)[:, None] ** 2 + np.fft.rfftfreq(_TRIED) ** 2
    response = np.exp(-2 * (np.pi * (index % 4) * rng.uniform(0.7, 3)) ** 2 * squares)
    return operator(functools.partial(_filtered, jax.device_put(response.astype("f4"))), shape)


def _filtered(response: Array, x: Array) -> Array:
    return jnp.fft.irfft2(response * jnp.fft.rfft2(x), x.shape)
