"""Exact ray-pixel intersection lengths (Siddon, Med. Phys. 12:252, 1985)."""

import math

import numpy as np
import scipy.sparse

from pair_jax.ct.geometry import Geometry

_NEGLIGIBLE = 1e-9  # in pixels


def system_matrix(geometry: Geometry) -> scipy.sparse.csr_array:
    """The matrix from a flattened image to a flattened ``(rays, angles)`` sinogram."""
    rows, pixels, lengths = [], [], []
    for index, angle in enumerate(geometry.angles):
        points, directions = geometry.lines(angle)
        points = points / geometry.pixel_size - [0, geometry.rise]
        ray, pixel, length = _trace(points, directions, geometry.image_shape)
        rows.append((ray * len(geometry.angles) + index).astype(np.int32))
        pixels.append(pixel.astype(np.int32))
        lengths.append((length * geometry.pixel_size).astype(np.float32))
    shape = (geometry.rays * len(geometry.angles), math.prod(geometry.image_shape))
    entries = np.concatenate(lengths), (np.concatenate(rows), np.concatenate(pixels))
    return scipy.sparse.csr_array(entries, shape=shape)


def _trace(
    points: np.ndarray, directions: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ray, pixel and length of every segment between two grid lines."""
    height, size = shape
    grid = np.arange(size + 1) - np.array([[size], [height]]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (grid - points[:, :, None]) / directions[:, :, None]
    # A ray never crosses the grid lines that it is parallel to.
    crossings = np.where(np.isfinite(crossings), crossings, 0.0).reshape(len(points), -1)
    crossings.sort(axis=1)
    lengths = np.diff(crossings, axis=1)
    middles = (crossings[:, 1:] + crossings[:, :-1]) / 2
    columns = np.floor(size / 2 + points[:, :1] + middles * directions[:, :1])
    rows = np.floor(height / 2 - points[:, 1:] - middles * directions[:, 1:])
    hit = (
        (lengths > _NEGLIGIBLE) & (columns >= 0) & (columns < size) & (rows >= 0) & (rows < height)
    )
    return np.nonzero(hit)[0], (rows * size + columns)[hit], lengths[hit]
