"""Finding the bounds and classes that the training unknowns keep to."""

import numpy as np

from pair_jax.core.support import Support
from pair_jax.layers.grid import from_grid, is_spatial, to_grid
from pair_jax.learning.examples import Examples

_MOST_CLASSES = 8
_SHARP = 0.16  # of the range, for the last tenth of the values: even ones take 0.1, normal ones 0.3


def classes_of(examples: Examples) -> np.ndarray | None:
    """The values of all entries, if they are few."""
    found = np.unique(examples.unknowns(slice(1)))
    for x in examples.unknown_chunks():
        found = np.union1d(found, x[~np.isin(x, found)])
        if len(found) > _MOST_CLASSES:
            return None
    return found if len(found) > 1 else None


def support_of(examples: Examples) -> Support | None:
    """An image's channels have bounds of their own, and so have a vector's entries."""
    if (classes := classes_of(examples)) is not None:
        return Support.on_device(classes.dtype, low=classes[0], high=classes[-1], classes=classes)
    x = examples.sample(4096).unknowns()
    spatial = is_spatial(x)
    grid = to_grid(x, spatial)
    extremes = [
        [extreme(to_grid(part, spatial), axis=(0, 1, 2)) for extreme in (np.min, np.max)]
        for part in examples.unknown_chunks()
    ]
    least, most = np.min(extremes, axis=(0, 1)), np.max(extremes, axis=(0, 1))
    ends = _floor(grid, least, most), -_floor(-grid, -most, -least)
    if not np.isfinite(ends).any():
        return None
    low, high = (
        from_grid(np.broadcast_to(end, grid[:1].shape), x.shape[1:], spatial)[0] for end in ends
    )
    return Support.on_device(x.dtype, low=low, high=high)


def _floor(grid: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Where values crowd at their least, or many examples reach it. Else they keep their sign."""
    values = grid.reshape(-1, grid.shape[-1])
    tenth = np.quantile(values[:: 1 + len(values) // 1_000_003], 0.1, axis=0)
    reached = np.sum(grid.min(axis=(1, 2)) == least, axis=0) > max(len(grid) / 20, 2)
    is_sharp = (tenth - least <= _SHARP * (most - least)) & (len(grid) >= 100)
    return np.where(reached | is_sharp, least, np.where(least > 0, least / 2, -np.inf))
