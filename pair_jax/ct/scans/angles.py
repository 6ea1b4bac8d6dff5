"""A scan's angles, in degrees whatever the file holds."""

import os

import numpy as np
from numpy.typing import ArrayLike

from pair_jax import files
from pair_jax.ct.scans.recording import Decisions, NoAngles
from pair_jax.files.checks import BadFile
from pair_jax.files.sources import Source

Angles = Source | ArrayLike

_DEGREES_IN = {"deg": 1.0, "°": 1.0, "rad": 180 / np.pi, "mrad": 0.18 / np.pi, "mdeg": 1e-3}


def given_angles(angles: Angles, decisions: Decisions) -> np.ndarray:
    """From the user's file or list."""
    if isinstance(angles, str | os.PathLike):
        return in_degrees(files.read_numbers(angles), None, str(angles), decisions)
    if np.ndim(angles) != 1 or np.asarray(angles).dtype.kind not in "iuf":
        raise ValueError("angles must be a list of degrees, or the name of a file of them.")
    return in_degrees(np.asarray(angles), None, "angles", decisions)


def in_degrees(
    values: np.ndarray, unit: str | None, where: str, decisions: Decisions
) -> np.ndarray:
    """By the stated unit or, with none, as radians if all lie within 2π."""
    values = np.array(values, float).ravel()
    if not values.size or not np.isfinite(values).all():
        raise NoAngles(f"{where}: is empty or holds NaN. Give the angles with --angles.")
    if len(values) > 1 and np.ptp(values) == 0:
        raise NoAngles(
            f"{where}: all {len(values)} angles are {values[0]:g}, so they were never filled in. "
            "Give them with --angles."
        )
    name = (unit or "").strip().lower()
    scale = next((s for start, s in _DEGREES_IN.items() if name.startswith(start)), None)
    if name and scale is None:
        raise BadFile(f"{where}: is in the unknown unit '{unit}'. Give degrees with --angles.")
    is_narrow = np.ptp(values * (scale or 1)) <= 2 * np.pi + 1e-3
    if scale == 1 and is_narrow and len(values) > 8:
        raise BadFile(
            f"{where}: is said to be in degrees, but spans only {np.ptp(values):.3g}, like "
            "radians. Give degrees with --angles."
        )
    if scale is None and is_narrow and (len(values) > 8 or (values % 0.5).any()):
        decisions.doubt(
            f"{where} spans {np.ptp(values):.3g}, and is read as radians. --angles gives others."
        )
        return np.degrees(values)
    if (scale or 1) > 1 and np.ptp(values) > 50:
        raise BadFile(
            f"{where}: is said to be in radians, but spans {np.ptp(values):.3g}, like degrees. "
            "Give degrees with --angles."
        )
    return values * (scale or 1)


def typical_step(angles: np.ndarray) -> float:
    gaps = np.diff(np.unique(np.round(angles, 4)))
    return float(np.median(gaps)) if gaps.size else 1.0


def round_the_circle(angles: np.ndarray) -> np.ndarray:
    """The same directions within one turn, which begins after their widest gap."""
    ring = np.sort(angles % 360)
    start = ring[(np.diff(ring, append=ring[0] + 360).argmax() + 1) % len(ring)]
    return start + (angles % 360 - start) % 360
