"""How close estimates are to the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from skimage.metrics import structural_similarity

from pair_jax.layers.grid import to_grid
from pair_jax.numerics.arrays import flatten, root_mean_square


def visible(values: ArrayLike) -> np.ndarray:
    """Real values as they are, and the magnitude of complex ones."""
    return np.asarray(np.abs(values) if np.iscomplexobj(values) else values, float)


def relative_errors(estimates: ArrayLike, truths: np.ndarray) -> np.ndarray:
    """``‖x̂ − x‖ / ‖x‖`` for each sample, or NaN where the truth is zero."""
    truths = np.asarray(truths, np.result_type(truths.dtype, float))
    sizes = root_mean_square(np.abs(truths))
    return root_mean_square(np.abs(np.asarray(estimates) - truths)) / np.where(sizes, sizes, np.nan)


def rre(estimates: ArrayLike, truths: np.ndarray) -> float:
    """The mean of `relative_errors`, leaving out truths that are zero."""
    return float(np.mean(relative_errors(estimates, truths)[flatten(truths).any(axis=1)]))


def auroc(familiar: ArrayLike, unfamiliar: ArrayLike) -> float:
    """The chance that an unfamiliar sample has a lower p-value than a familiar one."""
    wins = scipy.stats.mannwhitneyu(familiar, unfamiliar, method="asymptotic").statistic
    return float(wins / (np.size(familiar) * np.size(unfamiliar)))


def rank_correlation(first: ArrayLike, second: ArrayLike) -> float:
    """Spearman's, or NaN if either is constant."""
    varies = np.ptp(first) and np.ptp(second)
    return float(scipy.stats.spearmanr(first, second).statistic) if varies else np.nan


def plain(figures: Mapping[str, Any]) -> dict[str, float | None]:
    """As JSON can hold them."""
    return {k: float(v) if v is not None and np.isfinite(v) else None for k, v in figures.items()}


def ssim(estimates: ArrayLike, truths: np.ndarray) -> float | None:
    """The mean of scikit-image's SSIM, with each truth's range as ``data_range``.

    It is None for anything but images, and that of the magnitudes for complex ones.
    """
    estimates, truths = to_grid(visible(estimates)), to_grid(visible(truths))
    if min(truths.shape[1:3]) < 7:
        return None
    values = [
        structural_similarity(estimate, truth, data_range=np.ptp(truth), channel_axis=-1)
        for estimate, truth in zip(estimates, truths, strict=True)
        if np.ptp(truth)
    ]
    return float(np.mean(values)) if values else None
