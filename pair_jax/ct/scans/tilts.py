"""A tilt series as an ordinary scan: its axis upright, and its images aligned."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pair_jax.ct.scans.alignment import (
    Images,
    Shifts,
    always_seen,
    axis_direction,
    binned,
    find_shifts,
    is_contained,
    jitter,
    shifted,
    turned,
    within_layer,
)
from pair_jax.ct.scans.coarse.layer import STEEPEST, Layer, find_layer
from pair_jax.ct.scans.coarse.views import Sighting
from pair_jax.ct.scans.counts import Conversion
from pair_jax.ct.scans.moving import moved, without_gaps
from pair_jax.ct.scans.recording import Decisions, Recording

SMALLEST_SIDE, FEWEST_VIEWS = 16, 5
"""A series with less is not aligned."""
_DIRECTION_SIDE, _SHIFT_SIDE = 128, 256  # pixels, of the copies that decide
_NEGLIGIBLE = 0.1  # pixels
_POOR_FIT = 0.1
_SLICES = 8  # means of rows, which show a layer
_SAME_DIRECTION = 5.0  # degrees

LayerIn = Callable[[Images, np.ndarray, Shifts, int], Layer | None]
"""`layer_of`, with what the user has said."""


def upright(
    recording: Recording, seen: np.ndarray, direction: float | None, decisions: Decisions
) -> tuple[Recording, float]:
    """Transposed if its axis is nearer the horizontal, and the degrees that the axis then leans."""
    if direction is None:
        direction, is_sure = _found_direction(recording, seen)
        found = (
            "The tilt axis lies" if is_sure else "In doubt about the tilt axis, which seems to lie"
        )
        (decisions.say if is_sure else decisions.doubt)(
            f"{found} {direction:.1f}° anticlockwise from the vertical. --tilt-axis gives another."
        )
    elif (
        recording.is_tilt_series
        and can_align(recording, seen)
        and _apart(direction, -direction) > 2
    ):
        direction = _with_true_sign(direction, *_found_direction(recording, seen), decisions)
    direction = (direction + 45) % 180 - 45
    if direction <= 45:
        return recording, direction
    transposed = recording.with_each_stack(lambda stack: stack.transposed((0, 2, 1)))
    return dataclasses.replace(transposed, occupied=None), 90 - direction


def can_align(recording: Recording, views: np.ndarray) -> bool:
    return min(recording.frames.shape[1:]) >= SMALLEST_SIDE and len(views) >= FEWEST_VIEWS


def _found_direction(recording: Recording, seen: np.ndarray) -> tuple[float, bool]:
    factor = _factor(recording, _DIRECTION_SIDE)
    images = (recording.frames.read(view)[0].astype(np.float32) for view in seen[:, None])
    small = np.array([binned(binned(without_gaps(i), factor, 0), factor, 1) for i in images])
    direction, is_sure = axis_direction(small, recording.angles[seen])
    return (direction + 45) % 180 - 45, is_sure


def _with_true_sign(given: float, found: float, is_sure: bool, decisions: Decisions) -> float:
    """IMOD shows the first row at the bottom, so its anticlockwise is our clockwise."""
    stated, mirrored = _apart(found, given), _apart(found, -given)
    if is_sure and mirrored < min(stated / 2, _SAME_DIRECTION):
        decisions.say(
            f"The tilt axis lies at {given:g}° with the first row at the bottom, as IMOD counts. "
            f"With it on top, that is --tilt-axis {-given:g}."
        )
        return -given
    if stated > min(mirrored, _SAME_DIRECTION):
        decisions.doubt(
            f"In doubt about the tilt axis, which is taken to lie at {given:g}° but seems to lie "
            f"at {found:.1f}°. --tilt-axis counts anticlockwise with the first row on top, which "
            "is the opposite of IMOD."
        )
    return given


def _apart(one: float, other: float) -> float:
    """The angle between two lines."""
    return abs((one - other + 90) % 180 - 90)


class Series(NamedTuple):
    """The ``moved`` recording and its shifts, if anything had to move, and a specimen's layer."""

    moved: tuple[Recording, Shifts] | None = None
    layer: Layer | None = None


def aligned(
    recording: Recording,
    conversion: Conversion,
    seen: np.ndarray,
    lean: float,
    decisions: Decisions,
    *,
    shift: bool,
    layer_in: LayerIn | None,
) -> Series:
    """What is moved becomes line integrals, about a central axis if it is shifted."""
    shifts, layer = np.zeros((len(recording.angles), 2)), None
    if shift or layer_in:
        factor, seen = _factor(recording, _SHIFT_SIDE), seen[np.argsort(recording.angles[seen])]
        small, angles = (
            turned(_small(recording, conversion, factor)[seen], lean),
            recording.angles[seen],
        )
        found, misfit = find_shifts(small, angles) if shift else (shifts[seen], 0.0)
        if layer := layer_in and layer_in(small, angles, found, factor):
            found, misfit = within_layer(small, angles, found, layer) if shift else (found, 0.0)
            background = np.zeros(len(shifts))
            background[seen] = layer.background
            layer = Layer(factor * layer.thickness, factor * layer.depth, layer.tilt, background)
    if shift:
        # What binning leaves over at the end moves the middle.
        shifts[seen] = factor * found - [0, recording.rays % factor / 2]
        if not lean and not layer and jitter(found, angles) < _NEGLIGIBLE:
            decisions.say("The images are aligned already, and stay as they are.")
            return Series()
        along, across = np.abs(shifts).max(axis=0)
        is_good = misfit < _POOR_FIT
        (decisions.say if is_good else decisions.doubt)(
            f"Aligned the images by reprojection, by up to {along:.1f} pixels along the axis and "
            f"{across:.1f} across it. They {'' if is_good else 'still '}differ from their "
            f"reprojections by {misfit:.1%}. --no-align leaves them."
        )
    elif not lean:
        return Series(None, layer)
    integrals = functools.partial(_integrals, recording, conversion)
    return Series((moved(recording, integrals, lean, shifts), shifts), layer)


def layer_of(
    thickness: float | None,
    centre: float,
    images: Images,
    angles: np.ndarray,
    shifts: Shifts,
    factor: int,
) -> Layer | None:
    """Of a specimen that fills the view, from images that are binned by ``factor``.

    Args:
        centre: The axis' place, in the detector's own rays from the middle.
    """
    if np.abs(angles).max() > STEEPEST or (not thickness and is_contained(images, angles)):
        return None
    rows, rays = always_seen(shifts[:, 0], images.shape[1]), images.shape[2]
    across = np.arange(rays) - (rays - 1) / 2
    is_seen = np.abs(across + shifts[:, 1, None, None]) < rays / 2
    y = np.where(is_seen, shifted(images, shifts)[:, rows], np.nan)
    y = binned(y, max(y.shape[1] // _SLICES, 1), 1).swapaxes(0, 1)
    seen = Sighting(y, angles, across, np.arange(len(y)), is_wide=True)
    return find_layer(seen, centre / factor, thickness and thickness / factor)


def _factor(recording: Recording, side: int) -> int:
    shape = recording.frames.shape[1:]
    return max(min(-(-max(shape) // side), min(shape) // SMALLEST_SIDE), 1)


def _integrals(recording: Recording, conversion: Conversion, rows: np.ndarray) -> np.ndarray:
    return np.stack([y for y, _ in conversion.sinograms(recording, rows)], axis=1)


def _small(recording: Recording, conversion: Conversion, factor: int) -> np.ndarray:
    rows, step = np.arange(recording.rows - recording.rows % factor), 16 * factor
    parts = (
        _integrals(recording, conversion, rows[i : i + step]) for i in range(0, len(rows), step)
    )
    small = np.concatenate([binned(binned(part, factor, 1), factor, 2) for part in parts], axis=1)
    return np.array([without_gaps(image) for image in small])
