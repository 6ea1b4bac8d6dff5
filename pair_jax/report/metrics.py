"""How close estimates are to the truth."""

import numpy as np
from numpy.typing import ArrayLike
from skimage.metrics import structural_similarity

from pair_jax.arrays import root_mean_square
from pair_jax.networks.grid import to_grid


def rre(estimates: ArrayLike, truths: np.ndarray) -> float:
    """The mean of ``‖x̂ − x‖ / ‖x‖`` over a batch, leaving out truths that are zero."""
    sizes = root_mean_square(truths.astype(float))
    errors = root_mean_square(np.asarray(estimates, float) - truths)
    return float(np.mean(errors[sizes > 0] / sizes[sizes > 0]))


def ssim(estimates: ArrayLike, truths: np.ndarray) -> float | None:
    """The mean of scikit-image's SSIM, with each truth's range as ``data_range``.

    It is None for anything but images.
    """
    estimates, truths = to_grid(np.asarray(estimates, float)), to_grid(truths.astype(float))
    if min(truths.shape[1:3]) < 7:
        return None
    values = [
        structural_similarity(estimate, truth, data_range=np.ptp(truth), channel_axis=-1)
        for estimate, truth in zip(estimates, truths, strict=True)
        if np.ptp(truth)
    ]
    return float(np.mean(values)) if values else None
