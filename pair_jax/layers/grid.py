"""Vectors, signals and images, all seen as images with channels last."""

import math
from typing import cast

import numpy as np

from pair_jax.numerics.arrays import SameArray, Shape

SHORTEST_AXIS = 8
"""A shorter axis is taken for channels."""


def to_grid(batch: SameArray, spatial: bool = True) -> SameArray:
    """A batch as ``(n, height, width, channels)``. Unless ``spatial``, all entries are channels."""
    if not spatial:
        return cast(SameArray, batch.reshape(len(batch), 1, 1, -1))
    if _channels_first(batch.shape[1:]):
        batch = cast(SameArray, batch.transpose(0, *range(2, batch.ndim), 1))
    width = batch.shape[2] if batch.ndim > 2 and batch.shape[2] >= SHORTEST_AXIS else 1
    return cast(SameArray, batch.reshape(*batch.shape[:2], width, -1))


def from_grid(grid: SameArray, shape: Shape, spatial: bool = True) -> SameArray:
    """The inverse of `to_grid`, for samples of ``shape``."""
    if spatial and _channels_first(shape):
        last = grid.reshape(-1, *shape[1:], shape[0])
        return cast(SameArray, last.transpose(0, -1, *range(1, len(shape))))
    return cast(SameArray, grid.reshape(-1, *shape))


def is_image(shape: Shape) -> bool:
    """Whether a sample has two long axes, and no channels."""
    return len(shape) == 2 and min(shape) >= SHORTEST_AXIS


def is_spatial(x: np.ndarray) -> bool:
    """Whether neighbouring entries are related, so that convolutions make sense."""
    grid = to_grid(x[:256] - x[:256].mean(axis=0))
    if grid.shape[1] < SHORTEST_AXIS:
        return False
    if grid.shape[2] > 1 or math.prod(x.shape[1:]) > 256:
        return True
    return bool(np.sum(grid[:, 1:] * grid[:, :-1]) > 0.3 * np.sum(grid**2))


def _channels_first(shape: Shape) -> bool:
    if len(shape) < 2 or shape[0] >= shape[-1]:
        return False
    return shape[0] < SHORTEST_AXIS or (len(shape) == 3 and shape[0] < shape[1])
