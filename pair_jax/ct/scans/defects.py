"""Faults of the detector, in one row's sinogram with its views in order.

Zingers and unsteady rays are masked. A steady stripe is an offset, which is estimated and
subtracted. Nothing is smoothed: every other entry keeps its own value and its own noise.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from pair_jax.ct.scans.counts import Sinogram
from pair_jax.ct.scans.stripes import (
    WINDOW,
    Profile,
    Profiles,
    around,
    find_stripes,
    like_the_flats,
    median_view,
)
from pair_jax.ct.scans.zingers import find_zingers

_FEWEST_VIEWS, _FEWEST_RAYS = 12, 16
_ENOUGH_VIEWS = 300
_GROUPS = 4  # of views: a fault is in all of them, and an edge of the object moves on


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
        y = np.subtract(y, self.offsets, dtype=np.float32)
        y[self.zingers], y[:, self.dead] = np.nan, np.nan
        return y


def find_defects(
    y: Sinogram,
    deviation: Sinogram | None,
    angles: np.ndarray,
    centre: float | None,
    beside: Sequence[Sinogram],
    patterns: Profiles | None,
    *,
    stripes: bool,
) -> Defects:
    """Only what no object could make.

    Args:
        centre: The ray of the axis. What is mirrored about it is a ring in the object.
        beside: The next rows. What is alike in them is a crack in the object.
        patterns: Those of the flat field, which stripes may follow.
        stripes: Whether to look for them too.
    """
    zingers, dead = np.zeros(y.shape, bool), np.zeros(y.shape[1], bool)
    seen = ~np.isnan(y).all(axis=1)
    if seen.sum() < _FEWEST_VIEWS or y.shape[1] < _FEWEST_RAYS:
        return Defects(zingers, dead, np.zeros(len(dead)))
    if not seen.all():
        y, angles, beside = y[seen], angles[seen], [row[seen] for row in beside]
        deviation = None if deviation is None else deviation[seen]
    least = 1e-3 * max(float(np.nanmax(y)), -float(np.nanmin(y)), 1e-30)
    noise = np.full_like(y, least) if deviation is None else deviation
    zingers[seen] = specks = find_zingers(filled(y), noise, 20 * least, angles, beside)
    y = np.where(specks, np.nan, y)
    # A ray that often reads nothing or too much is not to be trusted in between.
    lost = np.count_nonzero(np.isnan(y), axis=0) / len(y)
    dead = _unmirrored(lost - around(lost), 0.1, centre)
    y[:, dead] = np.nan
    # All that follows lasts for many views, so it shows as well in the means of a few.
    each = max(len(y) // _ENOUGH_VIEWS, 1)
    y, angles, noise = _means(filled(y), each), angles[each // 2 :: each], noise[each // 2 :: each]
    angles, noise = angles[: len(y)], noise[: len(y)]
    for _ in range(2):  # The worst ray hides its neighbours.
        if not (more := _unsteady(y, dead, least, centre)).any():
            break
        dead |= more
        y = filled(np.where(dead, np.nan, y))
    if not stripes:
        return Defects(zingers, dead, np.zeros(len(dead)))
    offsets = np.zeros(len(dead)) if patterns is None else like_the_flats(y, patterns)
    offsets += find_stripes(y - offsets.astype(y.dtype), angles, centre, least)
    y = filled(np.where(dead, np.nan, y - offsets.astype(y.dtype)))
    if (lapses := _partial_stripes(y, noise, least, centre) & ~dead).any():
        zingers[seen] |= lapses[np.minimum(np.arange(seen.sum()) // each, len(y) - 1)]
    return Defects(zingers, dead, offsets)


def _means(y: Sinogram, each: int) -> Sinogram:
    return y[: len(y) // each * each].reshape(-1, each, y.shape[1]).mean(axis=1)


def filled(y: Sinogram) -> Sinogram:
    """With the gaps in each view interpolated along the rays."""
    flat, rays = y.flatten(), y.shape[1]
    gaps = np.flatnonzero(np.isnan(flat))
    is_first = (np.diff(gaps, prepend=-2) > 1) | (gaps % rays == 0)
    run = np.cumsum(is_first) - 1
    before, after = gaps[is_first][run] - 1, gaps[np.roll(is_first, -1)][run] + 1
    # At an end of the detector, the one side stands for both.
    low = flat[np.where((before + 1) % rays == 0, after, before) % flat.size]
    high = flat[np.where(after % rays == 0, before, after) % flat.size]
    values = low + (high - low) * (gaps - before) / (after - before)
    flat[gaps] = np.where(after - before > rays, np.nan, values)
    return flat.reshape(y.shape)


def _unmirrored(excess: Profile, limit: Profile | float, centre: float | None) -> np.ndarray:
    """Where ``excess`` passes the limit, and has no like on the other side of the axis."""
    found = excess > limit
    if centre is None:
        return found
    mirror = np.round(2 * centre - np.arange(len(excess))).astype(int)
    has_mirror = (mirror >= 0) & (mirror < len(excess))
    opposite = ndimage.maximum_filter(excess, 3)[mirror.clip(0, len(excess) - 1)]
    # Near the axis a ray is its own mirror image, but an object would move its neighbours too.
    is_twin = (np.abs(mirror - np.arange(len(excess))) > 1) | (around(excess, 3) > 0.2 * excess)
    return found & ~(has_mirror & is_twin & (opposite > 0.4 * excess) & (opposite < 2.5 * excess))


def _unsteady(y: Sinogram, dead: np.ndarray, least: float, centre: float | None) -> np.ndarray:
    """Rays that are stuck, that flicker, or that do not rise and fall with their neighbours."""
    change = np.abs(np.diff(y, axis=0)).mean(axis=0)
    usual = ndimage.median_filter(change, WINDOW, mode="nearest")
    stuck = _unmirrored((usual - change) / (usual + least / 100), 0.75, centre)
    # A plain object has still rays too, near the axis, but their neighbours are nearly as still.
    runs, count = ndimage.label(stuck)
    beside = np.minimum(*(np.roll(np.where(stuck, np.inf, change), step) for step in (-1, 1)))
    slowest = ndimage.minimum(beside, runs, np.arange(count + 1))
    stuck &= (slowest[runs] > 0.5 * usual) & (slowest[runs] > 5 * change)
    stuck |= (change == 0) & (np.abs(y[0] - y.min()) > 10 * least) & (np.mean(change > 0) > 0.9)
    bends = np.diff(np.pad(y, ((0, 0), (1, 1)), mode="reflect"), 2, axis=1)
    scatter = np.abs(bends - median_view(bends))
    # By the second lowest of the groups, since an edge of the object lingers where it turns.
    spread = np.sort([part.mean(axis=0) for part in np.array_split(scatter, _GROUPS)], axis=0)[1]
    excess = spread / (ndimage.percentile_filter(spread, 65, WINDOW, mode="mirror") + least) - 1
    is_worst = excess == ndimage.maximum_filter(excess, 3)
    # One wrong ray bends both its neighbours half as much the other way, which an edge does not.
    left, right = (np.roll(bends, step, axis=1) for step in (1, -1))
    unbent = left + bends + right
    sides = np.abs([left - right, unbent - median_view(unbent)]).mean(axis=1).max(axis=0)
    is_alone = is_worst & (sides < 0.6 * scatter.mean(axis=0))
    jumps = median_view(np.abs(np.diff(y, 2, axis=0)))
    flickers = _unmirrored(jumps / (around(jumps) + 5 * least) - 1, 3, centre)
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
        size = median_view(surprise[views])
        limit = np.maximum(3 * median_view(noise[views]), 5 * least)
        wrong = _unmirrored(np.abs(size), limit, centre)
        for step, expected in (-2, 1 / 6), (-1, -4 / 6), (1, -4 / 6), (2, 1 / 6):
            wrong &= np.abs(np.roll(size, step) - expected * size) < 0.2 * np.abs(size)
        # The kink at a rim leaves (0, -3, 6, -3, 0) / 6, which is nearly within those bounds.
        flanks = sum(np.roll(size, 2 * side) - np.roll(size, side) for side in (-1, 1))
        wrong &= flanks * size > 1.25 * size**2
        # A thin wall has more of the object on its inner side.
        uneven = np.abs(np.roll(size, 1) - np.roll(size, -1))
        wrong &= uneven < np.maximum(0.05 * np.abs(size), limit / 4)
        # A thin part of the object looks the same where it turns, but not for as long.
        run = (run + 1) * wrong
        found[max(start - 3 * (length // 2), 0) : views.stop + length // 2, run >= 3] = True
    return found
