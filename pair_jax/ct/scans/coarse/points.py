"""The object as a lattice of points, and their views under a geometry that may be anything."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from pair_jax.ct.scans.coarse.views import SOFTNESS, Bins, Coarse, single, spline

Masses = Float[np.ndarray, "points sets slices"]

_DEPTHS = 12  # of a cone, in each of which all points share their magnification along the axis
_NEAREST = 0.3  # of the source's distance: the lattice may reach the source, but no object does
_MARGIN, _PARTS = 4, 1024  # bins on each side of the detector, and places within a bin
_LAGS = single(np.arange(_PARTS)[:, None] / _PARTS - np.arange(-1, 3))


class Pose(NamedTuple):
    """A scan's geometry. Lengths are in rays, and angles in radians.

    Attributes:
        centre: Where the axis meets the middle row, from the middle of that row.
        curvature: One over the distance from the source to the detector. It is 0 for a parallel
            beam, and negative if the object turns against its angles.
        stretch: The share by which the angular step is larger than stated.
        lean: Of the axis in the detector's plane.
        hardening: The share of the squared line integral in the true one.
        x: Moves the lattice. Under a wedge the object has to follow the axis, and this lets it.
        y: Likewise.
    """

    centre: float = 0.0
    curvature: float = 0.0
    stretch: float = 0.0
    lean: float = 0.0
    hardening: float = 0.0
    x: float = 0.0
    y: float = 0.0


class Lattice:
    """Points a bin apart, within a circle or else a box of these half ``sides`` in bins.

    Attributes:
        slopes: From the points to their differences down the lattice, and then across it.
    """

    def __init__(self, coarse: Coarse, sides: tuple[float, float] | None = None) -> None:
        down, across = (np.arange(-int(n), int(n) + 1) for n in sides or [coarse.radius] * 2)
        y, x = np.meshgrid(down, across, indexing="ij")
        self.inside: Bool[np.ndarray, "down across"] = (np.hypot(x, y) <= coarse.radius) | bool(
            sides
        )
        self.x, self.y = (single(places[self.inside]) for places in (x, y))
        numbers = np.full(np.add(x.shape, 1), -1)
        numbers[:-1, :-1][self.inside] = own = np.arange(len(self.x))
        nexts = np.r_[numbers[1:, :-1][self.inside], numbers[:-1, 1:][self.inside]]
        pairs = np.c_[np.tile(own, 2), np.where(nexts < 0, np.tile(own, 2), nexts)]
        signs = single(np.outer(nexts >= 0, [-1, 1]))
        entries = signs.ravel(), pairs.ravel(), 2 * np.arange(len(pairs) + 1)
        self.slopes = sparse.csr_array(entries, (len(pairs), len(own)))


class Points:
    """The linear map from a lattice's masses to the weighed bins, for several sets at once."""

    def __init__(self, coarse: Coarse, lattice: Lattice, pose: Pose) -> None:
        angles, count = np.radians(coarse.seen.angles), len(coarse.bins)
        angles = angles + pose.stretch * (angles - angles.mean())
        cos, sin = single([np.cos(angles), np.sin(angles)])
        centre, x, y = single([pose.centre, pose.x, pose.y]) / single(coarse.width)
        x, y, curvature = lattice.x + x, lattice.y + y, single(pose.curvature * coarse.width)
        depth = y[:, None] * cos - x[:, None] * sin
        larger = 1 / np.maximum(1 + curvature * depth, _NEAREST)
        narrowing = _narrowing(larger)
        places = (x[:, None] * cos + y[:, None] * sin) * larger + (centre - float(coarse.bins[0]))
        # What misses the detector lands in a margin, which is dropped.
        below, part = np.divmod(
            np.int32((places.clip(-3, count + 1) + _MARGIN) * _PARTS + 0.5), _PARTS
        )
        count += 2 * _MARGIN
        below += count * np.arange(len(angles), dtype=np.int32)
        slopes = (curvature * (coarse.bins[:, None] - centre)) ** 2
        self._depths, self._to_levels = 1, None
        self.slices = coarse.mask.shape[-1]
        if coarse.seen.orbit is not None:
            # Those of the lattice at rest, so that the map changes smoothly as it moves.
            depth = (lattice.y[:, None] * cos - lattice.x[:, None] * sin) / coarse.radius
            zones = ((depth + 1) * (_DEPTHS / 2)).astype(np.int32).clip(0, _DEPTHS - 1)
            below, larger = _DEPTHS * below + zones, larger**2
            heights = coarse.levels - coarse.seen.orbit / coarse.height
            to_levels = _to_levels(heights, float(curvature) * coarse.radius)
            self._depths, self.slices = to_levels.shape[:2]
            self._to_levels = to_levels.reshape(-1, len(heights))
            slopes = slopes + (pose.curvature * coarse.height * heights) ** 2
        plain, bends = (f(_LAGS).take(part.ravel(), axis=0).ravel() for f in (spline, _bends))
        weights = (plain + bends * narrowing.repeat(4)) * larger.repeat(4)
        taps = np.stack([below + self._depths * tap for tap in range(-1, 3)], axis=-1)
        starts = 4 * len(angles) * np.arange(len(x) + 1, dtype=np.int32)
        shape = len(angles) * count * self._depths, len(x)
        self._matrix = sparse.csc_array((weights, taps.ravel(), starts), shape)
        self._transpose = self._matrix.T
        margins = [(0, 0), (_MARGIN, _MARGIN)]
        self._lengths = np.pad(single(np.sqrt(1 + slopes) * coarse.mask), [*margins, (0, 0)])
        self._filter = np.pad(coarse.filter, margins)

    def __call__(self, masses: Masses) -> Bins:
        points, sets, slices = masses.shape
        sums = (self._matrix @ masses.reshape(points, -1)).reshape(-1, sets, slices).swapaxes(0, 1)
        if self._to_levels is not None:
            sums = sums.reshape(-1, len(self._to_levels)) @ self._to_levels
        return self._filter @ (sums.reshape(sets, *self._lengths.shape) * self._lengths)

    def adjoint(self, misses: Bins) -> Masses:
        sums = (self._filter.T @ misses) * self._lengths
        if self._to_levels is not None:
            sums = sums.reshape(-1, sums.shape[-1]) @ self._to_levels.T
        sums = sums.reshape(len(misses), -1, self.slices).swapaxes(0, 1)
        return (self._transpose @ sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])


def _to_levels(heights: np.ndarray, nearness: float) -> Float[np.ndarray, "depths slices levels"]:
    """``nearness`` is the lattice's radius over the source's distance."""
    larger = 1 / np.maximum(1 + nearness * np.linspace(-1, 1, 2 * _DEPTHS + 1)[1::2], _NEAREST)
    slices = np.arange(math.floor(heights[0]) - 3, math.ceil(heights[-1]) + 4)
    lags = heights - np.outer(larger, slices)[..., None]
    return single(spline(lags) + _narrowing(larger)[:, None, None] * _bends(lags))


def _narrowing(larger: np.ndarray) -> np.ndarray:
    """The image's softness is magnified, and the blur that it stands for is not."""
    return SOFTNESS**2 / 2 * (1 - np.minimum(larger, 1.5) ** 2)


def _bends(lag: np.ndarray) -> np.ndarray:
    """The second derivative of `spline`."""
    far = np.abs(lag)
    return np.where(far < 1, 3 * far - 2, np.maximum(2 - far, 0))
