"""Zingers: stray photons or particles, each of which brightens a pixel or two of one view."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from pair_jax.ct.scans.counts import Sinogram

_DEVIATIONS = 5.5


def find_zingers(
    y: Sinogram, noise: Sinogram, least: float, angles: np.ndarray, beside: Sequence[Sinogram]
) -> Bool[np.ndarray, "views rays"]:
    """Bright specks that no object makes. A crack or a pore looks the same in one view of one row.

    Args:
        y: With no gaps, and its views in the order of their ``angles``.
        least: The smallest depth that counts.
        beside: The next rows, which may have gaps.
    """
    depth = _specks(y, noise, least)
    views, rays = _where(depth > 0)
    if not views.size:
        return depth > 0
    is_zinger = _takes_mass(y, depth, angles)
    if beside:
        window = (rays[:, None] + np.arange(-3, 4)).clip(0, y.shape[1] - 1)
        near = np.array([row[views[:, None], window] for row in beside])
        dips = np.fmin(near[..., 0], near[..., -1]) - np.fmin.reduce(near[..., 1:-1], axis=-1)
        is_zinger &= ~(dips > 0.4 * depth[views, rays]).all(axis=0)
    found = np.zeros(y.shape, bool)
    found[views, rays] = is_zinger
    return found


def _where(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.nonzero``, which is slow in two dimensions."""
    return np.divmod(np.flatnonzero(chosen), chosen.shape[1])


def _specks(y: Sinogram, noise: Sinogram, least: float) -> Sinogram:
    """The depth of one or two rays that are far brighter than their neighbours, in one view."""
    # Mirrored rays would make a zinger near the detector's edge its own neighbour.
    wide = np.pad(y, ((0, 0), (4, 4)), mode="median", stat_length=5)
    wide = np.pad(wide, ((1, 1), (0, 0)), mode="reflect")

    def at(views: int, rays: int) -> np.ndarray:
        return wide[1 + views :][: y.shape[0], 4 + rays :][:, : y.shape[1]]

    # The zinger's own count understates the noise around it.
    noise = np.where(np.isfinite(noise), noise, 0)
    noise = np.maximum(np.roll(noise, 1, axis=0), np.roll(noise, -1, axis=0))
    limit = np.maximum(_DEVIATIONS * noise, least)
    is_brief = _where(np.minimum(at(-1, 0), at(1, 0)) - y > limit)
    found = np.zeros_like(y)
    for left, right in (-1, 1), (-1, 2), (-2, 1):
        a, b, beyond_a, beyond_b = (at(0, i)[is_brief] for i in (left, right, left - 1, right + 1))
        depth = np.minimum(a, b) - y[is_brief]
        # A gap between two dense parts has walls that go on rising.
        walls = np.maximum(np.abs(beyond_a - a), np.abs(beyond_b - b))
        is_speck = (depth > limit[is_brief]) & (depth > 2.5 * walls)
        found[is_brief] = np.maximum(found[is_brief], depth * is_speck)
    return found


def _takes_mass(y: Sinogram, depth: Sinogram, angles: np.ndarray) -> np.ndarray:
    """For each speck, whether the nearest views lack its deficit.

    Between two views, a part of the object moves by no more than its radius times their angle. So a
    window that wide holds the same mass in both, however the part is smeared.
    """
    views, rays = _where(depth > 0)
    turns, places = np.radians(angles), np.arange(y.shape[1])
    around = views[:, None] + np.array([-1, 1, -2, 2])
    exists = (around >= 0) & (around < len(y))
    lags = np.where(exists, turns[around.clip(0, len(y) - 1)] - turns[views, None], np.inf)
    nearest = np.argsort(np.abs(lags), axis=1, kind="stable")[:, :2]
    others, lags = (np.take_along_axis(a, nearest, axis=1) for a in (around, lags))
    widths = np.maximum(np.abs(lags).max(axis=1) * len(places) / 2, 1.5)
    # A line through those two views predicts this one.
    gap = lags[:, 1] - lags[:, 0]
    shares = np.divide(lags[:, 1], gap, out=np.full(len(gap), 0.5), where=gap != 0).clip(-1, 2)
    found = np.empty(len(views), bool)
    for index, (view, ray, (first, second)) in enumerate(zip(views, rays, others, strict=True)):
        window = np.exp(-0.5 * ((places - ray) / widths[index]) ** 2)
        expected = shares[index] * (y[first] + depth[first])
        expected += (1 - shares[index]) * (y[second] + depth[second])
        found[index] = window @ (expected - y[view]) > 0.5 * window @ depth[view]
    return found
