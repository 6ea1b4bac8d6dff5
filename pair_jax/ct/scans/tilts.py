"""A tilt series as an ordinary scan: its axis upright, and its images aligned."""

import dataclasses
import math

import numpy as np
from scipy import ndimage

from pair_jax.ct.scans.alignment import (
    Shifts,
    axis_direction,
    binned,
    find_shifts,
    jitter,
    turn,
    turned,
)
from pair_jax.ct.scans.counts import Conversion
from pair_jax.ct.scans.recording import Decisions, Field, Recording
from pair_jax.files.stacks import Indices, Stack

SMALLEST_SIDE, FEWEST_VIEWS = 16, 5
"""A series with less is not aligned."""
_DIRECTION_SIDE, _SHIFT_SIDE = 128, 256  # pixels, of the copies that decide
_NEGLIGIBLE = 0.1  # pixels
_POOR_FIT = 0.1
_SPLINE_REACH = 12  # pixels: further ones change a cubic spline by less than float32 holds


def upright(
    recording: Recording, seen: np.ndarray, direction: float | None, decisions: Decisions
) -> tuple[Recording, float]:
    """Transposed if its axis is nearer the horizontal, and the degrees that the axis then leans."""
    if direction is None:
        factor = _factor(recording, _DIRECTION_SIDE)
        images = (recording.frames.read(view)[0].astype(np.float32) for view in seen[:, None])
        small = np.array([binned(binned(_finite(i), factor, 0), factor, 1) for i in images])
        direction, is_sure = axis_direction(small, recording.angles[seen])
        direction = (direction + 45) % 180 - 45
        found = (
            "The tilt axis lies" if is_sure else "In doubt about the tilt axis, which seems to lie"
        )
        (decisions.say if is_sure else decisions.doubt)(
            f"{found} {direction:.1f}° anticlockwise from the vertical. --tilt-axis gives another."
        )
    elif not math.isfinite(direction):
        raise ValueError(f"--tilt-axis must be a number of degrees, got {direction}.")
    direction = (direction + 45) % 180 - 45
    if direction <= 45:
        return recording, direction

    def swapped(fields: tuple[Field, ...]) -> tuple[Field, ...]:
        return tuple(Field(field.frames.transposed((0, 2, 1)), field.before) for field in fields)

    frames, flats, darks = recording.frames.transposed((0, 2, 1)), recording.flats, recording.darks
    transposed = dataclasses.replace(
        recording, frames=frames, flats=swapped(flats), darks=swapped(darks), occupied=None
    )
    return transposed, 90 - direction


def aligned(
    recording: Recording,
    conversion: Conversion,
    seen: np.ndarray,
    lean: float,
    decisions: Decisions,
    *,
    shift: bool,
) -> tuple[Recording, Shifts] | None:
    """A recording of line integrals about a central axis, or None if nothing need move."""
    shifts = np.zeros((len(recording.angles), 2))
    if shift:
        factor = _factor(recording, _SHIFT_SIDE)
        small = _small(recording, conversion, factor)[seen]
        found, misfit = find_shifts(turned(small, lean), recording.angles[seen])
        # What binning leaves over at the end moves the middle.
        shifts[seen] = factor * found - [0, recording.rays % factor / 2]
        if not lean and jitter(found, recording.angles[seen]) < _NEGLIGIBLE:
            decisions.say("The images are aligned already, and stay as they are.")
            return None
        along, across = np.abs(shifts).max(axis=0)
        is_good = misfit < _POOR_FIT
        (decisions.say if is_good else decisions.doubt)(
            f"Aligned the images by reprojection, by up to {along:.1f} pixels along the axis and "
            f"{across:.1f} across it. They {'' if is_good else 'still '}differ from their "
            f"reprojections by {misfit:.1%}. --no-align leaves them."
        )
    elif not lean:
        return None

    def fetch(indices: Indices) -> np.ndarray:
        views, rows, rays = indices
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        parts = [_aligned_rows(recording, conversion, lean, shifts, run) for run in runs]
        return np.concatenate(parts, axis=1)[views][..., rays]

    frames = Stack(recording.frames.shape, np.dtype(np.float32), fetch)
    return dataclasses.replace(
        recording, frames=frames, flats=(), darks=(), values="integrals"
    ), shifts


def _factor(recording: Recording, side: int) -> int:
    shape = recording.frames.shape[1:]
    return max(min(-(-max(shape) // side), min(shape) // SMALLEST_SIDE), 1)


def _finite(image: np.ndarray) -> np.ndarray:
    known = np.isfinite(image)
    if known.all() or not known.any():
        return np.where(known, image, 0)
    return image[tuple(ndimage.distance_transform_edt(~known, None, False, True))]


def _integrals(recording: Recording, conversion: Conversion, rows: np.ndarray) -> np.ndarray:
    return np.stack([y for y, _ in conversion.sinograms(recording, rows)], axis=1)


def _small(recording: Recording, conversion: Conversion, factor: int) -> np.ndarray:
    rows, step = np.arange(recording.rows - recording.rows % factor), 16 * factor
    parts = (
        _integrals(recording, conversion, rows[i : i + step]) for i in range(0, len(rows), step)
    )
    small = np.concatenate([binned(binned(part, factor, 1), factor, 2) for part in parts], axis=1)
    return np.array([_finite(image) for image in small])


def _aligned_rows(
    recording: Recording, conversion: Conversion, lean: float, shifts: Shifts, rows: np.ndarray
) -> np.ndarray:
    """``(views, rows, rays)`` by cubic splines, from the band of the images that holds them."""
    limits = np.array(recording.frames.shape[1:])[:, None, None] - 1
    grid = np.array(np.meshgrid(rows, np.arange(recording.rays), indexing="ij")) - limits / 2
    places, moves = np.tensordot(turn(lean), grid, 1) + limits / 2, shifts @ turn(lean).T
    ends = (
        places[0].min() + moves[:, 0].min() - _SPLINE_REACH,
        places[0].max() + moves[:, 0].max() + _SPLINE_REACH,
    )
    first, last = np.clip(ends, 0, recording.rows - 1).astype(int)
    band = _integrals(recording, conversion, np.arange(first, last + 1))
    out = np.empty((len(band), len(rows), recording.rays), np.float32)
    for view, (image, move) in enumerate(zip(band, moves, strict=True)):
        wanted = places + move[:, None, None]
        is_lost = ((wanted < -0.5) | (wanted > limits + 0.5)).any(axis=0)
        wanted[0] -= first
        if (gaps := np.isnan(image)).any():
            is_lost |= ndimage.map_coordinates(gaps, wanted, order=0, mode="nearest")
        values = ndimage.map_coordinates(_finite(image), wanted, order=3, mode="nearest")
        out[view] = np.where(is_lost, np.nan, values)
    return out
