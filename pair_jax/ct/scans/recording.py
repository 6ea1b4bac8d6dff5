"""What a scan's file states, before anything is corrected or estimated."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.files.checks import BadFile
from pair_jax.files.stacks import Stack

Values = Literal["counts", "transmission", "integrals"]

_log = logging.getLogger("pair_jax")


class NoAngles(BadFile):
    """The file holds projections, but not their angles."""


@dataclasses.dataclass(frozen=True)
class Field:
    """Flat or dark frames that were taken together, ``before`` the view of this index."""

    frames: Stack
    before: int = 0
    exposure: float | None = None


@dataclasses.dataclass(frozen=True)
class Recording:
    """A scan whose values are still in its file.

    Attributes:
        frames: ``(views, rows, rays)``.
        angles: In degrees, one for each view.
        values: What the frames hold, if the format settles it.
        ray_spacing: If the file states it.
        spacing_is_at_object: Whether that is in the plane of the axis, and not on the detector.
        aspect: The spacing of the rows over that of the rays.
        unit: Of all lengths, if the file states it.
        field: The side of the image that the scan is meant for, if not the detector's width.
        ceiling: The count at which the detector saturates, if the file states it.
        exposures: Of each view, in the unit of the flats', if the file states them.
        shifts: Of the sample in each view, in pixels along and across the axis, likewise.
        occupied: The rows in which there seems to be an object, once that was looked at.
        has_projections: Whether it was saved view by view, and not as a stack of sinograms.
        open_beam: What air reads, if the file states that in place of a flat field.
        orbit_row: The row at the height of the source, if the file states it.
        is_resampled: Whether its frames are computed from others, which were moved.
    """

    name: str
    frames: Stack
    angles: np.ndarray
    flats: tuple[Field, ...] = ()
    darks: tuple[Field, ...] = ()
    values: Values | None = None
    ray_spacing: float | None = None
    spacing_is_at_object: bool = False
    aspect: float = 1.0
    unit: str | None = None
    source_distance: float | None = None
    detector_distance: float = 0.0
    field: float | None = None
    ceiling: float | None = None
    exposures: np.ndarray | None = None
    shifts: np.ndarray | None = None
    is_tilt_series: bool = False
    occupied: np.ndarray | None = None
    has_projections: bool = True
    open_beam: float | None = None
    orbit_row: float | None = None
    is_resampled: bool = False

    def __post_init__(self) -> None:
        if len(self.frames) != len(self.angles):
            raise BadFile(
                f"{self.name}: has {len(self.frames)} projections for {len(self.angles)} angles. "
                "Give one angle for each with --angles."
            )
        # The fields of a lone sinogram are the rows of one image.
        for name in ("flats", "darks") if self.rows == 1 else ():
            object.__setattr__(self, name, tuple(map(_as_frames_of_one_row, getattr(self, name))))
        for kind, fields in ("flat", self.flats), ("dark", self.darks):
            for field in fields:
                if field.frames.shape[1:] != self.frames.shape[1:]:
                    raise BadFile(
                        f"{self.name}: a {kind} field has shape {field.frames.shape[1:]}, but a "
                        f"projection has {self.frames.shape[1:]}."
                    )

    @property
    def rows(self) -> int:
        return self.frames.shape[1]

    @property
    def rays(self) -> int:
        return self.frames.shape[2]

    def with_each_stack(self, change: Callable[[Stack], Stack]) -> "Recording":
        """With the same change to the projections, the flats and the darks."""
        flats, darks = (
            tuple(dataclasses.replace(field, frames=change(field.frames)) for field in fields)
            for fields in (self.flats, self.darks)
        )
        return dataclasses.replace(self, frames=change(self.frames), flats=flats, darks=darks)

    def at(self, views: np.ndarray) -> "Recording":
        """Some rising views, for a first look: they share the first flats and darks."""
        return dataclasses.replace(
            self,
            frames=self.frames.take(views),
            angles=self.angles[views],
            flats=self.flats[:1],
            darks=self.darks[:1],
            exposures=None if self.exposures is None else self.exposures[views],
        )

    def geometry(self) -> Geometry:
        """With one pixel for each ray across the detector, and the axis in its middle."""
        spacing = self.ray_spacing or 1.0
        if self.spacing_is_at_object and self.source_distance:
            spacing *= 1 + self.detector_distance / self.source_distance
        try:
            detector = Geometry(
                size=1,
                rays=self.rays,
                angles=tuple(self.angles),
                pixel_size=min(spacing, self.source_distance or spacing),
                ray_spacing=spacing,
                source_distance=self.source_distance,
                detector_distance=self.detector_distance,
            )
            pixel = spacing / detector.magnification
            return with_size(dataclasses.replace(detector, pixel_size=pixel), self.rays)
        except ValueError as error:
            raise BadFile(f"{self.name}: {error}") from None


def _as_frames_of_one_row(field: Field) -> Field:
    if len(field.frames) > 1:
        return field
    return dataclasses.replace(field, frames=field.frames.transposed((1, 0, 2)))


def with_size(geometry: Geometry, size: int) -> Geometry:
    """With this many pixels along a side, or as many as keep the corners clear of the source."""
    if geometry.source_distance:
        clear = math.ceil(geometry.source_distance * math.sqrt(2) / geometry.pixel_size) - 1
        size = min(size, clear - (clear - size) % 2)
    return dataclasses.replace(geometry, size=size)


@dataclasses.dataclass
class Decisions:
    """Logs each thing that is decided about a scan, and keeps the lines for its page."""

    lines: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def say(self, line: str) -> None:
        self.lines.append(line)
        _log.info("%s", line)

    def doubt(self, line: str) -> None:
        self.lines.append(line)
        self.doubts.append(line)
        _log.warning("%s", line)
