"""From what a detector recorded to line integrals."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.scans.fields import exposure_ratios, means, shares
from pair_jax.ct.scans.recording import Recording, Values
from pair_jax.inference.zeros import filled_in

Sinogram = Float[np.ndarray, "views rays"]
Sinograms = Float[np.ndarray, "rows views rays"]

MOST_INTEGRAL = 20.0
"""No detector sees a transmission of exp(-20), so larger values are in another unit."""
STARVED = 0.5
"""Stands for a count of 0, which shows that the object is dense."""
_DIM = 12  # photons: among rays that have fewer, one may well have none


@dataclasses.dataclass(frozen=True)
class Conversion:
    """How a recording's values become line integrals.

    Attributes:
        values: What they are.
        beam: The open beam above the dark, in place of a flat field.
        zero: The value of no signal, in place of a dark field.
        ceiling: The value of a saturated pixel.
        knows_air: Whether the line integral of air is known to come out as 0.
        sign: Of line integrals: -1 if the object is darker than its background.
    """

    values: Values
    beam: float = 1.0
    zero: float = 0.0
    ceiling: float = np.inf
    knows_air: bool = True
    sign: int = 1

    def sinograms(
        self, recording: Recording, rows: np.ndarray, gain: float = 1.0
    ) -> Iterator[tuple[Sinogram, Sinogram | None]]:
        """Each row's ``log((flat − dark) / (counts − dark))``, and its ``counts − dark``.

        The first is NaN where a count is saturated, or it or the flat is not above the dark.
        ``gain`` is the counts for each photon.
        """
        frames = recording.frames.read(None, rows)
        flats, darks = (means(fields, rows) for fields in (recording.flats, recording.darks))
        of_flats, of_darks = (shares(f, len(frames)) for f in (recording.flats, recording.darks))
        ratios = exposure_ratios(recording)
        for row in range(len(rows)):
            with np.errstate(over="ignore"):
                raw = frames[:, row].astype(np.float32)
            raw[~np.isfinite(raw)] = np.nan
            if self.values == "integrals":
                if (is_blank := (np.nan_to_num(raw) == 0).all(axis=1)).mean() < 1:
                    raw[is_blank] = np.nan  # the paper's mark for a gap
                raw[filled_in(raw.T[None])[0].T] = np.nan
                yield self.sign * (raw - np.float32(self.zero)), None
                continue
            dark = of_darks @ np.array([one[row] for one in darks]) if darks else self.zero
            if flats:
                each = np.array([one[row] for one in flats])
                flat, weights = of_flats @ each, of_flats * ratios
                beam = weights @ each - weights.sum(axis=1, keepdims=True) * dark
            else:
                flat = (beam := self.beam * ratios) + dark
            counts = raw - dark
            if self.values == "counts":
                counts[_starved(counts / max(gain, 1))] = STARVED
            with np.errstate(divide="ignore", invalid="ignore"):
                y = np.log(beam) - np.log(counts)
            # Where the open beam itself saturates, a saturated ray is air, which is worth knowing.
            if np.mean(flat >= self.ceiling) < 0.1:
                y[(raw >= self.ceiling) | (flat >= self.ceiling)] = np.nan
            y[~np.isfinite(y)] = np.nan
            yield y, counts


def _starved(counts: Sinogram) -> np.ndarray:
    """The patches with no counts that dim rays surround. Dead pixels lie among bright ones."""
    is_dark = counts <= 0
    if not is_dark.any():
        return is_dark
    is_dark &= (is_dark.mean(axis=0) < 0.98) & ~is_dark.all(axis=1, keepdims=True)
    if not is_dark.any():
        return is_dark
    patches, count = ndimage.label(is_dark)
    rims = np.where(counts > 0, ndimage.maximum_filter(patches, 3), 0).ravel()
    dim, whole = (np.bincount(rims, w, count + 1) for w in ((counts < _DIM).ravel(), None))
    return is_dark & (2 * dim >= whole)[patches]
