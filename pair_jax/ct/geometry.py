"""Where the pixels and the rays of a scan lie."""

import dataclasses
import math
import numbers
from typing import Any, Self

import numpy as np

from pair_jax import limits

_MOST_ENTRIES = 2**29  # of one sinogram


@dataclasses.dataclass(frozen=True, kw_only=True)
class Geometry:
    """A parallel-beam or fan-beam scan of a square image. The defaults are the paper's.

    Orientation is that of ASTRA's ``parallel`` and ``fanflat`` geometries: at 0° the rays run along
    the image's columns, from a source below it, and the ray index grows with the column. The
    detector then turns anticlockwise.

    Attributes:
        size: Pixels along each side of the image.
        rays: Rays at each angle.
        angles: The angles in degrees.
        pixel_size: The side of a pixel, in any unit of length.
        ray_spacing: The distance between rays on the detector, in the same unit.
        offset: How far the detector's centre lies from the rotation axis, in the same unit.
        source_distance: From the source to the axis, for a fan beam. None is a parallel beam.
        detector_distance: From the axis to the flat detector, for a fan beam.
    """

    size: int = 52
    rays: int = 96
    angles: tuple[float, ...] = tuple(float(angle) for angle in range(181))
    pixel_size: float = 1.0
    ray_spacing: float = 1.0
    offset: float = 0.0
    source_distance: float | None = None
    detector_distance: float = 0.0

    def __post_init__(self) -> None:
        angles = np.asarray(self.angles, float)
        if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
            raise ValueError("angles must be a non-empty list of finite numbers, in degrees.")
        if angles.size > 8 and np.ptp(angles) <= 2 * math.pi + 1e-3:
            raise ValueError(
                f"The {angles.size} angles span only {np.ptp(angles):.3g} degrees, so they look "
                "like radians. Give degrees (numpy.rad2deg)."
            )
        object.__setattr__(self, "angles", tuple(angles.tolist()))
        for name in ("size", "rays"):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < 1:
                raise ValueError(f"{name} must be a positive whole number, got {value!r}.")
            object.__setattr__(self, name, int(value))
        self._check_limits()
        self._check_lengths()

    def _check_limits(self) -> None:
        for name, count in ("size", self.size), ("rays", self.rays), ("angles", len(self.angles)):
            if count > (most := limits.RANGES[name][1]):
                raise ValueError(f"{name}: {count:,} is past the limit of {most:,}.")
        if self.rays * len(self.angles) > _MOST_ENTRIES:
            raise ValueError(
                f"{self.rays:,} rays at {len(self.angles):,} angles are past the limit of "
                f"{_MOST_ENTRIES:,} entries in one sinogram."
            )

    def _check_lengths(self) -> None:
        for name in ("pixel_size", "ray_spacing", "offset", "source_distance", "detector_distance"):
            if (value := getattr(self, name)) is None and name == "source_distance":
                continue
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number, got {value!r}.")
            if name != "offset" and float(value) < (0 if name == "detector_distance" else 1e-30):
                raise ValueError(f"{name} must be positive, got {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.source_distance is None:
            if self.detector_distance:
                raise ValueError("detector_distance belongs to a fan beam: add source_distance.")
        elif self.source_distance <= (reach := self.size * self.pixel_size / math.sqrt(2)):
            raise ValueError(
                f"A source_distance of {self.source_distance:g} puts the source inside the image, "
                f"whose corners reach {reach:.4g}. Give all lengths in one unit."
            )

    @classmethod
    def for_size(cls, size: int) -> "Geometry":
        """The paper's scan for another image size, with rays in proportion."""
        return cls(size=size, rays=2 * round(size * 48 / 52))

    @property
    def image_shape(self) -> tuple[int, int]:
        return (self.size, self.size)

    @property
    def rise(self) -> float:
        """By how many pixels the image's middle lies above the axis."""
        return 0.0

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return (self.rays, len(self.angles))

    @property
    def magnification(self) -> float:
        return 1 + self.detector_distance / self.source_distance if self.source_distance else 1.0

    @property
    def is_full_circle(self) -> bool:
        return bool(np.ptp(self.angles) > 300)

    @property
    def is_half_field(self) -> bool:
        """Whether a detector far to one side covers the other side half a turn later."""
        return self.is_full_circle and abs(self.offset) > self.rays * self.ray_spacing / 16

    def resized(self, size: int, **changes: Any) -> Self:
        """With an image of the same proportions."""
        return dataclasses.replace(self, size=size, **changes)

    def centred(self) -> "Geometry":
        """With as many more rays on the detector's short side as make it reach about as far."""
        more = round(2 * self.offset / self.ray_spacing)
        offset = self.offset - more * self.ray_spacing / 2
        return dataclasses.replace(self, rays=self.rays + abs(more), offset=offset)

    def ray_positions(self) -> np.ndarray:
        """Where each ray crosses the line through the axis that is parallel to the detector."""
        on_detector = (np.arange(self.rays) - (self.rays - 1) / 2) * self.ray_spacing + self.offset
        return on_detector / self.magnification

    def lines(self, angle: float) -> tuple[np.ndarray, np.ndarray]:
        """A point on each ray at ``angle`` and its unit direction, both ``(rays, 2)`` as (x, y)."""
        # Rounding makes the axis-parallel directions exact.
        cos, sin = np.round([math.cos(math.radians(angle)), math.sin(math.radians(angle))], 15)
        points = self.ray_positions()[:, None] * np.array([cos, sin])
        directions = np.array([sin, -cos]) - points / (self.source_distance or math.inf)
        return points, directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lamella(Geometry):
    """A scan of a flat specimen, whose image is ``thickness`` pixels high and ``size`` wide.

    At 0° the beam passes straight through it. The image's middle lies ``depth_offset`` above the
    axis, in the geometry's unit of length.

    Examples:
        >>> Lamella(size=96, thickness=24, rays=64, angles=range(-60, 61, 3)).image_shape
        (24, 96)
    """

    thickness: int
    depth_offset: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.thickness, int | np.integer) or not 0 < self.thickness <= self.size:
            raise ValueError(
                f"thickness must be a whole number from 1 to {self.size}, got {self.thickness!r}."
            )
        object.__setattr__(self, "thickness", int(self.thickness))

    @property
    def image_shape(self) -> tuple[int, int]:
        return (self.thickness, self.size)

    @property
    def rise(self) -> float:
        return self.depth_offset / self.pixel_size

    def resized(self, size: int, **changes: Any) -> Self:
        thickness = max(round(self.thickness * size / self.size), 1)
        return super().resized(size, thickness=thickness, **changes)
