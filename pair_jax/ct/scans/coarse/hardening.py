"""Beam hardening: a rising, convex curve from what was measured to the true line integral.

Two things show it. No object explains the views as they are, and what should be flat is shaded. An
object that is round about the axis shows only the second.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.scans.coarse.points import Lattice, Masses, Points, Pose
from pair_jax.ct.scans.coarse.solve import solved, step_for
from pair_jax.ct.scans.coarse.views import Coarse, Sighting

_KNOTS = 0.0, 1 / 3, 2 / 3, 1.0  # of the peak
_BINS, _NARROWEST = 112, 2.5  # the most, and the rays in one
_EDGE, _BESIDE = 0.04, 2  # of the typical value in a bin, and the bins that an edge disturbs
_SHADING = 2.0  # bins over which a slope is averaged, against noise and streaks
_STEEPEST = 3.0  # by which the slope may rise between two knots
_CLEARLY, _NO_WORSE = 0.85, 1.05  # of the misses of the views left out
_FLATTENED = 1 / 3  # of the shading
_HARMLESS = 0.01  # of the data, or of the image from its middle to its rim


@dataclasses.dataclass(frozen=True)
class Curve:
    """Its slope is linear between these ``slopes`` at the knots, and constant beyond them."""

    peak: float
    slopes: tuple[float, ...]

    def slope(self, y: np.ndarray) -> np.ndarray:
        return np.interp(y / self.peak, _KNOTS, self.slopes).astype(y.dtype)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        total = self.slopes[0] * y
        for index, rise in enumerate(np.diff(self.slopes).tolist()):
            total += rise * self.peak * _bend(index, y / self.peak)
        return total


def _bend(index: int, y: np.ndarray) -> np.ndarray:
    """Its slope rises from 0 to 1 between two knots."""
    start, stop = _KNOTS[index : index + 2]
    return (y.clip(start, stop) - start) ** 2 / (2 * (stop - start)) + np.maximum(y - stop, 0)


def find_hardening(seen: Sighting, pose: Pose) -> Curve | None:
    """From rows in which air reads 0. The curve is as near to no change as its shape allows.

    It must predict the views left out clearly better, or else flatten the image and do no harm.
    """
    from scipy.optimize import minimize  # slow to import

    coarse = Coarse(
        seen, pose.centre, min(_BINS, round(len(seen.across) / _NARROWEST)), drifts=False
    )
    lattice = Lattice(coarse)
    points = Points(coarse, lattice, pose)
    # The solve is linear, so each term of the curve has an image and misses of its own.
    bends = [functools.partial(_bend, index) for index in range(len(_KNOTS) - 1)]
    values = np.array([coarse.sampled(np.positive), *map(coarse.sampled, bends)])
    masses = solved(points, coarse, coarse.weighed(values), step_for(points, coarse))
    misses = coarse.unweighed(coarse.weighed(values) - points(masses))
    shading, totals = _shading(masses, lattice), masses.sum(axis=(0, 2), dtype=float)
    if totals[0] <= 0:
        return None
    faint = np.sum(masses[:, 0] ** 2) * (_HARMLESS / coarse.radius / totals[0]) ** 2

    def faults(rises: np.ndarray, views: np.ndarray) -> np.ndarray:
        """The misses are those of the measured values, which no curve can shrink by itself."""
        shares = np.r_[1, rises]
        slope = np.interp(values[0, views], _KNOTS, np.cumsum(shares))
        unexplained = np.mean((np.tensordot(shares, misses[:, views], 1) / slope) ** 2)
        return (
            np.sqrt([unexplained, faint + shares @ shading @ shares / (shares @ totals) ** 2])
            + 1e-30
        )

    none = np.zeros(len(bends))
    bounds = [(0, _STEEPEST)] * len(none)
    rises = minimize(lambda r: np.log(faults(r, ~coarse.out)).sum(), none, bounds=bounds).x
    missed, shaded = faults(rises, coarse.out) / faults(none, coarse.out)
    y, slopes = seen.y[~np.isnan(seen.y)].astype(float), np.cumsum([1, *rises])
    slopes *= y @ y / (y @ Curve(seen.peak, tuple(slopes))(y))
    curve = Curve(seen.peak, tuple(slopes.tolist()))
    # Under a wedge the image lacks its edges, and any curve that softens them gains a little.
    is_better = missed < _CLEARLY ** (1 if seen.is_complete else 3) or (
        shaded < _FLATTENED and missed < _NO_WORSE
    )
    matters = np.linalg.norm(curve(y) - y) > _HARMLESS * np.linalg.norm(y)
    return curve if is_better and matters else None


def _shading(masses: Masses, lattice: Lattice) -> Float[np.ndarray, "terms terms"]:
    """The products of the terms' slopes, where the plain image has no edge."""
    inside = lattice.inside
    images = np.zeros((*inside.shape, *masses.shape[1:]))
    images[inside] = masses
    slopes = np.array(np.gradient(images, axis=(0, 1)))
    plain = np.maximum(images[:, :, 0], 0)
    is_edge = np.hypot(*slopes[..., 0, :]) > _EDGE * np.sum(plain**2) / (plain.sum() + 1e-30)
    near = 2 * _BESIDE + 1
    is_flat = ~ndimage.maximum_filter(is_edge | ~inside[..., None], (near, near, 1))[:, :, None]
    smooth = ndimage.gaussian_filter(slopes * is_flat, _SHADING, axes=(1, 2)) * is_flat
    return np.einsum("adxts,adxus->tu", smooth, smooth)
