"""Velocity models: random layered ones, and patches of a large one."""

import math

import numpy as np
import scipy.ndimage

from pair_jax import limits
from pair_jax.seismic.survey import Survey

_VELOCITIES = (2000.0, 3200.0)
_THICKNESSES = (60.0, 200.0)
_STEEPEST_DIP = 15.0  # degrees


def velocity_models(count: int, survey: Survey | None = None, *, seed: int = 0) -> np.ndarray:
    """Dipping, folded and faulted layers, in m/s.

    Each layer's velocity is drawn without regard to its depth, so the mean of many is uniform.

    >>> velocity_models(2).shape
    (2, 64, 80)
    """
    survey = survey or Survey()
    limits.check("count", count)
    limits.require_memory(
        4 * count * math.prod(survey.model_shape), f"{count:,} models", "Ask for fewer"
    )
    models = np.empty((count, *survey.model_shape), np.float32)
    for index in range(count):
        models[index] = _layered(survey, np.random.default_rng([seed, index]))
    return models


def _layered(survey: Survey, rng: np.random.Generator) -> np.ndarray:
    """Trace each cell back through the faults and folds, to its depth in flat layers."""
    depth, distance = np.indices(survey.model_shape) * survey.spacing
    for _ in range(rng.choice(3, p=(0.25, 0.5, 0.25))):
        tilt, throw = np.radians(rng.uniform(-35, 35)), rng.choice((-1, 1)) * rng.uniform(20, 100)
        trace = rng.uniform(0.15, 0.85) * survey.width + np.tan(tilt) * (depth - survey.depth / 2)
        moved = distance > trace
        depth = depth + moved * throw * np.cos(tilt)
        distance = distance + moved * throw * np.sin(tilt)
    depth = depth + np.tan(np.radians(rng.uniform(-1, 1) * _STEEPEST_DIP)) * distance
    for wavelengths, height in (((600, 1600), 60), ((250, 600), 15)):
        phase = 2 * np.pi * (distance / rng.uniform(*wavelengths) + rng.random())
        depth = depth + rng.uniform(0, height) * np.sin(phase)
    layers = int(np.ptp(depth) / _THICKNESSES[0]) + 5
    start = depth.min() - rng.uniform(0, _THICKNESSES[1])
    bottoms = start + np.cumsum(rng.uniform(*_THICKNESSES, layers))
    return rng.uniform(*_VELOCITIES, layers)[np.searchsorted(bottoms, depth)]


def resample(models: np.ndarray, spacing: float, survey: Survey) -> np.ndarray:
    """Models with cells of ``spacing`` metres, interpolated linearly to the survey's cells."""
    if spacing == survey.spacing:
        return models
    zoom = (1,) * (models.ndim - 2) + (spacing / survey.spacing,) * 2
    size = models.nbytes * min(zoom[-1], 1e12) ** 2
    limits.require_memory(int(size), f"Models with cells of {spacing:g} m", "Check the spacing")
    return scipy.ndimage.zoom(models, zoom, order=1, mode="nearest", grid_mode=True)


def patches(
    model: np.ndarray, count: int, survey: Survey | None = None, *, seed: int = 0
) -> np.ndarray:
    """Up to ``count`` different patches of one large model that has the survey's spacing.

    >>> patches(np.full((100, 200), 2500.0), 3).shape
    (3, 64, 80)
    """
    shape = (survey or Survey()).model_shape
    if model.ndim != 2 or model.shape[0] < shape[0] or model.shape[1] < shape[1]:
        raise ValueError(f"A model of shape {model.shape} holds no patch of {shape} cells.")
    windows = np.lib.stride_tricks.sliding_window_view(model, shape)
    places = windows.shape[0] * windows.shape[1]
    chosen = np.random.default_rng(seed).choice(places, min(count, places), replace=False)
    limits.require_memory(4 * len(chosen) * math.prod(shape), f"{count:,} patches", "Ask for fewer")
    return windows[np.unravel_index(chosen, windows.shape[:2])].astype(np.float32)
