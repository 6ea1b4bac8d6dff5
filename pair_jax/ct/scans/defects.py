"""Faults of the detector, in one row's sinogram with its views in order.

Zingers and unsteady rays are masked. A steady stripe is an offset, which is estimated and
subtracted. Nothing is smoothed: every other entry keeps its own value and its own noise.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, ndimage

from pair_jax.ct.scans.counts import Sinogram
from pair_jax.ct.scans.noise import MAD

Profile = Float[np.ndarray, " rays"]

_FEWEST_VIEWS, _FEWEST_RAYS, _FEWEST_OUTER = 12, 16, 6
_WINDOW = 11  # rays: a strong stripe may be half as wide
_GROUPS = 4  # of views: a stripe is in all of them, and an edge of the object moves on
_QUARTILE = 0.3186  # of a standard normal's absolute value
_STIFFNESS = 12.0  # of the object's mean profile, in deviations of the weak stripes


@dataclasses.dataclass(frozen=True)
class Defects:
    """What `find_defects` found. ``offsets`` are to be subtracted from every view.

    Attributes:
        zingers: Also the runs of views in which a ray fails.
    """

    zingers: Bool[np.ndarray, "views rays"]
    dead: Bool[np.ndarray, " rays"]
    offsets: Profile

    def removed(self, y: Sinogram) -> Sinogram:
        return np.where(self.zingers | self.dead, np.nan, y - self.offsets).astype(np.float32)


def find_defects(y: Sinogram, deviation: Sinogram | None, centre: float | None) -> Defects:
    """What is mirrored about the axis at ray ``centre`` is a ring in the object, and is kept."""
    zingers, dead = np.zeros(y.shape, bool), np.zeros(y.shape[1], bool)
    seen = ~np.isnan(y).all(axis=1)
    if seen.sum() < _FEWEST_VIEWS or y.shape[1] < _FEWEST_RAYS:
        return Defects(zingers, dead, np.zeros(len(dead)))
    y = y[seen]
    least = 1e-3 * max(float(np.nanmax(np.abs(y))), 1e-30)
    noise = np.full_like(y, least) if deviation is None else deviation[seen]
    zingers[seen] = _zingers(filled(y), noise, 20 * least)
    y = np.where(zingers[seen], np.nan, y)
    # A ray that often reads nothing or too much is not to be trusted in between.
    lost = np.isnan(y).mean(axis=0)
    dead = _unmirrored(lost - _around(lost), 0.1, centre)
    for _ in range(2):  # The worst ray hides its neighbours.
        dead |= _unsteady(filled(np.where(dead, np.nan, y)), dead, least, centre)
    y = np.where(dead, np.nan, y)
    offsets = _strong_stripes(filled(y), least, centre)
    offsets += _weak_stripes(filled(y - offsets))
    zingers[seen] |= _partial_stripes(filled(y - offsets), noise, least, centre) & ~dead
    return Defects(zingers, dead, offsets)


def filled(y: Sinogram) -> Sinogram:
    """With the gaps in each view interpolated along the rays."""
    gaps, rays, y = np.isnan(y), np.arange(y.shape[-1]), y.copy()
    for view in np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)):
        y[view] = np.interp(rays, rays[~gaps[view]], y[view, ~gaps[view]])
    return y


def _around(profile: np.ndarray, width: int = _WINDOW) -> np.ndarray:
    return ndimage.median_filter(profile, width, mode="mirror")


def _zingers(y: Sinogram, noise: Sinogram, least: float) -> np.ndarray:
    """One or two rays that are far brighter than their neighbours, in one view alone."""
    # Mirrored rays would make a zinger near the detector's edge its own neighbour.
    wide = np.pad(y, ((0, 0), (4, 4)), mode="median", stat_length=5)
    wide = np.pad(wide, ((1, 1), (0, 0)), mode="reflect")

    def at(views: int, rays: int) -> np.ndarray:
        return wide[1 + views :][: y.shape[0], 4 + rays :][:, : y.shape[1]]

    # The zinger's own count understates the noise around it.
    noise = np.where(np.isfinite(noise), noise, 0)
    limit = np.maximum(
        5.5 * np.maximum(np.roll(noise, 1, axis=0), np.roll(noise, -1, axis=0)), least
    )
    is_brief = np.minimum(at(-1, 0), at(1, 0)) - y > limit
    found = np.zeros(y.shape, bool)
    if not is_brief.any():
        return found
    for left, right in (-1, 1), (-1, 2), (-2, 1):
        a, b, beyond_a, beyond_b = (at(0, i)[is_brief] for i in (left, right, left - 1, right + 1))
        depth = np.minimum(a, b) - y[is_brief]
        # A gap between two dense parts has walls that go on rising.
        walls = np.maximum(np.abs(beyond_a - a), np.abs(beyond_b - b))
        found[is_brief] |= (depth > limit[is_brief]) & (depth > 2.5 * walls)
    return found


def _unmirrored(excess: Profile, limit: Profile | float, centre: float | None) -> np.ndarray:
    """Where ``excess`` passes the limit, and has no like on the other side of the axis."""
    found = excess > limit
    if centre is None:
        return found
    mirror = np.round(2 * centre - np.arange(len(excess))).astype(int)
    has_mirror = (mirror >= 0) & (mirror < len(excess))
    opposite = ndimage.maximum_filter(excess, 3)[mirror.clip(0, len(excess) - 1)]
    # Near the axis a ray is its own mirror image, but one ray is too thin for a part of the object.
    is_twin = (np.abs(mirror - np.arange(len(excess))) > 1) | (_around(excess, 3) > 0.2 * excess)
    return found & ~(has_mirror & is_twin & (opposite > 0.4 * excess) & (opposite < 2.5 * excess))


def _unsteady(y: Sinogram, dead: np.ndarray, least: float, centre: float | None) -> np.ndarray:
    """Rays that are stuck, that flicker, or that do not rise and fall with their neighbours."""
    change = np.abs(np.diff(y, axis=0)).mean(axis=0)
    usual = ndimage.median_filter(change, _WINDOW, mode="nearest")
    stuck = _unmirrored((usual - change) / (usual + least / 100), 0.75, centre)
    # A plain object has still rays too, near the axis, but their neighbours are nearly as still.
    runs, count = ndimage.label(stuck)
    beside = np.minimum(*(np.roll(np.where(stuck, np.inf, change), step) for step in (-1, 1)))
    slowest = ndimage.minimum(beside, runs, np.arange(count + 1))
    stuck &= (slowest[runs] > 0.5 * usual) & (slowest[runs] > 5 * change)
    stuck |= (change == 0) & (np.abs(y[0] - y.min()) > 10 * least) & (np.mean(change > 0) > 0.9)
    bends = np.diff(np.pad(y, ((0, 0), (1, 1)), mode="reflect"), 2, axis=1)
    bends -= np.median(bends, axis=0)
    scatter = np.abs(bends)
    # By the second lowest of the groups, since an edge of the object lingers where it turns.
    spread = np.sort([part.mean(axis=0) for part in np.array_split(scatter, _GROUPS)], axis=0)[1]
    excess = spread / (ndimage.percentile_filter(spread, 65, _WINDOW, mode="mirror") + least) - 1
    is_worst = excess == ndimage.maximum_filter(excess, 3)
    # One wrong ray bends its two neighbours alike, which an edge does not.
    sides = np.abs(np.roll(bends, 1, axis=1) - np.roll(bends, -1, axis=1)).mean(axis=0)
    is_alone = is_worst & (sides < 0.6 * scatter.mean(axis=0))
    jumps = np.median(np.abs(np.diff(y, 2, axis=0)), axis=0)
    flickers = _unmirrored(jumps / (_around(jumps) + 5 * least) - 1, 3, centre)
    is_wrong = flickers | (_unmirrored(excess, 1.5, centre) & is_alone)
    # Between few views, any thin part of the object jumps.
    return (stuck | (is_wrong & (len(y) >= 2 * _FEWEST_VIEWS))) & ~dead


def _partial_stripes(
    y: Sinogram, noise: Sinogram, least: float, centre: float | None
) -> np.ndarray:
    """Single rays that are wrong for a run of views, as those are which fail only in the dark."""
    found, length = np.zeros(y.shape, bool), max(len(y) // 12, _FEWEST_VIEWS)
    # What the four rays around it do not predict. One wrong ray leaves (1, -4, 6, -4, 1) / 6.
    surprise = np.diff(np.pad(y, ((0, 0), (2, 2)), mode="reflect"), 4, axis=1) / 6
    run = np.zeros(y.shape[1], int)
    for start in range(0, len(y) - length + 1, length // 2):
        views = slice(start, start + length)
        size = np.median(surprise[views], axis=0)
        limit = np.maximum(3 * np.median(noise[views], axis=0), 5 * least)
        wrong = _unmirrored(np.abs(size), limit, centre)
        for step, expected in (-2, 1 / 6), (-1, -4 / 6), (1, -4 / 6), (2, 1 / 6):
            wrong &= np.abs(np.roll(size, step) - expected * size) < 0.2 * np.abs(size)
        # A thin part of the object looks the same where it turns, but not for as long.
        run = (run + 1) * wrong
        found[max(start - 3 * (length // 2), 0) : views.stop + length // 2, run >= 3] = True
    return found


def _profiles(y: Sinogram, groups: int) -> Float[np.ndarray, "groups rays"]:
    """The typical view of each group, from its median slopes, which passing edges do not move."""
    slopes = [np.median(np.diff(part), axis=0) for part in np.array_split(y, groups)]
    return np.pad(np.cumsum(slopes, axis=1, dtype=float), ((0, 0), (1, 0)))


def _strong_stripes(y: Sinogram, least: float, centre: float | None) -> Profile:
    def spikes(profile: np.ndarray) -> np.ndarray:
        slopes = np.diff(profile)
        level = np.r_[0, np.cumsum(slopes - _around(slopes))]
        return level - _around(level)

    each = np.array([spikes(profile) for profile in _profiles(y, _GROUPS)])
    height = np.median(each, axis=0)
    scatter = MAD * np.median(np.abs(np.diff(height)))
    limit = np.maximum(np.maximum(4 * scatter, least), 2 * np.ptp(each, axis=0))
    found = _unmirrored(height, limit, centre) | _unmirrored(-height, limit, centre)
    if centre is not None:
        mean, rays = y.mean(axis=0), np.arange(y.shape[1])
        places = 2 * centre - rays + np.linspace(-0.4, 0.4, 9)[:, None]  # The axis is an estimate.
        unlike = np.abs(mean - np.interp(places, rays, mean, np.inf, np.inf)).min(axis=0)
        # Smooth slopes would match at any of those places, so the mirror must be rough too.
        bends = ndimage.maximum_filter(np.abs(np.diff(np.pad(mean, 1, mode="edge"), 2)), 3)
        is_rough = np.interp(2 * centre - rays, rays, bends, 0, 0) > 0.5 * bends
        found &= (unlike > np.abs(height) / 3) | ~is_rough | (np.abs(rays - centre) < 1)
    return np.where(found, height, 0)


def _weak_stripes(y: Sinogram) -> Profile:
    """What the mean view has beyond a trend with few kinks (Kim et al., SIAM Review 51:339).

    The trend is as stiff as the stripes are strong, so a scan without any stays as it is. Their
    strength is what the two halves of the views agree on.
    """
    first, second = (np.mean(half, axis=0, dtype=float) for half in np.array_split(y, 2))
    profile, unshared = (first + second) / 2, (first - second) / 2
    total, chance = (MAD * np.median(np.abs(np.diff(a, 3))) / 20**0.5 for a in (profile, unshared))
    if total <= (1.15 + 4 / np.sqrt(len(profile))) * chance or total < 1e-4 * np.ptp(profile):
        return np.zeros(len(profile))
    # Stripes roughen every ray, and the object only those at its edges.
    smoothest = np.quantile(np.abs(np.diff(profile, 3)), 0.25) / _QUARTILE / 20**0.5
    if total > 2 * smoothest or len(profile) < 2 * _FEWEST_RAYS:
        return np.zeros(len(profile))
    # Roughness this strong that spares the outer rays is the object's, seen by a coarse detector.
    outer = np.diff([profile[:_FEWEST_OUTER], profile[-_FEWEST_OUTER:]], 3)
    if total > max(4 * np.sqrt(np.mean(outer**2) / 20), 0.005 * np.ptp(profile)):
        return np.zeros(len(profile))
    strength = np.sqrt(total**2 - chance**2)
    stripes = profile - _trend(profile, _STIFFNESS * strength)
    # Where the halves differ the object is rough, and more of what is left is its own.
    rough = ndimage.uniform_filter((unshared - _trend(unshared, _STIFFNESS * strength)) ** 2, 15)
    variance = (MAD * np.median(np.abs(stripes))) ** 2
    return stripes * variance / (variance + rough)


def _trend(profile: Profile, weight: float) -> Profile:
    """``argmin ½‖t − profile‖² + weight ‖D³t‖₁``, by reweighted least squares."""
    stencil, count, trend = np.array([-1.0, 3, -3, 1]), len(profile), profile
    for _ in range(20):
        stiffness = weight / (np.abs(np.diff(trend, 3)) + 1e-4 * weight)
        bands = np.zeros((4, count))
        bands[0] = 1
        for band in range(4):
            pairs = stencil[: 4 - band] * stencil[band:]
            bands[band, : count - band] += np.convolve(stiffness, pairs)
        trend = linalg.solveh_banded(bands, profile, lower=True)
    return trend
