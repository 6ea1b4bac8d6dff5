"""Where the rotation axis meets the detector.

Three things show it, and each estimate comes with its own error:

- rays that are measured twice, from opposite sides, in a scan of more than half a turn;
- the seam of half a turn, where the last views must run on into the first ones, mirrored;
- the centre of mass of an object that stays in view, which circles the axis.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.angles import round_the_circle, typical_step
from pair_jax.ct.scans.counts import Sinograms
from pair_jax.numerics.noise import mad

LEAST_ARC = 170.0
"""In degrees: a shorter scan cannot calibrate a run."""
BY_MASS = "the object's centre of mass"
_SURE = 0.125  # rays: two such errors make a quarter of a ray
_ONE_VIEW = 0.06  # rays
_MOST_PAIRS = 180
_WIDEST_SEAM, _WIDEST_STEP = 15.0, 12.0  # degrees
_WORST_MATCH = 0.25  # of the variance: above it, two views are not mirror images


@dataclasses.dataclass(frozen=True)
class Axis:
    """The ray on which the axis lies, counted from 0, its standard error, and what shows it."""

    centre: float
    error: float
    evidence: str

    @property
    def is_sure(self) -> bool:
        return self.error <= _SURE


def find_axis(y: Sinograms, geometry: Geometry, *, is_contained: bool) -> Axis | None:
    """The best estimate from some rows with no gaps but whole views, or None if nothing shows it.

    Args:
        is_contained: Whether both edges of the detector see air in every view.
    """
    seen = ~np.isnan(y).any(axis=(0, 2))
    if seen.sum() < 2 or geometry.rays < 8 or not np.ptp(y[:, seen]):
        return None
    y, angles = _round_the_circle(y[:, seen], np.array(geometry.angles)[seen])
    opposed = _from_opposed_rays(y, angles, geometry)
    if opposed and opposed.is_sure and np.ptp(angles) > 200:
        return opposed
    # A few opposed views are a seam too.
    found = [opposed if np.ptp(angles) > 200 else _hedged(opposed)]
    # Many opposed rays are better evidence than one seam, even if they match less well.
    if not geometry.source_distance and not (opposed and np.ptp(angles) > 270):
        found.append(_from_seam(y, angles))
    if is_contained:
        found.append(_from_mass(y, angles, geometry))
    if not (axes := sorted(filter(None, found), key=lambda axis: axis.error)):
        return None
    best = axes[0]
    alike = [a for a in axes if abs(a.centre - best.centre) <= 3 * np.hypot(a.error, best.error)]
    centre = np.average([a.centre for a in alike], weights=[a.error**-2 for a in alike])
    return dataclasses.replace(best, centre=float(centre))


def _round_the_circle(y: Sinograms, angles: np.ndarray) -> tuple[Sinograms, np.ndarray]:
    """Each direction once, in order."""
    angles, first = np.unique(round_the_circle(angles).round(6), return_index=True)
    return y[:, first].astype(float), angles


def centre_of(geometry: Geometry) -> float:
    """The ray on which the axis lies, counted from 0."""
    return (geometry.rays - 1) / 2 - geometry.offset / geometry.ray_spacing


def with_centre(geometry: Geometry, centre: float) -> Geometry:
    if not 0 <= centre < geometry.rays:
        raise ValueError(f"--centre counts rays from 0, and the scan has {geometry.rays}.")
    offset = ((geometry.rays - 1) / 2 - centre) * geometry.ray_spacing
    return dataclasses.replace(geometry, offset=offset)


def circling(angles: np.ndarray) -> Float[np.ndarray, "views 3"]:
    """A point of the object is seen at a combination of these: the axis, its x and its y."""
    radians = np.radians(angles)
    return np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], axis=1)


def least(function: Callable[[float], float], near: float, reach: float, tolerance: float) -> float:
    """Where ``function`` is least, within ``reach`` of ``near``."""
    from scipy.optimize import minimize_scalar  # slow to import

    bounds = near - reach, near + reach
    return float(minimize_scalar(function, bounds=bounds, options={"xatol": tolerance}).x)


def _from_mass(y: Sinograms, angles: np.ndarray, geometry: Geometry) -> Axis | None:
    sinogram, rays = y.mean(axis=0), np.arange(y.shape[-1])
    if len(angles) < 5 or np.ptp(angles) < 20:
        return None
    # Even a faint holder, taken for air, would tilt the air's level.
    smooth = ndimage.uniform_filter(sinogram, (5, 3 + 2 * (len(rays) // 200)))
    air = smooth - smooth[:, [0, -1]].mean(axis=1, keepdims=True)
    scatter = mad(np.diff(sinogram[:, [0, 1, -2, -1]], axis=0))
    inside = air > 0.002 * np.quantile(smooth, 0.99) + 1.5 * scatter
    shadow = np.flatnonzero(inside.any(axis=0))
    if not shadow.size:
        return None
    margin = 2 + len(rays) // 50
    is_air = (rays < shadow[0] - margin) | (rays > shadow[-1] + margin)
    is_air[[0, -1]] = True
    # Air's own level and slope would pull the centre of mass, each view by its own amount.
    slope, level = np.polyfit(rays[is_air], sinogram[:, is_air].T, 1)
    if is_air.sum() < 8:
        slope, level = 0 * slope, np.full_like(level, sinogram[:, is_air].mean())
    mass = (sinogram - level[:, None] - slope[:, None] * rays) * ~is_air
    if not ((totals := mass.sum(axis=1)) > 0).all():
        return None
    centres, terms = mass @ rays / totals, circling(angles)
    if geometry.source_distance:  # Nearer the source it is magnified, which adds a harmonic.
        terms = np.c_[terms, circling(2 * angles)[:, 1:]]
    if len(angles) < terms.shape[1] + 2:
        return None
    fitted = np.linalg.lstsq(terms, centres)[0]
    misses = centres - terms @ fitted
    # Misses that vary slowly are not noise, and do not average out.
    slow = np.sqrt(max(np.mean(misses[1:] * misses[:-1]), 0))
    leverage = np.linalg.pinv(terms.T @ terms)[0, 0]
    variance = leverage * (np.var(misses, ddof=terms.shape[1]) + len(angles) * (slow**2 / 2 + 4e-5))
    stripes = mad(np.diff(mass.mean(axis=0), 2)[~is_air[1:-1]]) / np.sqrt(6)
    variance += np.sum((rays[~is_air] - fitted[0]) ** 2) * (stripes / totals.mean()) ** 2
    if not 0 <= fitted[0] <= rays[-1]:
        return None
    return Axis(float(fitted[0]), float(np.sqrt(variance)), BY_MASS)


def _from_opposed_rays(y: Sinograms, angles: np.ndarray, geometry: Geometry) -> Axis | None:
    axis, centre = None, (geometry.rays - 1) / 2
    distance = (geometry.source_distance or np.inf) + geometry.detector_distance
    for _ in range(2 if geometry.source_distance else 1):
        # The ray at a fan angle is that of a parallel beam which has turned by so much less.
        fan = np.degrees(
            np.arctan((np.arange(geometry.rays) - centre) * geometry.ray_spacing / distance)
        )
        wanted = (
            angles[angles <= angles[-1] - 180 + 2 * np.abs(fan).max() + 1e-6] - np.abs(fan).max()
        )
        wanted = wanted[:: -(-len(wanted) // _MOST_PAIRS) or 1, None] + fan
        if not wanted.size:
            return None
        near, far = (_views_at(y, angles, wanted + turn) for turn in (0, 180))
        if (axis := _mirror(near, far, 0.7, "rays that are seen from both sides")) is None:
            return None
        centre = axis.centre
    return axis


def _views_at(y: Sinograms, angles: np.ndarray, wanted: np.ndarray) -> Sinograms:
    """Each ray at its own angles. NaN in the scan's gaps, and beyond its ends."""
    after = np.searchsorted(angles, wanted).clip(1, len(angles) - 1)
    gap = angles[after] - angles[after - 1]
    share, rays = (wanted - angles[after - 1]) / gap, np.arange(y.shape[-1])
    is_exact = np.minimum(np.abs(share), np.abs(1 - share)) * gap < 1e-3
    is_near = (gap <= min(2.5 * typical_step(angles), _WIDEST_STEP)) & (share >= 0) & (share <= 1)
    views = (1 - share) * y[:, after - 1, rays] + share * y[:, after, rays]
    return np.where(is_exact | is_near, views, np.nan)


def _hedged(axis: Axis | None) -> Axis | None:
    """What rests on a few views is off if one of them is, however well they match."""
    return axis and dataclasses.replace(axis, error=float(np.hypot(axis.error, _ONE_VIEW)))


def _from_seam(y: Sinograms, angles: np.ndarray) -> Axis | None:
    """Without the first and the last view if the others speak against them."""

    def best(kept: slice) -> Axis | None:
        found = (_from_ends(y[:, kept], angles[kept], views) for views in (2, 4, 8, 16))
        return min(filter(None, found), key=lambda axis: axis.error, default=None)

    outer, inner = best(np.s_[:]), best(np.s_[1:-1]) if len(angles) > 2 else None
    if (
        outer
        and inner
        and abs(outer.centre - inner.centre) > 3 * np.hypot(outer.error, inner.error)
    ):
        return _hedged(inner)
    return _hedged(outer)


def _from_ends(y: Sinograms, angles: np.ndarray, views: int) -> Axis | None:
    """Carries a line through the last ``views``, and one through the first, to where they meet."""
    kept = angles < angles[0] + 180 + 1e-3
    y, angles = y[:, kept], angles[kept]
    meeting = (angles[-1] + angles[0] + 180) / 2
    if len(angles) < 4 * views or angles[0] + 180 - angles[-1] > _WIDEST_SEAM:
        return None
    arc = max(meeting - angles[-views], angles[views - 1] - meeting + 180)
    if arc > _WIDEST_STEP + _WIDEST_SEAM / 2:
        return None
    ends = []
    for chosen, target in (np.s_[-views:], meeting), (np.s_[:views], meeting - 180):
        shares = np.linalg.pinv(np.vander(angles[chosen] - target, 2))[1]
        ends.append(np.einsum("v,rvs->rs", shares, y[:, chosen])[:, None])
    # A line holds only for what moves by less than the blur.
    blur = max(0.7, 0.4 * np.radians(arc) * y.shape[-1] / 2)
    return _mirror(ends[0], ends[1], blur, "the seam between its first and last views")


def _mirror(first: Sinograms, second: Sinograms, blur: float, evidence: str) -> Axis | None:
    """The ray about which each of the first views is the mirror image of the second."""
    rays, trim = first.shape[-1], round(1.5 * blur)
    if rays - 2 * trim < 6:
        return None
    a, b = (
        ndimage.gaussian_filter1d(views, blur, mode="nearest").reshape(-1, rays)[
            :, trim : rays - trim
        ]
        for views in (first, second)
    )
    if (found := _best_mirror(a, b)) is None:
        return None
    start, mismatch = found
    reach = min(start, a.shape[1] - 1 - start) - 0.5
    lags = np.arange(-np.floor(2 * reach), np.floor(2 * reach) + 1) / 2

    def pair(centre: float) -> tuple[np.ndarray, np.ndarray]:
        return _sampled(a, centre + lags), _sampled(b, centre - lags)

    def misses(centre: float) -> np.ndarray:
        one, other = pair(centre)
        return (one - other)[known]

    known = ~np.isnan(sum(np.add(*pair(start + step)) for step in (-0.5, 0, 0.5)))
    if known.sum() < 6:
        return None
    centre = least(lambda centre: misses(centre).var(), start, 0.5, 0.004)
    # Only the slope that both views share is the object's. The rest is noise.
    one, other = (np.gradient(view, 0.5, axis=1) for view in pair(centre))
    if (sharpness := np.nansum((one * other)[known])) <= 0:
        return None
    alike = 2 * 3.5 * blur * max(len(a) / 16, 1)  # samples whose misses are not independent
    error = np.sqrt(misses(centre).var() * alike / (4 * sharpness))
    error = np.hypot(error, 0.02 * blur) + (1 if mismatch > _WORST_MATCH else 0)
    return Axis(float(centre + trim), float(error), evidence)


def _best_mirror(a: np.ndarray, b: np.ndarray) -> tuple[float, float] | None:
    """To half a ray: where the views differ least for their variance, and by what share of it."""
    has_a, has_b = (1.0 * ~np.isnan(views) for views in (a, b))
    if not has_a.any() or not has_b.any():
        return None
    middle = np.nanmean(a)
    a, b = np.nan_to_num(a - middle), np.nan_to_num(b - middle)

    def overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        length = fft.next_fast_len(2 * one.shape[1], real=True)
        spectrum = np.sum(fft.rfft(one, length) * fft.rfft(other, length), axis=0)
        return fft.irfft(spectrum, length)[: 2 * one.shape[1] - 1]

    count = np.maximum(overlap(has_a, has_b), 1e-3)
    squares = overlap(a**2, has_b) + overlap(has_a, b**2)
    variance = squares - (overlap(a, has_b) + overlap(has_a, b)) ** 2 / (2 * count)
    # Two flat stretches of air match too, and a few rays match by chance.
    floor = 2e-3 * np.sum(a**2) / has_a.sum() * (count + 30)
    mismatch = (squares - 2 * overlap(a, b) + floor) / (variance + floor + 1e-300)
    mismatch[count < 6] = mismatch[:3] = mismatch[-3:] = np.inf
    best = int(mismatch.argmin())
    return (best / 2, float(mismatch[best])) if mismatch[best] < 0.8 else None


def _sampled(views: np.ndarray, places: np.ndarray) -> np.ndarray:
    below = np.floor(places).astype(int).clip(0, views.shape[1] - 2)
    return views[:, below] + (places - below) * (views[:, below + 1] - views[:, below])
