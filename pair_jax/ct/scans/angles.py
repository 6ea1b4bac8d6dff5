"""A scan's angles, in degrees whatever the file holds."""

import dataclasses
import math
import os
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from pair_jax import files
from pair_jax.ct.scans.recording import Decisions, Field, NoAngles, Recording
from pair_jax.files.checks import BadFile
from pair_jax.files.sources import Source, is_angles_name, words_of

Angles = Source | ArrayLike

_DEGREES_IN = {"deg": 1.0, "°": 1.0, "rad": 180 / np.pi, "mrad": 0.18 / np.pi, "mdeg": 1e-3}
_RANGE = re.compile(r"[-+\d. ]*(:[-+\d. ]*)+")
_SLACK = 0.25  # of a step, as a typed one is rounded
_NARROW = 30.0  # degrees: a scan of less may be of a few turns in radians


@dataclasses.dataclass(frozen=True)
class GivenAngles:
    """A ``listed`` angle for each view, or an ``arc`` that the views share, in degrees."""

    listed: np.ndarray | None = None
    arc: tuple[float, float] = (0.0, 0.0)
    step: float | None = None

    @classmethod
    def read(cls, angles: Angles, decisions: Decisions) -> "GivenAngles":
        """From the user's file or list, or a range such as ``"0:240"`` or ``"0:180:0.5"``."""
        if is_range(angles):
            return cls._of_range(str(angles))
        if isinstance(angles, str | os.PathLike):
            unit = unit_in_name(os.path.basename(angles))
            return cls(in_degrees(files.read_numbers(angles), unit, str(angles), decisions))
        if np.ndim(angles) != 1 or np.asarray(angles).dtype.kind not in "iuf":
            raise ValueError("angles must be a list of degrees, a range, or the name of a file.")
        return cls(in_degrees(np.asarray(angles), None, "angles", decisions))

    @classmethod
    def _of_range(cls, text: str) -> "GivenAngles":
        try:
            start, stop, *steps = map(float, text.split(":"))
        except ValueError:
            start, stop, steps = 0.0, 0.0, []
        if start == stop or len(steps) > 1 or 0 in steps:
            raise ValueError(
                f"--angles: '{text}' is no range. Write START:STOP or START:STOP:STEP in degrees, "
                "as in 0:180 or -60:60:2."
            )
        return cls(None, (start, stop), math.copysign(steps[0], stop - start) if steps else None)

    def fit(self, count: int) -> bool:
        """Whether they can be the angles of so many views. A range may include its end."""
        if self.listed is not None:
            return len(self.listed) == count
        if self.step is None:
            return count > 1
        steps = (self.arc[1] - self.arc[0]) / self.step
        return count in (math.ceil(steps - _SLACK), math.floor(steps + _SLACK) + 1)

    def of(self, count: int, decisions: Decisions) -> np.ndarray:
        """For so many views. A list is returned as it is."""
        if self.listed is not None:
            return self.listed
        start, span = self.arc[0], self.arc[1] - self.arc[0]
        if self.step and not self.fit(count):
            raise ValueError(
                f"--angles: steps of {self.step:g}° from {start:g}° to {self.arc[1]:g}° make "
                f"{math.ceil(span / self.step):,} angles, but there are {count} projections. Leave "
                "out the step to spread them evenly."
            )
        # A range leaves out its end, unless only steps that reach it are round: 181 views of 0:180.
        has_end = count > 1 and not _is_round(span / count) and _is_round(span / (count - 1))
        angles = start + (step := self.step or span / (count - has_end)) * np.arange(count)
        decisions.say(
            f"The {count} angles run from {start:g}° to {angles[-1]:.6g}° in steps of {step:.6g}°. "
            "--angles START:STOP:STEP gives others."
        )
        return angles

    def without_fields(
        self, views: int, fields: Iterable[tuple[Field, ...]], decisions: Decisions
    ) -> "GivenAngles":
        """A list that also counts the flats, or the darks too, if only one reading fits.

        The stage stands still for those frames, which come before the views, after them, or both.
        """
        if self.listed is None or not (extra := len(self.listed) - views) > 0:
            return self
        flats, darks = (sum(len(field.frames) for field in some) for some in fields)
        counts = {flats, darks, flats + darks}
        firsts = {f + d for f in (0, flats // 2, flats) for d in (0, darks // 2, darks)}
        readings = set()
        for first in (first for first in firsts if extra in counts and first <= extra):
            before, own, after = np.split(self.listed, [first, first + views])
            moves = sum(np.count_nonzero(np.diff(part)) for part in (before, after))
            if np.diff(own).all() and not moves:
                readings.add(tuple(own))
        if len(readings) != 1:
            return self
        decisions.say(
            f"The list of angles also counts {extra} flat or dark frames, whose angles are left "
            "out. --angles gives others."
        )
        return GivenAngles(np.array(readings.pop()))


def is_range(angles: Angles) -> bool:
    return isinstance(angles, str) and bool(_RANGE.fullmatch(angles)) and not os.path.exists(angles)


def unit_in_name(name: str) -> str | None:
    """As in ``anglesRad`` or ``theta_deg.txt``."""
    units = (word for word in words_of(name) if re.fullmatch("rad(ian)?s?|deg(ree)?s?", word))
    return next(units, None) if is_angles_name(name) else None


def _is_round(step: float) -> bool:
    return any(abs(value - round(value)) < 1e-9 for value in (1000 * step, 1 / step))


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


def with_true_unit(recording: Recording, decisions: Decisions) -> Recording:
    """Angles that span a little over 2π are radians if the views repeat after 2π."""
    angles = recording.angles
    if len(angles) <= 8 or not 2 * np.pi < np.ptp(angles) < _NARROW:
        return recording
    first, *later = (np.abs(angles - angles.min() - t).argmin() for t in (0, np.pi / 2, 2 * np.pi))
    changes = np.array([_change(recording, first, view) for view in later])
    smooth = ndimage.uniform_filter1d(changes, recording.rays // 32 + 1)
    quarter, whole = np.linalg.norm(smooth, axis=(1, 2))
    if whole > 1.5 * quarter:
        return recording
    span = f"The angles span only {np.ptp(angles):.3g}"
    if whole > quarter / 1.5:
        decisions.doubt(f"{span} degrees. If they are radians, give degrees with --angles.")
        return recording
    decisions.say(
        f"{span}, and the views repeat after 2π: they are radians. --angles gives others."
    )
    return dataclasses.replace(recording, angles=np.degrees(angles))


def with_true_end(recording: Recording, given: GivenAngles, decisions: Decisions) -> Recording:
    """A range of whole turns with no step includes its end if the last view repeats the first."""
    (start, stop), last = given.arc, len(recording.angles) - 1
    is_open = given.listed is None and not given.step and last > 8
    if not is_open or (stop - start) % 360 or np.isclose(recording.angles[-1], stop):
        return recording
    # These span 0, 2 and 4 steps across the seam if it does, and otherwise 1, 3 and 5.
    seam, near, far = (_change(recording, last - view, view).ravel() for view in range(3))
    shortfall = (near / 3 - seam) * (far - far.mean())
    if shortfall.sum() <= max(near @ (far - far.mean()) / 6, 3 * shortfall.std() * far.size**0.5):
        return recording
    decisions.say(
        f"The last view repeats the first, so it is at {stop:g}°. --angles START:STOP:STEP gives "
        "other angles."
    )
    return dataclasses.replace(recording, angles=np.linspace(start, stop, last + 1))


def _change(recording: Recording, one: int, other: int) -> np.ndarray:
    """From one view to another, in a few rows."""
    rows = np.unique(np.linspace(0, recording.rows - 1, 9).astype(int))
    a, b = (recording.frames.read(np.array([view]), rows)[0].astype(float) for view in (one, other))
    return np.nan_to_num(b - a, posinf=0, neginf=0)


def typical_step(angles: np.ndarray) -> float:
    gaps = np.diff(np.unique(np.round(angles, 4)))
    return float(np.median(gaps)) if gaps.size else 1.0


def round_the_circle(angles: np.ndarray) -> np.ndarray:
    """The same directions within one turn, which begins after their widest gap."""
    ring = np.sort(angles % 360)
    start = ring[(np.diff(ring, append=ring[0] + 360).argmax() + 1) % len(ring)]
    return start + (angles % 360 - start) % 360
