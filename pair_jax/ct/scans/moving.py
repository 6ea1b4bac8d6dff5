"""Scans whose images are resampled: turned upright, or put back where the sample had been moved."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from pair_jax.ct.scans.alignment import Images, Shifts, turn
from pair_jax.ct.scans.corrections import Corrections
from pair_jax.ct.scans.recording import Decisions, Recording
from pair_jax.files.stacks import Indices, Stack

_SPLINE_REACH = 12  # pixels: further ones change a cubic spline by less than float32 holds
_STILL = 0.25  # pixels: a stage's encoder flickers by less
_JUDGED = 32  # views


def put_back(corrections: Corrections, decisions: Decisions) -> tuple[Recording, Shifts] | None:
    """Without the sample's stated moves since the first view, or None if it had none."""
    recording = corrections.recording
    if recording.shifts is None:
        return None
    shifts = recording.shifts - recording.shifts[0]
    shifts *= np.abs(shifts).max(axis=0) > _STILL
    if not shifts.any():
        return None
    shifts *= _senses(corrections, shifts)
    if not shifts.any():
        decisions.say("The file states that the sample was moved, but its images are in place.")
        return None
    along, across = np.abs(shifts).max(axis=0)
    decisions.say(
        f"The file states that the sample was moved, by up to {along:.1f} pixels along the axis "
        f"and {across:.1f} across it, so each image is put back. --no-align leaves them."
    )
    return moved(recording, corrections.images, 0.0, shifts), shifts


def moved(
    recording: Recording, integrals: Callable[[np.ndarray], Images], lean: float, shifts: Shifts
) -> Recording:
    """A recording of line integrals, with an axis that had this ``lean`` upright.

    Args:
        integrals: From rising rows of the recording to their line integrals.
        shifts: Where each image's content lies.
    """

    def fetch(indices: Indices) -> np.ndarray:
        views, rows, rays = indices
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        parts = [_moved_rows(recording, integrals, lean, shifts, run) for run in runs]
        return np.concatenate(parts, axis=1)[views][..., rays]

    frames = Stack(recording.frames.shape, np.dtype(np.float32), fetch)
    return dataclasses.replace(
        recording,
        frames=frames,
        flats=(),
        darks=(),
        values="integrals",
        shifts=None,
        open_beam=None,
        is_resampled=True,
    )


def without_gaps(image: np.ndarray) -> np.ndarray:
    known = np.isfinite(image)
    if known.all() or not known.any():
        return np.where(known, image, 0)
    return image[tuple(ndimage.distance_transform_edt(~known, None, False, True))]


def _senses(corrections: Corrections, shifts: Shifts) -> list[int]:
    """For each axis 1, −1 or 0: whichever leaves the views steadiest.

    No format says from which side the detector is seen, or whether its images were moved already.
    """
    recording, views = corrections.recording, corrections.views
    start = (
        int(np.abs(np.diff(shifts[views], 2, axis=0)).sum(axis=1).argmax()) if views[2:].size else 0
    )
    views = views[max(start - _JUDGED // 2, 0) :][:_JUDGED]
    rising = np.sort(views)
    some = recording.at(rising)
    blocks = np.array_split(np.arange(recording.rows), -(-recording.rows // _JUDGED))
    rows = [y for block in blocks for y, _ in corrections.conversion.sinograms(some, block)]
    images = np.nan_to_num(np.stack(rows, axis=1))[np.searchsorted(rising, views)]

    def sense(axis: int) -> int:
        profiles, roughness = images.mean(axis=2 - axis), {}
        places = np.arange(profiles.shape[1])
        for sign in 1, -1, 0:
            pairs = zip(profiles, sign * shifts[views, axis], strict=True)
            back = [np.interp(places + move, places, profile) for profile, move in pairs]
            roughness[sign] = np.abs(np.diff(ndimage.gaussian_filter1d(back, 1.0), 2, axis=0)).sum()
        best = min(roughness, key=roughness.__getitem__)
        return best if roughness[best] < 0.7 * roughness[1] else 1

    return [sense(0), sense(1)]


def _moved_rows(
    recording: Recording,
    integrals: Callable[[np.ndarray], Images],
    lean: float,
    shifts: Shifts,
    rows: np.ndarray,
) -> Images:
    """By cubic splines, from the band of the images that holds them."""
    limits = np.array(recording.frames.shape[1:])[:, None, None] - 1
    grid = np.array(np.meshgrid(rows, np.arange(recording.rays), indexing="ij")) - limits / 2
    places, moves = np.tensordot(turn(lean), grid, 1) + limits / 2, shifts @ turn(lean).T
    reach = _SPLINE_REACH if lean or moves[:, 0].any() else 0
    ends = places[0].min() + moves[:, 0].min() - reach, places[0].max() + moves[:, 0].max() + reach
    first, last = np.clip(np.round(ends), 0, recording.rows - 1).astype(int)
    band = integrals(np.arange(first, last + 1))
    out = np.empty((len(band), len(rows), recording.rays), np.float32)
    for view, (image, move) in enumerate(zip(band, moves, strict=True)):
        wanted = places + move[:, None, None]
        is_lost = ((wanted < -0.5) | (wanted > limits + 0.5)).any(axis=0)
        wanted[0] -= first
        if (gaps := np.isnan(image)).any():
            is_lost |= ndimage.map_coordinates(gaps, wanted, order=0, mode="nearest")
        values = ndimage.map_coordinates(without_gaps(image), wanted, order=3, mode="nearest")
        out[view] = np.where(is_lost, np.nan, values)
    return out
