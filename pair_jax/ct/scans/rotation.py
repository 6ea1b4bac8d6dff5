"""The sense of rotation of a fan or a cone. In a parallel beam it only mirrors the image."""

import dataclasses

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.alignment import binned
from pair_jax.ct.scans.axis import opposed_error, with_centre
from pair_jax.ct.scans.corrections import locate_axis
from pair_jax.ct.scans.counts import Sinograms
from pair_jax.ct.scans.recording import with_size
from pair_jax.ct.scans.settings import binned_geometry
from pair_jax.ct.tracing import system_matrix

_RAYS, _VIEWS, _STEPS = 48, 90, 150  # of the coarse fit
_CLEARLY = 0.75  # of the stated sense's misfit


def turns_the_other_way(
    y: Sinograms, views: np.ndarray, geometry: Geometry, *, knows_air: bool, knows_axis: bool
) -> bool:
    """Whether an object explains these rows clearly better with the angles' sign reversed.

    Args:
        y: Rows near the plane of the orbit, with no gaps, at these ``views`` in order.
    """
    half_view = np.abs(geometry.ray_positions()).max()
    if (
        not geometry.source_distance
        or half_view**2 / geometry.source_distance < geometry.pixel_size
    ):
        return False
    angles = np.array(geometry.angles)[views]
    if len(views) < 9 or np.ptp(angles) <= 2 * np.pi + 1:
        return False
    opposed, fitted = [], []
    for sign in 1, -1:
        rows, fan = y[:, ::sign], dataclasses.replace(geometry, angles=tuple(sign * angles[::sign]))
        if not knows_axis and (axis := locate_axis(rows, np.arange(len(views)), fan, knows_air)):
            fan = with_centre(fan, axis.centre)
        opposed.append(opposed_error(rows, fan))
        fitted.append((rows.mean(axis=0), fan))
    # Rays that are seen from both sides show even a narrow fan. A shorter scan has too few.
    stated, reverse = opposed if np.ptp(angles) > 270 else (_misfit(*pair) for pair in fitted)
    return bool(reverse < _CLEARLY * stated)


def _misfit(y: np.ndarray, geometry: Geometry) -> float:
    """What a coarse image with no negative values leaves of a sinogram."""
    factor, stride = max(geometry.rays // _RAYS, 1), -(-len(y) // _VIEWS)
    pixel = geometry.ray_spacing / geometry.magnification
    fine = dataclasses.replace(geometry, size=1, pixel_size=pixel, angles=geometry.angles[::stride])
    coarse = binned_geometry(fine, factor)
    matrix = system_matrix(with_size(coarse, 3 * coarse.rays // 2))
    data = binned(y[::stride], factor, 1).T.ravel()
    by_ray, by_pixel = (1 / np.maximum(matrix.sum(axis=axis), 1e-30) for axis in (1, 0))
    x = last = np.zeros(matrix.shape[1])
    for step in range(_STEPS):  # SIRT with momentum
        ahead = x + step / (step + 3) * (x - last)
        last, x = x, np.maximum(ahead + by_pixel * (by_ray * (data - matrix @ ahead) @ matrix), 0)
    return float(np.linalg.norm(data - matrix @ x))
