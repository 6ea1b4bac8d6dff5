"""Flat and dark fields: which of their frames are sound, and their value at each view."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.scans.recording import Decisions, Field, Recording

_JUDGED = 16  # rows, and projections
_STRAY = {"darks": 0.005, "flats": 0.1}  # of the beam, by which a sound frame's level may differ
_STRAY_DEVIATIONS = 9  # median absolute ones


def with_sound_fields(recording: Recording, decisions: Decisions) -> Recording:
    """Without the frames that were taken while the shutter or the sample was still moving."""
    if not recording.flats and not recording.darks:
        return recording
    rows, views = (_spread(count) for count in (recording.rows, len(recording.angles)))
    shadow = float(np.median(_levels(recording.frames.read(views, rows))))
    levels = {
        role: [_levels(field.frames.read(None, rows)) for field in getattr(recording, role)]
        for role in _STRAY
    }
    black = min((group.min() for group in levels["darks"]), default=0.0)
    black = black if black < shadow else 0.0
    beam = abs(max((group.max() for group in levels["flats"]), default=shadow) - black)
    sound = {}
    for role, tolerance in _STRAY.items():
        kept, left_out = [], 0
        for field, own in zip(getattr(recording, role), levels[role], strict=True):
            # No dark is as bright as the sample's shadow, and no flat far darker than the others.
            is_sound = own < shadow if role == "darks" else own - black >= (own.max() - black) / 2
            if is_sound.any():
                off = np.abs(own - np.quantile(own[is_sound], 0.5, method="nearest"))
                is_sound &= off <= tolerance * beam + _STRAY_DEVIATIONS * np.median(off[is_sound])
                frames = field.frames.take(np.flatnonzero(is_sound))
                kept.append(dataclasses.replace(field, frames=frames))
            left_out += int(np.sum(~is_sound))
        if left_out and kept:
            decisions.say(
                f"Left out {left_out} of the {role}, whose level is unlike the others'. --{role} "
                "gives other frames."
            )
        elif left_out and role == "darks":
            decisions.doubt(
                "The darks are as bright as the projections, so the beam was on, and they are left "
                "out. --darks gives others."
            )
        sound[role] = tuple(kept)
    flats = sound["flats"] or recording.flats  # whose fault is named when they are used
    return dataclasses.replace(recording, flats=flats, darks=sound["darks"])


def means(fields: tuple[Field, ...], rows: np.ndarray) -> list[Float[np.ndarray, "rows rays"]]:
    """The mean frame of each field, without its zingers."""

    def mean(frames: np.ndarray) -> np.ndarray:
        if len(frames) > 2:
            usual = np.median(frames, axis=0)
            excess = frames - usual
            scatter = 10 * np.abs(excess).mean(axis=1, keepdims=True)
            frames = np.where(excess > scatter + 6 * np.sqrt(np.abs(usual)), usual, frames)
        return frames.mean(axis=0, dtype=float)

    parts = (field.frames.read(None, rows).swapaxes(0, 1) for field in fields)
    return [np.array([mean(row) for row in part], np.float32) for part in parts]


def patterns_of(recording: Recording, rows: np.ndarray) -> dict[int, Float[np.ndarray, "3 rays"]]:
    """By row: the log of the first flat field, and its slopes to the side and to the next rows."""
    if not recording.flats or recording.rays < 2:
        return {}
    flat = np.nan_to_num(means(recording.flats[:1], rows)[0], posinf=0, neginf=0).astype(float)
    # A dead pixel is no pattern.
    usual = np.maximum(ndimage.median_filter(flat, (1, 5), mode="mirror"), 1e-30)
    logs = np.log(np.where(np.abs(flat - usual) < usual / 2, flat, usual))
    places = {int(row): index for index, row in enumerate(rows)}

    def of_row(row: int, index: int) -> np.ndarray:
        below, above = (logs[places.get(row + step, index)] for step in (-1, 1))
        return np.array([logs[index], np.gradient(logs[index]), above - below])

    return {row: of_row(row, index) for row, index in places.items()}


def shares(fields: tuple[Field, ...], views: int) -> Float[np.ndarray, "views fields"]:
    """What each field counts at each view, by their times. For a lone field, one row serves all."""
    if len(fields) < 2:
        return np.ones((1, len(fields)), np.float32)
    times = [field.before - 0.5 for field in fields]
    return np.array(
        [np.interp(np.arange(views), times, one) for one in np.eye(len(fields))], "f4"
    ).T


def exposure_ratios(recording: Recording) -> Float[np.ndarray, "views flats"]:
    """Each view's exposure over each flat's. One that is not stated is like the usual view's."""
    if (times := recording.exposures) is None:
        return np.ones((1, 1), np.float32)
    flats = [field.exposure or np.median(times) for field in recording.flats] or [np.median(times)]
    return (times[:, None] / flats).astype(np.float32)


def _spread(count: int) -> np.ndarray:
    return np.unique(((np.arange(_JUDGED) + 0.5) * count / _JUDGED).astype(int))


def _levels(frames: np.ndarray) -> Float[np.ndarray, " frames"]:
    return np.nan_to_num(frames.astype(float), posinf=0, neginf=0).mean(axis=(1, 2))
