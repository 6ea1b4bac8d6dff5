"""The noise of each entry, from the scatter of a few rows."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.photons import PLENTY, attenuation
from pair_jax.ct.scans.counts import STARVED, Sinogram, Sinograms
from pair_jax.numerics.noise import mad

_LEVELS, _FEWEST_ENTRIES = 8, 40
_POISSON = (0.5, 1.6)  # a gain in this range cannot be told from 1
_LEAST_GAIN = 2e-3  # below it the counts were computed, not drawn
_MOST_BLUR = 3.0


@dataclasses.dataclass(frozen=True)
class Noise:
    """A line integral's variance: ``gain / counts``, or else ``variances`` at these ``levels``."""

    gain: float | None = None
    levels: tuple[float, ...] = ()
    variances: tuple[float, ...] = ()

    def is_biased(self, counts: Sinogram) -> bool:
        """Whether any ray has so few photons that `unbiased` may change it."""
        return bool(self.gain and np.any((counts > 0) & (counts < PLENTY * self.gain)))

    def unbiased(self, y: Sinogram, counts: Sinogram) -> tuple[Sinogram, Sinogram]:
        """For views in order: the same line integrals, and counts to weigh them by."""
        if not self.gain:
            return y, counts
        photons = np.where(np.isnan(y), np.nan, counts / self.gain)
        if not (photons < PLENTY).any():
            return y, counts
        found, weights = attenuation(np.where(counts == STARVED, 0, photons), photons)
        return y + found, np.where(np.isnan(y), counts, self.gain * weights)

    def deviation(self, y: Sinogram, counts: Sinogram | None) -> Sinogram:
        """Infinite where ``y`` is NaN."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.gain and counts is not None:
                variance = self.gain / counts
            else:
                variance = np.interp(y, self.levels, self.variances)
            return np.where(np.isnan(y), np.inf, np.sqrt(variance, dtype=np.float32))


def fit_noise(y: Sinograms, counts: Sinograms | None, *, are_photons: bool) -> Noise | None:
    """From rows whose views are in order. None if they are too few, or show no noise.

    A second difference along both the rays and the views leaves little but noise. Where a
    detector blurs, that misses some, which the difference along the views shows in smooth parts.
    """
    fallback = Noise(gain=1.0) if are_photons else None
    if min(y.shape[1:]) < 5:
        return fallback
    along = np.diff(y, 2, axis=1)
    both, along = np.diff(along, 2, axis=2) / 6, along[..., 1:-1] / np.sqrt(6)
    known, inner = ~np.isnan(both), np.s_[:, 1:-1, 1:-1]
    level = ndimage.uniform_filter(np.nan_to_num(y), (1, 3, 3))[inner][known]
    scale = 1 if counts is None else np.sqrt(counts[inner][known])
    both, along = both[known] * scale, along[known] * scale
    if not (groups := _by_level(level)):
        return fallback
    deviations, wider = (np.array([mad(a[g]) for g in groups]) for a in (both, along))
    if deviations.min() <= 1e-6 * np.abs(level).max() * np.median(scale):
        return fallback
    variances = (deviations * np.clip(np.min(wider / deviations), 1, _MOST_BLUR)) ** 2
    if counts is None:
        # Edges only add to the scatter, and noise does not fall as the line integral rises.
        rising = np.minimum.accumulate(variances[::-1])[::-1]
        return Noise(None, tuple(float(np.median(level[g])) for g in groups), tuple(rising))
    # Detail as fine as the rays adds to the scatter at every level but that of air.
    gain = float(min(np.quantile(variances, 0.25), 1.4 * variances.min()))
    is_poisson = gain < _LEAST_GAIN or _POISSON[0] < gain < _POISSON[1]
    return Noise(gain=1.0 if are_photons and is_poisson else gain)


def _by_level(level: Float[np.ndarray, " entries"]) -> list[np.ndarray]:
    """The entries of air, then those of the object in equal groups from thin to thick."""
    if not level.size:
        return []
    order = np.argsort(level)
    air = int(np.sum(level < 0.05 * np.quantile(level, 0.99)))
    parts = int(np.clip((len(level) - air) // _FEWEST_ENTRIES, 1, _LEVELS))
    groups = [order[:air], *np.array_split(order[air:], parts)]
    return [group for group in groups if len(group) >= _FEWEST_ENTRIES]
