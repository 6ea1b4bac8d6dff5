"""Broad stripes, fitted with a coarse image of each row.

A line is measured again half a turn later by the mirrored ray, so the two differ by their offsets.
No object can do that, and it alone says how large the offsets of each width are. Within that
prior, the offsets are those that leave the image flattest between its edges. So a tube keeps its
wall, which is an edge, and a flawless scan is not touched.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft

from pair_jax.ct.fbp import ramp
from pair_jax.ct.scans.coarse.points import Lattice, Points, Pose
from pair_jax.ct.scans.coarse.views import Coarse, Sighting, blur, single, spread
from pair_jax.ct.scans.counts import Sinogram, Sinograms

Spectra = Float[np.ndarray, "*sets waves"]

_BINS, _NARROWEST = 128, 2.0  # the most, and the rays in one
_FINEST, _FEWEST = 0.6, 8  # half waves in a bin, and bins on each side of the axis
_MEETINGS, _VIEWS, _SEAM = 12, 4, 3.0  # angles, the views that lead up to each, and steps
_BEYOND_CHANCE = 8.0  # times the power that the same comparison finds where there is no offset
_LIKELY = 3.0  # the same for the other octaves, once one has shown them
_FAINT = 1e-3  # of the largest value: a fainter wave draws no ring
_BOWLS = 2, 6, 18  # powers of the radius
_ROUNDS, _ALIKE = 4, 128  # of reweighting, and the slopes that share their error


class Opposites:
    """Compares the two measurements of some lines, in bins of this ``width``.

    Attributes:
        exist: Whether all of those bins have such lines, or nearly.
    """

    def __init__(self, angles: np.ndarray, across: np.ndarray, pose: Pose, width: float) -> None:
        reach = min(across[-1] - pose.centre, pose.centre - across[0]) / width - 2
        places, bins = np.arange(0.5, max(reach, 1)), (across[:, None] - pose.centre) / width
        self._right, self._left = blur(bins - places) / width, blur(bins + places) / width
        step = float(np.median(np.diff(angles)))
        fan = 2 * np.degrees(np.arctan(pose.curvature * width * places))
        later = 180 - np.array(
            [fan, -fan]
        )  # for a line that is first met on the right, or the left
        room = np.ptp(angles) + step - later
        self.exist = len(places) >= _FEWEST and bool((room > -_SEAM * step).all())
        firsts = np.linspace(np.minimum(room, 0) / 2, np.maximum(room, room / 2), _MEETINGS)
        firsts += angles[0] - step / 2
        self._after, self._before = _lines(angles, firsts, 1), _lines(angles, firsts + later, -1)
        inner = np.linspace(angles[0], angles[-1], _MEETINGS + 2)[1:-1, None] + 0 * places
        self._control = _lines(angles, inner, 1) - _lines(angles, inner, -1)
        octaves = np.log2(np.arange(1, len(places))).astype(int).clip(1)
        self._bands = single(octaves == np.unique(octaves)[:, None])

    def __call__(self, y: Sinogram) -> tuple[Spectra, Spectra]:
        """`odd_part` of the offsets, and its variance by chance."""
        sides = np.array([y @ self._right, y @ self._left])
        first = np.einsum("mspv,svp->msp", self._after, sides)
        second = np.einsum("mspv,svp->msp", self._before, sides[::-1])
        # An object that has moved a little in between differs by its own slope.
        slope = np.gradient(first + second, axis=-1) * [[1], [-1]]
        own, found = np.diff(slope, 2), np.diff(first - second, 2)
        shift = np.sum(own * found, axis=(1, 2)) / (np.sum(own**2, axis=(1, 2)) + 1e-30)
        right, left = _spectrum(np.median(first - second - shift[:, None, None] * slope, axis=0))
        # Offsets make the two sides' differences opposite. What they share is chance too.
        control = _spectrum(np.einsum("mpv,vp->mp", self._control, sides[0]))
        chance = np.mean(control**2, axis=0) / 2, (right + left) ** 2 / 4
        return (right - left) / 2, np.maximum(*map(self.by_octave, chance))

    def odd_part(self, offsets: Float[np.ndarray, "*sets rays"]) -> Spectra:
        return _spectrum(offsets @ (self._right - self._left))

    def by_octave(self, powers: Spectra) -> Spectra:
        return np.asarray(self._bands @ powers / self._bands.sum(axis=1) @ self._bands + 1e-30)


def _spectrum(values: np.ndarray) -> Spectra:
    """Without the mean, which a drifting beam would change."""
    return np.asarray(fft.dct(values, norm="ortho")[..., 1:])


def _lines(angles: np.ndarray, targets: np.ndarray, side: int) -> Float[np.ndarray, "... views"]:
    """Weights that carry a line through the nearest views on one side to each target."""
    first = (np.searchsorted(angles, targets) - _VIEWS * (side < 0)).clip(0, len(angles) - _VIEWS)
    near = first[..., None] + np.arange(_VIEWS)
    lags = angles[near] - targets[..., None]
    shares = np.linalg.pinv(np.stack([np.ones_like(lags), lags], axis=-1))[..., 0, :]
    weights = np.zeros((*targets.shape, len(angles)), np.float32)
    np.put_along_axis(weights, near, shares, axis=-1)
    return weights


class BroadStripes:
    """From a row with no gaps, at the views that it was made for, to the offset of each ray."""

    def __init__(self, seen: Sighting, pose: Pose, opposites: Opposites, power: Spectra) -> None:
        coarse = Coarse(seen, pose.centre, _count(rays := len(seen.across)), drifts=False)
        coarse.radius = coarse.reach / coarse.width - 2
        lattice, self._opposites = Lattice(coarse), opposites
        self._points, self._differences = Points(coarse, lattice, pose), lattice.slopes
        self._views = spread(len(seen.angles), len(coarse.seen.angles))
        self._filter = single(np.linalg.solve(coarse.filter.T, _ramp(len(coarse.bins))))
        self._blur = blur(seen.across[:, None] / coarse.width - coarse.bins) / coarse.width
        waves = np.arange(1, _FINEST * len(coarse.bins))
        shapes = np.cos(np.pi * np.outer(waves, np.arange(rays) + 0.5) / rays)
        # A wave's size is the one that explains the power in the octave of its odd part.
        odd = opposites.odd_part(shapes)
        sizes = np.sqrt(power / opposites.by_octave(np.sum(odd**2, axis=0)))
        places = waves * (odd.shape[1] + 1) * coarse.width / rays
        self._shapes = single(sizes[places.astype(int).clip(1, len(sizes)) - 1, None] * shapes)
        self._odd, profiles = opposites.odd_part(self._shapes), self._shapes @ self._blur
        rings = self._slopes(np.repeat(profiles[:, None], len(self._views), axis=1))
        # A wide object's image is a bowl, and so is that of a hard beam. Neither is a ring.
        bowls = (np.hypot(lattice.x, lattice.y)[:, None] / coarse.radius) ** _BOWLS
        self._rings = single(np.vstack([rings, seen.peak * (lattice.slopes @ bowls).T]))
        self._odd = np.pad(self._odd, [(0, len(_BOWLS)), (0, 0)])
        self._near = abs(lattice.slopes) / 2

    def __call__(self, y: Sinogram) -> Float[np.ndarray, " rays"]:
        odd, chance = self._opposites(y)
        slopes = self._slopes((y[self._views] @ self._blur)[None])[0]
        known, pull = self._odd / chance @ self._odd.T, self._odd @ (odd / chance)
        known += np.eye(len(known))
        amounts, near = np.linalg.solve(known, pull), self._near
        for _ in range(_ROUNDS):  # Cauchy's loss, which lets edges and their flanks be.
            squares = (slopes - single(amounts) @ self._rings) ** 2
            for _ in range(2):
                squares = near @ (near.T @ squares) / 2
            weighed = self._rings / (_ALIKE * (np.median(squares) + squares) + 1e-30)
            amounts = np.linalg.solve(known + weighed @ self._rings.T, pull + weighed @ slopes)
        return np.asarray(single(amounts[: len(self._shapes)]) @ self._shapes)

    def flattens(self, y: Sinogram) -> bool:
        """A flat part that turns edge on at the seam can make opposite rays seem to differ."""
        before, after = self._slopes(np.array([y, y - self(y)])[:, self._views] @ self._blur) ** 2
        return bool(np.mean(np.log((np.median(after) + after) / (np.median(after) + before))) < 0)

    def _slopes(self, bins: Float[np.ndarray, "sets views bins"]) -> Float[np.ndarray, "sets _"]:
        """Of the filtered backprojection."""
        images = self._points.adjoint((single(bins) @ self._filter.T)[..., None])
        return np.ascontiguousarray((self._differences @ images[..., 0]).T)


def find_broad_stripes(y: Sinograms, angles: np.ndarray, pose: Pose) -> BroadStripes | None:
    """From a few rows with no gaps. None unless opposite rays differ beyond chance."""
    across = np.arange(y.shape[2]) - (y.shape[2] - 1) / 2
    if len(np.unique(angles)) < 2 * _MEETINGS or len(across) < 4 * _FEWEST:
        return None
    opposites = Opposites(angles, across, pose, len(across) / _count(len(across)))
    if not opposites.exist:
        return None
    odd, chance = np.swapaxes([opposites(row) for row in y], 0, 1)
    power, chance = opposites.by_octave(np.mean(odd**2, axis=0)), chance.mean(axis=0)
    if not (power > _BEYOND_CHANCE * chance + len(power) * (_FAINT * y.max()) ** 2 / 2).any():
        return None
    seen = Sighting(y[:1], angles, across, np.zeros(1), is_wide=True)
    stripes = BroadStripes(seen, pose, opposites, np.maximum(power - _LIKELY * chance, 0))
    return stripes if all(map(stripes.flattens, y)) else None


def _ramp(count: int) -> Float[np.ndarray, "count count"]:
    """FBP's filter, for views that go on at their ends' levels."""
    kernel = ramp(np.arange(count)[:, None] - np.arange(-8 * count, 9 * count))
    return np.asarray(kernel @ np.pad(np.eye(count), [(8 * count, 8 * count), (0, 0)], "edge"))


def _count(rays: int) -> int:
    return min(_BINS, round(rays / _NARROWEST))
