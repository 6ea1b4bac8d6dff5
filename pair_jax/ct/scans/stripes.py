"""Stripes: rays that are off by the same amount in every view, and so draw rings.

A part of the object that is round about the axis is as steady. But it is seen again half a turn
later, mirrored about the axis, and a stripe is not. Only what lacks such a mirror image is taken
for a fault, and it alone sets how much is subtracted.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.scans.counts import Sinogram
from pair_jax.numerics.noise import mad

Profile = Float[np.ndarray, " rays"]
Profiles = Float[np.ndarray, "groups rays"]

WINDOW = 11
"""Rays: a strong stripe may be half as wide."""
_GROUPS = 8  # of views: a stripe is in all of them, and an edge of the object moves on
_ROUNDS = 3
_AROUND = 2 * WINDOW + 2  # rays beside a stripe that it is judged by
_UNLIKE_CHANCE = 25.0  # of χ², for three patterns
_WIDEST = 32  # so many weak stripes fill the view: wider ones are fitted with an image
_MEDIAN_SQUARE, _QUARTILE_SQUARE = 0.455, 0.1015  # of a standard normal


def like_the_flats(y: Sinogram, patterns: Profiles) -> Profile:
    """The offsets that follow the flat field's ``patterns``, as when the screen or beam has moved.

    No object follows those, so this needs no mirror image, and also serves under a wedge.
    """
    mean, offsets = y.mean(axis=0, dtype=float), np.zeros(y.shape[1])
    for scale, details in _octaves(np.vstack([mean, patterns])):
        # Where the mean view is rough, it is the object's.
        rough = ndimage.gaussian_filter1d(details[0] ** 2, 4.0 * scale)
        own, *terms = details / np.sqrt(rough + np.median(rough) + 1e-30)
        shares = np.linalg.lstsq(np.transpose(terms), own)[0]
        left = np.sum((own - shares @ terms) ** 2)
        if (own @ own - left) * (len(own) / (2 * scale) - len(terms)) > _UNLIKE_CHANCE * left:
            offsets += shares @ details[1:]
    return offsets


def _octaves(profiles: Profiles) -> Iterator[tuple[int, Profiles]]:
    """Each width in rays, with the detail of that width."""
    for scale in (2**octave for octave in range(max(profiles.shape[1] // _WIDEST, 8).bit_length())):
        kernel = np.zeros(6 * scale + 1)  # which halves the band, and passes a cubic as it is
        kernel[::scale] = np.array([-1, 0, 9, 16, 9, 0, -1]) / 32
        yield scale, profiles - (profiles := ndimage.correlate1d(profiles, kernel, mode="nearest"))


def find_stripes(y: Sinogram, angles: np.ndarray, centre: float | None, least: float) -> Profile:
    """The offset of each ray, from a sinogram with no gaps whose views are in order."""
    # From median slopes, which passing edges do not move.
    parts = np.array_split(np.diff(y), min(_GROUPS, len(y) // 3))
    profiles = np.pad(np.cumsum([median_view(part) for part in parts], 1), ((0, 0), (1, 0)))
    # A part that seems to stand still over the arc can be this far from its mirror image.
    reach = min(1.5 / (1 - np.cos(np.radians(min(np.ptp(angles), 180)) / 2) + 1e-9), WINDOW)
    strong = weak = np.zeros(y.shape[1])
    for attempt in range(_ROUNDS):  # Each stripe hides the weaker ones beside it.
        more = _strong_stripes(profiles - strong - weak, centre, reach, least)
        if attempt and not more.any():
            break
        strong = strong + more
        weak = weak if centre is None else _weak_stripes(y - strong.astype(y.dtype), angles, centre)
    return strong + weak


def median_view(y: Sinogram) -> Profile:
    """Sorting each ray's own run of memory is many times faster than NumPy's median."""
    ordered = np.array(y.T, order="C")
    ordered.sort()
    return (ordered[:, len(y) // 2] + ordered[:, (len(y) - 1) // 2]) / 2


def around(profile: np.ndarray, width: int = WINDOW) -> np.ndarray:
    return ndimage.median_filter(profile, width, mode="mirror")


def _strong_stripes(
    profiles: Profiles, centre: float | None, reach: float, least: float
) -> Profile:
    """Bands of a few rays that stand out of the typical view."""
    typical = np.r_[0, np.cumsum(np.median(np.diff(profiles), axis=0))]
    level = np.r_[0, np.cumsum(np.diff(typical) - around(np.diff(typical)))]
    height, rays = level - around(level), np.arange(len(level))
    limit = max(2.5 * mad(np.diff(height)), least)
    bands = [ndimage.find_objects(ndimage.label(sign * height > limit)[0]) for sign in (1, -1)]
    stripes = []
    for (band,) in bands[0] + bands[1]:
        stripe, near = np.zeros(len(rays)), slice(max(band.start - _AROUND, 0), band.stop + _AROUND)
        stripe[band] = height[band]
        stripes += [stripe] * _is_steady(profiles[:, near], stripe[near])
    if centre is not None:
        stripes = [one for one in stripes if not _is_mirrored(typical, one, centre, reach)]
    offsets, together = np.zeros(len(rays)), sum(stripes)
    for stripe in stripes:
        has_mirror = centre is not None and 0 <= 2 * centre - np.abs(stripe).argmax() <= rays[-1]
        # A wall passes for two stripes side by side, and only its mirror image gives it away.
        alone = typical - (together - stripe if has_mirror else 0)
        # Beside a part of the object, the median finds the band but not its height.
        for fitted in stripe, _above_its_sides(alone, stripe):
            beneath = _bends(alone - fitted) ** 2 / _MEDIAN_SQUARE
            if fitted @ stripe > 0 and _excess(beneath, stripe) < 0.1 * np.sum(_bends(stripe) ** 2):
                offsets += fitted
                break
    return offsets


def _above_its_sides(profile: Profile, stripe: Profile) -> Profile:
    """What a stripe's rays hold beyond the smoothest curve across them."""
    units = np.flatnonzero(stripe)[:, None] == np.arange(len(profile))
    return np.linalg.lstsq(_bends(1.0 * units).T, _bends(profile))[0] @ units


def _is_steady(profiles: Profiles, stripe: Profile) -> bool:
    """Whether every group of views has as much of it, and has it in the very same place."""
    edges, bends = _bends(stripe), _bends(profiles)
    shares = bends @ edges / (edges @ edges)
    if not np.ptp(np.sort(shares)[1:-1]) < 0.5:
        return False
    rest = bends - shares[:, None] * edges
    # Some other part may pass by in a group or two.
    unshared = np.quantile((rest - np.median(rest, axis=0)) ** 2, 0.7, axis=0)
    return bool(_excess(unshared, stripe) < 0.02 * (edges @ edges))


def _is_mirrored(profile: Profile, stripe: Profile, centre: float, reach: float) -> bool:
    near = np.flatnonzero(ndimage.maximum_filter(stripe != 0, 5))
    # Blurred, so that it matters little where a sharp edge falls within its ray.
    rough, own = (_bends(ndimage.gaussian_filter1d(one, 1.0)) for one in (profile, stripe))
    places = 2 * centre - near + np.arange(-reach, reach + 0.1, 0.25)[:, None]
    mirrored = np.interp(places, np.arange(len(profile)), rough, 0, 0)
    return bool(np.sum((rough[near] - mirrored) ** 2, axis=1).min() < 0.4 * np.sum(own[near] ** 2))


def _excess(squares: Profile, stripe: Profile) -> float:
    """Their sum at a stripe, beyond three times what is usual in the rays around it."""
    near, wide = (ndimage.maximum_filter(stripe != 0, width) for width in (5, 4 * WINDOW + 1))
    return float(np.sum(squares[near]) - 3 * near.sum() * np.median(squares[wide]))


def _bends(profiles: np.ndarray) -> np.ndarray:
    return ndimage.correlate1d(profiles, [1.0, -2, 1], mode="nearest")


def _weak_stripes(y: Sinogram, angles: np.ndarray, centre: float) -> Profile:
    """A Wiener filter on the mean view, for each octave of width.

    Where the mean view is rougher than the stripes are, as at a tube's wall, it takes little.
    """
    groups = np.array_split(np.arange(len(y)), min(2 * _GROUPS, len(y) // 2))
    smooth = np.array([y[views].mean(axis=0, dtype=float) for views in groups])
    turns = np.exp(1j * np.radians(angles))
    turns = np.array([turns[views].mean() for views in groups])
    offsets, variance = np.zeros(y.shape[1]), 0.0
    for scale, detail in _octaves(smooth):
        mean = detail.mean(axis=0)
        measured = _stripe_variance(detail, turns, centre, scale)
        # Rays that err independently have half of the last octave's variance in this one.
        # Stripes roughen even the smoothest part of a view.
        variance = max(measured, variance / 2)
        variance = min(variance, 1.5 * np.quantile(mean**2, 0.25) / _QUARTILE_SQUARE)
        # Chance alone often doubles the local variance.
        local = ndimage.gaussian_filter1d(mean**2, 2.0 * scale)
        offsets += mean * np.minimum(2 * variance / (local + 1e-30), 1)
    return offsets


def _stripe_variance(detail: Profiles, turns: np.ndarray, centre: float, scale: int) -> float:
    """Of the steady offsets that no object can make. It is 0 unless they are beyond chance.

    An object's view less its mirror image changes sign over half a turn, as cos θ and sin θ do
    (Ludwig, Comm. Pure Appl. Math. 19:49, 1966). So a constant beside those two is the detector's.
    """
    rays = np.arange(detail.shape[1])
    rays = rays[(rays < centre - scale) & (2 * centre - rays <= rays[-1])]
    if len(rays) < 8 * scale:
        return 0.0
    opposite = [2 * centre - rays]
    odd = detail[:, rays] - [
        ndimage.map_coordinates(one, opposite, mode="nearest") for one in detail
    ]
    terms = np.stack([np.ones(len(turns)), turns.real, turns.imag], axis=1)
    # That holds for a part near the axis. One that moves far is not steady in the first place.
    return min(_constant_variance(odd, some, scale) for some in (terms, terms[:, :1])) / 2


def _constant_variance(values: Profiles, terms: np.ndarray, scale: int) -> float:
    """Over the rays, of the first of these terms in a fit of each ray's values."""
    solver = np.linalg.pinv(terms)
    constant, misses = solver[0] @ values, values - terms @ (solver @ values)
    # Noise averages out over the groups, but what an object leaves is alike in neighbouring ones.
    white, whole = np.mean(np.diff(misses, axis=0) ** 2, axis=0) / 2, np.mean(misses**2, axis=0)
    chance = np.sum(solver[0] ** 2) * (white + len(terms) / 2 * np.maximum(whole - white, 0))
    usual = _MEDIAN_SQUARE * (1 + 7 * np.sqrt(scale / len(constant)))
    if np.median(constant**2 / (chance + 1e-30)) < usual:
        return 0.0
    # The variance at which half of the rays' offsets would be smaller than they are.
    return max(float(np.median(constant**2 / _MEDIAN_SQUARE - chance)), 0.0)
