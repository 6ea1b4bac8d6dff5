"""Bringing sinograms from one geometry to another. NaN marks what was not measured."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from pair_jax.ct.geometry import Geometry

_WIDEST_GAP = 3.0  # times the typical one: a wider gap is never interpolated across


def resample(sinograms: ArrayLike, source: Geometry, target: Geometry) -> np.ndarray:
    """What ``target`` would have measured of the ``(..., rays, angles)`` sinograms of ``source``.

    Finer rays and angles are averaged, and coarser rays interpolated. Coarser angles are not: each
    goes to the nearest angle of ``target``, and those in between are missing, for LSI to fill in.
    The image size of either geometry plays no part.
    """
    y = np.asarray(sinograms, np.float32)
    if y.shape[-2:] != source.sinogram_shape:
        raise ValueError(f"Expected sinograms of shape {source.sinogram_shape}, got {y.shape}.")
    if source.source_distance and not target.source_distance:
        return resample(*to_parallel(y, source), target)
    distances = source.source_distance or 0, target.source_distance or 0
    if not math.isclose(*distances, rel_tol=0.01):
        beams = [f"a source at {d:g}" if d else "a parallel beam" for d in distances]
        raise ValueError(f"The scan has {beams[0]}, but the run {beams[1]}. Train a run for it.")
    views = [(y, source.ray_positions(), np.array(source.angles))]
    if not target.source_distance and not target.is_full_circle:
        # A parallel beam sees the same lines again, reversed, after half a turn.
        views.append((y[..., ::-1, :], -views[0][1][::-1], views[0][2] + 180))
    detected = [_weighted(_ray_weights(rays, target), v.swapaxes(-1, -2)) for v, rays, _ in views]
    weights = _angle_weights([angles for _, _, angles in views], np.array(target.angles))
    if not weights.any():
        raise ValueError(
            f"The scan's angles, {min(source.angles):g}° to {max(source.angles):g}°, lie outside "
            f"the run's, {min(target.angles):g}° to {max(target.angles):g}°."
        )
    return _weighted(weights, np.concatenate(detected, axis=-2).swapaxes(-1, -2), least=0.2)


def _weighted(weights: np.ndarray, y: np.ndarray, least: float = 0.6) -> np.ndarray:
    """Weighted means along the last axis, wherever enough of the weight was measured."""
    matrix, measured = weights.T.astype(np.float32), ~np.isnan(y)
    sums, totals = np.where(measured, y, 0) @ matrix, measured.astype(np.float32) @ matrix
    return np.where(totals > least, sums / np.maximum(totals, least), np.nan)


def _ray_weights(positions: np.ndarray, target: Geometry) -> np.ndarray:
    distances = np.abs(target.ray_positions()[:, None] - positions)
    wide = target.ray_spacing / target.magnification
    narrow = positions[1] - positions[0] if len(positions) > 1 else wide
    # The overlap of the two cells, which for a cell that is no wider is linear interpolation.
    wide = max(wide, narrow)
    return np.clip((wide + narrow) / 2 - distances, 0, narrow) / wide


def _angle_weights(views: list[np.ndarray], target: np.ndarray) -> np.ndarray:
    """Each row fits a line through the source angles within one step of its target angle."""
    step = _typical_gap(target)
    lags = [((angles - target[:, None] + 180) % 360 - 180) / step for angles in views]
    for reversed_view in lags[1:]:  # only for the projections that have no place as they are
        reversed_view[:, np.abs(lags[0]).min(axis=0) <= 0.5] = 2
    lag = np.hstack(lags)
    distance = np.abs(lag)
    used = (distance < 0.499).any(axis=1)
    orphans = ~(distance[used] < 1).any(axis=0) & (distance.min(axis=0) < 0.501)
    used[distance.argmin(axis=0)[orphans]] = True
    weights = np.maximum(1 - distance - 1e-4, 0) * used[:, None]
    total, first, second = (np.sum(weights * lag**k, axis=1, keepdims=True) for k in range(3))
    weights *= second + 0.02 * total - lag * first
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)


def _typical_gap(angles: np.ndarray) -> float:
    gaps = np.diff(np.unique(np.round(angles, 6)))
    return float(np.median(gaps)) if gaps.size else 1.0


def to_parallel(y: np.ndarray, fan: Geometry) -> tuple[np.ndarray, Geometry]:
    """Sort fan-beam rays into parallel ones, over half a turn."""
    assert fan.source_distance
    count = int(np.clip(round(180 / _typical_gap(np.array(fan.angles))), 16, 2048))
    parallel = dataclasses.replace(
        fan,
        angles=tuple(np.arange(count) * 180 / count),
        rays=fan.centred().rays if fan.is_half_field else fan.rays,
        ray_spacing=fan.ray_spacing / fan.magnification,
        offset=0.0,
        source_distance=None,
        detector_distance=0.0,
    )
    sines = np.clip(parallel.ray_positions() / fan.source_distance, -0.999, 0.999)
    tilts, angles = np.arcsin(sines), np.array(parallel.angles)
    sums, counts = np.zeros((2, *y.shape[:-2], *parallel.sinogram_shape), np.float32)
    for sign, turn in ((1, 0), (-1, 180)):  # each line is met twice in a full turn
        lag = sign * fan.source_distance * np.tan(tilts)[:, None] - fan.ray_positions()
        weights = np.maximum(1 - np.abs(lag) / parallel.ray_spacing, 0)
        rows = _weighted(weights, y.swapaxes(-1, -2), least=0.3).swapaxes(-1, -2)
        for index in np.ndindex(rows.shape[:-1]):
            wanted = angles + turn + sign * np.degrees(tilts[index[-1]])
            values = _around(np.array(fan.angles), rows[index], wanted)
            sums[index] += np.nan_to_num(values)
            counts[index] += ~np.isnan(values)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan), parallel


def _around(angles: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate around the circle, but not across a missing arc."""
    known = ~np.isnan(values)
    if not known.any():
        return np.full(len(wanted), np.nan)
    angles = angles[known] % 360
    ring = np.concatenate([np.sort(angles) + turn for turn in (-360, 0, 360)])
    after = np.searchsorted(ring, wanted % 360)
    near = ring[after] - ring[after - 1] <= _WIDEST_GAP * _typical_gap(angles)
    return np.where(near, np.interp(wanted, angles, values[known], period=360), np.nan)
