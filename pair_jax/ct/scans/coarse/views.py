"""A small, blurred copy of a scan, which a lattice of points can model almost exactly.

A point of the object is seen as the blur itself, in any beam. So unlike pixels, the points leave
next to no error of their own that a fit could mistake for a fault of the scan.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from pair_jax.ct.scans.axis import LEAST_ARC
from pair_jax.ct.scans.counts import Sinograms
from pair_jax.inference.left_out import withheld

Bins = Float[np.ndarray, "*sets views bins levels"]

SOFTNESS = 0.7
"""In bins: the data's blur beyond the model's, by which the coarse image is soft."""
_BORDER = 3  # bins that the blur loses at the ends of an axis
_LEVELS = 8  # bins up a cone's detector
_SHARPENING = 0.25  # the power of frequency that weighs the misses, as the smooth ones are scatter
_SHADOW, _AROUND = 0.05, 1.5  # of the peak, and the part of the view that is kept around that
_OUTSIDE = 1.5  # times the view, for an object that is wider
_FEWEST_VIEWS = 24
_NEXT_TO_NONE = 1e-3  # a weight that can still be undone
_KNOWN = 0.7  # of a bin


def single(values: ArrayLike) -> np.ndarray:
    """In single precision, which halves the time."""
    return np.asarray(values, np.float32)


def spread(count: int, most: int) -> np.ndarray:
    """At most so many evenly spread indices."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def spline(lag: np.ndarray) -> np.ndarray:
    """The cubic B-spline."""
    far = np.abs(lag)
    return np.where(far < 1, 2 / 3 - far**2 + far**3 / 2, np.maximum(2 - far, 0) ** 3 / 6)


def blur(lag: np.ndarray) -> np.ndarray:
    """What the data are blurred by, at so many bins."""
    places = np.linspace(-5, 5, 1001)
    table = ndimage.gaussian_filter1d(spline(places), 100 * SOFTNESS)
    return np.interp(lag, places, table, 0, 0).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Sighting:
    """Some views of some rows. All lengths are in the detector's rays, from its middle.

    Attributes:
        y: Line integrals, with NaN in the gaps. The views are in the order of their angles.
        angles: In degrees.
        across: Where each column of ``y`` lies.
        heights: Where each row lies.
        is_wide: Whether the object leaves the view.
        orbit: For a cone beam, the height of the source. Otherwise each row is a slice.
    """

    y: Sinograms
    angles: np.ndarray
    across: np.ndarray
    heights: np.ndarray
    is_wide: bool
    orbit: float | None = None

    @functools.cached_property
    def peak(self) -> float:
        return max(float(np.nanquantile(self.y, 0.999)), 1e-30)

    @property
    def is_complete(self) -> bool:
        """Whether enough views span half a turn."""
        count = len(self.angles)
        arc = float(np.ptp(self.angles)) * count / (count - 1)
        return count >= _FEWEST_VIEWS and arc >= LEAST_ARC

    def reach(self, centre: float) -> float:
        """How far from this axis the rays are worth fitting."""
        view = float(np.abs(self.across - centre).max())
        above = np.nan_to_num(self.y - np.nanquantile(self.y, 0.05))
        shadow = ndimage.uniform_filter(above, (1, 3, 3)).max(axis=(0, 1)) > _SHADOW * self.peak
        if self.is_wide or not shadow.any():
            return view
        return min(view, _AROUND * float(np.abs(self.across[shadow] - centre).max() + 4))


class Coarse:
    """A sighting on about ``count`` bins across its object, in units of its peak.

    If the beam ``drifts``, a view's mean has next to no weight. Otherwise it is weighed as in FBP.

    Attributes:
        width: Of a bin, in rays.
        bins: Where each one lies, in bins from the detector's middle.
        levels: The same up a cone's detector, in bins of the size ``height``.
        radius: Of the circle that holds the object, in bins.
        out: The views that no fit may see.
    """

    def __init__(
        self, seen: Sighting, centre: float, count: int, *, drifts: bool = True, views: int = 0
    ) -> None:
        some = spread(len(seen.angles), views or 2 * count)  # which sample so few bins well
        self.seen = seen = dataclasses.replace(seen, y=seen.y[:, some], angles=seen.angles[some])
        self.reach = seen.reach(centre)
        self.width = max(2 * self.reach / (count + _BORDER), 1.5 * np.diff(seen.across).mean())
        ends = np.clip(seen.across[[0, -1]], centre - self.reach, centre + self.reach)
        self.bins = _between(ends / self.width)
        self.radius = (self.reach / self.width + 1) * (_OUTSIDE if seen.is_wide else 1)
        self.height = max(float(np.ptp(seen.heights)) / (_LEVELS + _BORDER), self.width)
        self.levels = _between(seen.heights[[0, -1]] / self.height)
        self.out: Bool[np.ndarray, " views"] = withheld(np.ones((1, len(seen.angles)), bool), -1)[0]
        frequencies = np.arange(len(self.bins))[:, None]
        weights = np.maximum(frequencies**_SHARPENING, _NEXT_TO_NONE)
        weights = weights if drifts else np.sqrt(np.maximum(frequencies, 0.5))
        self.filter = single(weights * fft.dct(np.eye(len(self.bins)), axis=0, norm="ortho"))
        self.mask: Bins = single(self._blurred(~np.isnan(seen.y), 0.0) > _KNOWN)

    def sampled(self, curve: Callable[[np.ndarray], np.ndarray], lean: float = 0.0) -> Bins:
        """A ``curve`` of the values, with an axis upright that leans by so many radians."""
        known = ~np.isnan(self.seen.y)
        values = known * curve(np.nan_to_num(self.seen.y / self.seen.peak))
        return self._blurred(values, lean) / np.maximum(self._blurred(known, lean), 0.1)

    def weighed(self, values: Bins) -> Bins:
        return self.filter @ (values * self.mask)

    def unweighed(self, values: Bins) -> Bins:
        return np.linalg.inv(self.filter) @ values

    def _blurred(self, values: Sinograms, lean: float) -> Bins:
        """A small turn is two shears."""
        across, heights = self.seen.across, self.seen.heights
        places = (across - lean * heights[:, None]) / self.width
        along = blur(places[..., None] - self.bins) * single(np.diff(places).mean())
        binned = (values.astype(np.float32) @ along).T
        if self.seen.orbit is not None:
            places = (heights + lean * self.width * self.bins[:, None]) / self.height
            spacing = np.gradient(places, axis=1).astype(np.float32)[..., None]
            binned = binned @ (blur(places[..., None] - self.levels) * spacing)
        return np.ascontiguousarray(binned.swapaxes(0, 1))


def _between(ends: np.ndarray) -> np.ndarray:
    count = max(math.floor(np.ptp(ends) + 1e-6) + 1 - _BORDER, 1)
    return ends.mean() + np.arange(count) - (count - 1) / 2
