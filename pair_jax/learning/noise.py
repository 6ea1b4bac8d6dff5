"""Simulated measurement noise."""

import numpy as np
from numpy.typing import ArrayLike

from pair_jax.numerics.arrays import HostData, flatten, per_sample
from pair_jax.numerics.parts import split


def add_noise(y: ArrayLike, level: float, *, seed: int | np.random.Generator = 0) -> HostData:
    """Add white Gaussian noise whose norm is ``level`` times each sample's.

    That is ``y + level ‖y‖ n / ‖n‖``, for standard normal ``n``, which is complex if ``y`` is.

    Args:
        y: A batch of data: the leading axis counts the samples.

    Examples:
        >>> y = np.ones((2, 100))
        >>> np.linalg.norm(add_noise(y, 0.1) - y, axis=1).round(3)
        array([1., 1.])
    """
    if not 0 <= level < np.inf:
        raise ValueError(f"The noise level must be zero or more (0.1 is 10%), got {level}.")
    if np.iscomplexobj(y):
        return add_noise(split(np.asarray(y)), level, seed=seed).view(np.complex64)[..., 0]
    clean = np.asarray(y, np.float32)
    noise = np.random.default_rng(seed).standard_normal(clean.shape, dtype=np.float32)
    ratio = np.linalg.norm(flatten(clean), axis=1) / np.linalg.norm(flatten(noise), axis=1)
    noise *= per_sample(level * ratio, noise)
    return np.add(noise, clean, out=noise)
