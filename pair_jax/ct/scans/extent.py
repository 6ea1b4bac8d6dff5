"""Whether the object stays within the detector's view, and what lies beyond it if not."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax import limits
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.angles import typical_step
from pair_jax.ct.scans.counts import MOST_INTEGRAL, Sinograms
from pair_jax.ct.scans.defects import filled
from pair_jax.numerics.noise import mad

_WIDEST = 3.0  # times the view: the rest of a wider object only adds a constant
_FLATTEST = 30.0  # times the view: a wider disc has no curvature to measure
_UNSEEN_DRIFT = 0.05  # of the beam, and of the object's line integrals, between flats and views


@dataclasses.dataclass(frozen=True)
class Margins:
    """What the outer rays on the two sides see.

    Attributes:
        levels: Their line integral.
        is_air: Whether it is that of air in nearly every view.
        peak: The line integral of the object's thick parts.
    """

    levels: Float[np.ndarray, "rows views 2"]
    is_air: np.ndarray
    peak: float

    @property
    def is_contained(self) -> bool:
        return bool(self.is_air.all())

    def air(self) -> Float[np.ndarray, " views"] | None:
        """What air reads in each view, if that is not 0: the beam has drifted since the flats."""
        if not self.is_air.any() or self.levels.shape[1] < 2:
            return None
        levels = np.moveaxis(self.levels, 1, 0)[:, self.is_air]
        drift = np.median(levels.astype(float), axis=1)
        noise = mad(drift, 1)
        if levels.shape[1] > 1:  # The sides and rows agree on a flicker, and not on their noise.
            apart = np.diff(levels - np.median(levels, axis=0))
            noise = min(noise, mad(apart) / levels.shape[1] ** 0.5)
        noise += 1e-4 * self.peak
        if drift.std() > 3 * noise:
            return drift
        # A stripe is an offset too, but only the beam's is the same on both sides and in each row.
        noise = max(noise, np.median(levels, axis=0).std())
        return np.full_like(drift, drift.mean()) if abs(drift.mean()) > noise else None


def margins(y: Sinograms, angles: np.ndarray, *, knows_air: bool) -> Margins:
    """Air is flat and far below the object. So is a matrix around it that is wider than the view.

    If flats have measured the air, it therefore has to be near 0, or as far from 0 as the beam is
    seen to drift.
    """
    width = max(y.shape[-1] // 40, 1)
    outer = np.stack([y[..., : 2 * width], y[..., : -2 * width - 1 : -1]], axis=2)
    levels, next_in = (
        np.median(outer[..., :width], axis=-1),
        np.median(outer[..., -width:], axis=-1),
    )
    peak = max(float(np.quantile(y, 0.99)), 1e-30)
    noise = mad(outer[..., 0], 1, axis=1) if y.shape[1] > 1 else 0
    chance = 3 * noise / np.sqrt(width)
    usual = np.median(levels, axis=1)
    is_steady = np.quantile(levels, 0.97, axis=1) - usual < 0.04 * peak + chance
    contrast, slope = np.maximum(peak - usual, 0), np.abs(np.median(next_in - levels, axis=1))
    is_flat = (slope < 0.004 * contrast + chance / np.sqrt(y.shape[1])) & (usual < 0.6 * peak)
    # Under a fading beam air is not steady, but it is flat in every view.
    stays_flat = (
        np.quantile(np.abs(next_in - levels), 0.97, axis=1) < 0.004 * contrast + 1.5 * chance
    )
    is_zero = knows_air & (np.abs(usual) < 0.02 * peak + chance / 3)
    is_air = (is_steady & (is_flat | is_zero)) | (is_flat & stays_flat)
    if knows_air:
        unseen = _UNSEEN_DRIFT * (min(peak, 1) if peak < MOST_INTEGRAL else peak)
        drift = _drift(levels.mean(axis=2), y.mean(axis=2), angles, unseen)
        allowed = unseen + 3 * np.maximum(drift - chance, 0) + chance
        is_air &= np.quantile(levels, 0.97, axis=1) < allowed[:, None]
    # In a few views the object's tip may reach even rays that see air in all the others.
    is_reached = np.abs(next_in - levels) > slope[:, None] + 0.004 * peak + 2 * chance
    return Margins(np.where(is_reached, usual[:, None], levels), is_air, peak)


def _drift(
    outer: Float[np.ndarray, "rows views"],
    whole: Float[np.ndarray, "rows views"],
    angles: np.ndarray,
    unseen: float,
) -> Float[np.ndarray, " rows"]:
    """The largest change of the beam that shows in the ``outer`` rays and in the ``whole`` view.

    An object changes gradually with the angle, and is the same again after half a turn.
    """
    levels, step = np.stack([outer, whole]), typical_step(angles)
    jumps = np.diff(levels, 2)[..., angles[2:] - angles[:-2] < 3 * step] / 2
    later = np.searchsorted(angles, angles + 180 - step / 2).clip(max=len(angles) - 1)
    turned = (levels[..., later] - levels)[
        ..., np.abs(angles + 180 - angles[later]) < max(1.5 * step, 5)
    ]
    # The flats are one more look at the beam, from which it may have faded since.
    is_like_flats = np.abs(outer[:, [0, -1]]).min(axis=1) < unseen / 2
    faded = np.diff(levels[..., [0, -1]]) * is_like_flats[:, None]
    changes = np.concatenate([jumps, turned, faded], axis=-1)
    return np.max(np.abs(changes).min(axis=0) * (changes[0] * changes[1] > 0), axis=1)


def cut_sides(found: Margins, geometry: Geometry) -> tuple[bool, bool]:
    """Whether the object passes the detector's short side, and whether it leaves the whole view.

    Over a full turn, what one side loses the other sees half a turn later.
    """
    left, right = (not side.all() for side in found.is_air.T)
    short, long = (left, right) if geometry.offset > 0 else (right, left)
    return short, long or (short and not geometry.is_half_field)


def view_size(geometry: Geometry) -> int:
    """The pixels across the circle that the farthest ray touches."""
    width = (
        geometry.rays * geometry.ray_spacing + 2 * abs(geometry.offset)
    ) / geometry.magnification
    return _alike(width / geometry.pixel_size, geometry.size)


def shadow_size(y: Sinograms, geometry: Geometry) -> int:
    """The pixels across the circle that holds an object within the view."""
    strongest = ndimage.uniform_filter(y, (1, 5, 3)).max(axis=(0, 1))
    floor = max(strongest[[0, -1]].min(), 0)
    shadow = geometry.ray_positions()[strongest > floor + 0.05 * (strongest.max() - floor)]
    # A square image holds what lies in its corners.
    radius = np.abs(shadow).max(initial=0) / geometry.pixel_size
    return (
        geometry.size
        if radius <= geometry.size / np.sqrt(2) + 2
        else _alike(2 * radius + 4, geometry.size)
    )


def object_radius(y: Sinograms, geometry: Geometry) -> float:
    """Of an object that is wider than the view, were it a uniform disc."""
    places, radius = geometry.ray_positions(), 0.0
    for row in y:
        edges = np.quantile(row[:, [0, -1]], 0.97, axis=0).clip(0)
        radii = np.sqrt(places[[0, -1]] ** 2 + edges**2 / _steepness(row, places))
        radius = max(radius, radii.max())
    return radius


def object_size(radius: float, geometry: Geometry) -> int:
    """The pixels across a grid for such an object."""
    reach = np.abs(geometry.ray_positions()).max()
    width = 2 * np.clip(1.2 * radius, 1.15 * reach, _WIDEST * reach) / geometry.pixel_size
    return _alike(min(width, limits.RANGES["size"][1] - 2), geometry.size)


def extended(
    sinograms: Float[np.ndarray, "rows rays angles"], geometry: Geometry
) -> tuple[Float[np.ndarray, "rows more angles"], Geometry]:
    """With rays across the whole grid, in which each view goes on as a disc's would.

    Filtered backprojection needs this, or the cut edge of a wide object makes its image a cup.
    """
    step, places = geometry.ray_spacing / geometry.magnification, geometry.ray_positions()
    reach = geometry.size * geometry.pixel_size / 2
    before, after = (max(math.ceil((reach - s) / step), 0) for s in (-places[0], places[-1]))
    if geometry.is_half_field:  # The other half turn measures the short side.
        before, after = (0, after) if geometry.offset > 0 else (before, 0)
    offset = geometry.offset + (after - before) * geometry.ray_spacing / 2
    wider = dataclasses.replace(geometry, rays=geometry.rays + before + after, offset=offset)
    beyond, rows = wider.ray_positions(), []
    for sinogram in sinograms:
        y = filled(sinogram.T)
        seen = y[~np.isnan(y[:, 0])]
        steepness = _steepness(seen, places) if len(seen) else 1.0
        parts = []
        for edge, outer in (0, beyond[:before]), (-1, beyond[len(beyond) - after :]):
            start = np.maximum(y[:, [edge]], 0) ** 2
            # It ends within the grid, however slowly the disc would fall.
            room = max(reach**2 - places[edge] ** 2, step**2)
            fall = np.maximum(steepness, start / room) * np.abs(outer**2 - places[edge] ** 2)
            parts.append(np.sqrt(np.maximum(start - fall, 0)))
        rows.append(np.hstack([parts[0], sinogram.T, parts[1]]).T)
    return np.array(rows, np.float32), wider


def _steepness(y: Float[np.ndarray, "views rays"], places: np.ndarray) -> float:
    """``4μ²`` of the disc whose ``y² = 4μ² (R² − s²)`` fits the outer rays of the mean view."""
    squares = np.mean(np.maximum(y, 0) ** 2, axis=0, dtype=float)
    outer = (np.abs(places) > 0.6 * np.abs(places).max()) & (squares > 0.02 * squares.max())
    least = max(squares.max(), 1e-30) / (_FLATTEST * np.abs(places).max()) ** 2
    if outer.sum() < 3:
        return float(least * _FLATTEST**2)
    scale = np.abs(places).max() ** 2
    return float(max(-np.polyfit(places[outer] ** 2 / scale, squares[outer], 1)[0] / scale, least))


def _alike(width: float, size: int) -> int:
    """At least ``size``, and more by an even number, so that both grids share their pixels."""
    return size + 2 * max(math.ceil((width - size) / 2 - 1e-6), 0)
