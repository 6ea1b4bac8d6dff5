"""Where the pixels and the rays of a scan lie."""

import dataclasses
import math
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, kw_only=True)
class Geometry:
    """A parallel-beam scan of a square image. The defaults are the paper's.

    Orientation is that of ASTRA's ``parallel`` geometry: at 0° the rays run along the image's
    columns and the ray index grows with the column; the detector then turns anticlockwise.

    Attributes:
        size: Pixels along each side of the image.
        rays: Rays at each angle.
        angles: The angles in degrees.
        pixel_size: The side of a pixel, in any unit of length.
        ray_spacing: The distance between rays, in the same unit.
        offset: How far the detector's centre lies from the rotation axis, in the same unit.
    """

    size: int = 52
    rays: int = 96
    angles: tuple[float, ...] = tuple(float(angle) for angle in range(181))
    pixel_size: float = 1.0
    ray_spacing: float = 1.0
    offset: float = 0.0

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
        for name in ("pixel_size", "ray_spacing"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be positive, got {getattr(self, name)!r}.")
        if not math.isfinite(self.offset):
            raise ValueError(f"offset must be finite, got {self.offset!r}.")

    @classmethod
    def for_size(cls, size: int) -> "Geometry":
        """The paper's scan for another image size, with rays in proportion."""
        return cls(size=size, rays=2 * round(size * 48 / 52))

    @property
    def image_shape(self) -> tuple[int, int]:
        return (self.size, self.size)

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return (self.rays, len(self.angles))

    def ray_positions(self) -> np.ndarray:
        """Each ray's signed distance from the rotation axis."""
        return (np.arange(self.rays) - (self.rays - 1) / 2) * self.ray_spacing + self.offset

    def lines(self, angle: float) -> tuple[np.ndarray, np.ndarray]:
        """A point on each ray at ``angle`` and its unit direction, both ``(rays, 2)`` as (x, y)."""
        # Rounding makes the axis-parallel directions exact.
        cos, sin = np.round([math.cos(math.radians(angle)), math.sin(math.radians(angle))], 15)
        points = self.ray_positions()[:, None] * np.array([cos, sin])
        return points, np.broadcast_to(np.array([sin, -cos]), points.shape)

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)
