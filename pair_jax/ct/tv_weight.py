"""TV's weight for a user who has no truth to tune it against."""

import numpy as np

from pair_jax.ct.projector import Projector
from pair_jax.inference.observations import Observations
from pair_jax.numerics.arrays import flatten


def weight_from_noise(projector: Projector, observed: Observations) -> np.ndarray:
    """For each sample, half the deviation of its backprojected noise, less where rays are few."""
    deviations = np.array(list(map(_deviation, observed.values, observed.mask)))
    shares = np.maximum(flatten(observed.mask).mean(axis=1), 1e-6)
    lengths = np.asarray(projector.matrix["direct"]["values"])
    gain = np.sqrt(np.sum(lengths**2)) / projector.geometry.size
    return 0.5 * gain * deviations * shares**0.35


def _deviation(sinogram: np.ndarray, mask: np.ndarray) -> float:
    """From the median second difference, along whichever axis the sinogram is smoother."""
    estimates = []
    for axis in range(2):
        bends = np.abs(np.diff(np.where(mask, sinogram, np.nan), 2, axis))
        if (bends := bends[~np.isnan(bends)]).size:
            estimates.append(1.4826 * np.median(bends) / np.sqrt(6))
    size = np.abs(sinogram).max() or 1.0
    return float(max(min(estimates, default=0.02 * size), 1e-3 * size))
