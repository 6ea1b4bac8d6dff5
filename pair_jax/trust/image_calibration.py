"""Fitting an `ImageCalibration`, by linear quantile regression (Koenker and Bassett, 1978)."""

import numpy as np

from pair_jax.core.pair import Calibration
from pair_jax.numerics.arrays import root_mean_square
from pair_jax.trust.images import ImageCalibration
from pair_jax.trust.intervals import COVERAGE, LEVELS
from pair_jax.trust.trials import Trials

DESCRIBED = 256
"""So many training images stand for what is familiar."""
_STIFFNESS = 0.01  # of the pull on the slopes, which settles those that the trials leave open
_CONSTANT = 2  # the feature that is 1


def fit_image_calibration(
    kind: type[ImageCalibration], trials: Trials, unseen: Trials, descriptors: np.ndarray | None
) -> Calibration:
    """``trials`` set the intervals, and those on ``unseen`` objects say what is familiar.

    The first feature is a guess at the log of the half width, and the third is 1.
    """
    if not len(trials.errors) or not len(unseen.errors):
        return Calibration()
    features, errors = np.asarray(trials.features), np.asarray(trials.errors)
    design, targets = features[trials.inside], np.log(errors[trials.inside] + 1e-6)
    slopes = _quantile_slopes(design, targets)
    predicted = root_mean_square(np.exp(features @ slopes))
    return kind.on_device(
        np.float32,
        slopes=slopes,
        widths=np.exp(np.quantile(targets - design @ slopes, LEVELS)),
        error_factor=np.median(root_mean_square(errors) / predicted),
        descriptors=descriptors,
        reference=None if descriptors is None else unseen.reference(np.dtype(np.float32)),
    )


def _quantile_slopes(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """By reweighted least squares, with a weak pull towards the first feature as it is."""
    slopes = prior = np.eye(design.shape[1])[0]
    ridge = _STIFFNESS * np.diag(np.arange(len(prior)) != _CONSTANT)
    for _ in range(60):
        miss = targets - design @ slopes
        weights = np.where(miss > 0, COVERAGE, 1 - COVERAGE) / (np.abs(miss) + 0.01) / len(miss)
        normal = design.T @ (weights[:, None] * design) + ridge
        slopes = np.linalg.solve(normal, design.T @ (weights * targets) + ridge @ prior)
    slopes[_CONSTANT] += np.quantile(targets - design @ slopes, COVERAGE)
    return slopes
