"""TV's weight for a user who has no truth to tune it against."""

import numpy as np
from jaxtyping import Float

from pair_jax.core.observations import Observations
from pair_jax.ct.projector import Projector
from pair_jax.numerics.arrays import flatten
from pair_jax.numerics.least_squares import footprint
from pair_jax.numerics.noise import mad


def weight_from_noise(
    projector: Projector,
    observed: Observations,
    exactness: Float[np.ndarray, "batch rays angles"] | None = None,
) -> Float[np.ndarray, " batch"]:
    """For each sample, half the deviation of its backprojected noise, less where rays are few.

    With ``exactness``, the inverse variances, it is the root of a pixel's information.
    """
    shares = np.maximum(flatten(observed.mask).mean(axis=1), 1e-6)
    if exactness is None:
        deviations = np.array(list(map(_deviation, observed.values, observed.mask)))
        return 0.5 * _gain(projector) * deviations * shares**0.35
    through = np.abs(observed.values) * (exactness > 0) + 1e-30
    logs = np.log(np.where(exactness > 0, exactness, 1))
    return _gain(projector) * np.sqrt(
        shares * np.exp(np.average(flatten(logs), 1, flatten(through)))
    )


def _gain(projector: Projector) -> float:
    """The root mean square norm of a pixel's sinogram."""
    if projector.matrix_free:
        return float(np.linalg.norm(footprint(projector)))
    return float(np.linalg.norm(projector.matrix["direct"]["values"])) / projector.geometry.size


def _deviation(sinogram: np.ndarray, mask: np.ndarray) -> float:
    """From the median second difference, along whichever axis the sinogram is smoother."""
    estimates = [mad(np.where(mask, sinogram, np.nan), 2, axis) for axis in range(2)]
    size = np.abs(sinogram).max() or 1.0
    return float(max(min(filter(np.isfinite, estimates), default=0.02 * size), 1e-3 * size))
