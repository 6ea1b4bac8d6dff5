"""From what a detector recorded to line integrals."""

import dataclasses
from collections.abc import Iterator
from typing import get_args

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.scans.recording import Decisions, Field, Recording, Values

Sinogram = Float[np.ndarray, "views rays"]
Sinograms = Float[np.ndarray, "rows views rays"]

_MOST_INTEGRAL = 20.0  # no detector sees a transmission of exp(-20)
_FEWEST_COUNTS = 2  # in the open beam: below it the frames are normalised, and count nothing
_STARVED = 12  # counts: among rays that have fewer, one may well have none
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16, 32)]


@dataclasses.dataclass(frozen=True)
class Conversion:
    """How a recording's values become line integrals.

    Attributes:
        values: What they are.
        beam: The value of the open beam, in place of a flat field.
        zero: The value of no signal, in place of a dark field.
        ceiling: The value of a saturated pixel.
        knows_air: Whether the line integral of air is known to come out as 0.
        keeps_starved: Read 0 among few counts as half a count, for it shows a dense object.
    """

    values: Values
    beam: float = 1.0
    zero: float = 0.0
    ceiling: float = np.inf
    knows_air: bool = True
    keeps_starved: bool = True

    def sinograms(
        self, recording: Recording, rows: np.ndarray
    ) -> Iterator[tuple[Sinogram, Sinogram | None]]:
        """Each row's ``log((flat − dark) / (counts − dark))``, and its ``counts − dark``.

        The first is NaN where a count is saturated, or it or the flat is not above the dark.
        """
        frames = recording.frames.read(None, rows)
        flats, darks = (_means(fields, rows) for fields in (recording.flats, recording.darks))
        for row in range(len(rows)):
            with np.errstate(over="ignore"):
                raw = frames[:, row].astype(np.float32)
            raw[~np.isfinite(raw)] = np.nan
            if self.values == "integrals":
                if (is_blank := (np.nan_to_num(raw) == 0).all(axis=1)).mean() < 1:
                    raw[is_blank] = np.nan  # the paper's mark for a gap
                yield raw - np.float32(self.zero), None
                continue
            dark = _at_views(recording.darks, darks, row, len(raw), self.zero)
            flat = _at_views(recording.flats, flats, row, len(raw), self.beam)
            counts = raw - dark
            if self.values == "counts" and self.keeps_starved:
                counts[_starved(counts)] = 0.5
            with np.errstate(divide="ignore", invalid="ignore"):
                y = np.log(flat - dark) - np.log(counts)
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
    patches, count = ndimage.label(is_dark)
    rims = np.where(counts > 0, ndimage.maximum_filter(patches, 3), 0).ravel()
    dim, whole = (np.bincount(rims, w, count + 1) for w in ((counts < _STARVED).ravel(), None))
    return is_dark & (2 * dim >= whole)[patches]


def decide_conversion(
    recording: Recording,
    views: np.ndarray,
    rows: np.ndarray,
    values: Values | None,
    decisions: Decisions,
) -> Conversion:
    """From the format, the user's word, or the look of some rows at these rising views."""
    if values is not None and values not in get_args(Values):
        raise ValueError(f"--values must be counts, transmission or integrals, got {values!r}.")
    if (values or recording.values) == "integrals" and not recording.is_tilt_series:
        return Conversion("integrals")
    sample = recording.frames.read(views, rows).astype(float)
    sample[~np.isfinite(sample)] = np.nan
    sample = sample[(np.nan_to_num(sample) != 0).any(axis=(1, 2))]
    if not sample.size:
        raise ValueError(f"{recording.name}: nothing was measured, as its values are 0 or NaN.")
    top = float(np.nanmax(sample))
    is_full = top in _FULL_SCALES and (recording.frames.dtype.kind in "iu" or top > 255)
    fullest = (
        np.iinfo(recording.frames.dtype).max if recording.frames.dtype.kind in "iu" else np.inf
    )
    # One count that happens to equal a smaller detector's full scale is no plateau.
    is_plateau = is_full and np.sum(sample == top) > 2 + 2 * np.sum(sample == top - 1)
    ceiling = recording.ceiling or (top if is_plateau else fullest)
    if recording.flats and values != "integrals":
        return _with_flats(recording, rows, ceiling, decisions)
    kind, is_sure = (values, True) if values else kind_of(sample, recording.is_tilt_series)
    say = decisions.say if is_sure else decisions.doubt
    found = "The values are" if is_sure else "Cannot tell what the values are, and took them for"
    other = "--values says otherwise"
    if kind == "integrals":
        vacuum = float(np.nanmin(_edges(sample))) if recording.is_tilt_series else 0.0
        less = f", less {vacuum:.6g} for the vacuum" if vacuum else ""
        say(f"{found} line integrals{less}, so no logarithm is taken. {other}.")
        return Conversion(kind, zero=vacuum)
    if kind == "transmission":
        say(f"{found} transmissions, with 1 in the open beam. {other}.")
        return Conversion(kind)
    # Microscopes store unsigned counts in signed integers, from the lowest.
    is_shifted = recording.frames.dtype.kind == "i" and np.nanmedian(sample) < 0
    is_shifted |= recording.frames.dtype.kind == "i" and np.nanquantile(sample, 0.01) < -1000
    zero = float(np.iinfo(recording.frames.dtype).min) if is_shifted else 0.0
    beam = float(np.nanmax(_edges(sample)))
    if beam <= zero:
        raise ValueError(f"{recording.name}: its outer rays are not above 0, so it has no counts.")
    say(
        f"{found} counts with no flat field, so the open beam is that of the outer rays, "
        f"{beam:.6g}. --flats gives a flat field, and {other}."
    )
    return Conversion(kind, beam, zero, ceiling, knows_air=False)


def kind_of(sample: Float[np.ndarray, "views rows rays"], is_signal: bool) -> tuple[Values, bool]:
    """What the values are, and whether that is sure. An object is darker than air in counts.

    With ``is_signal``, line integrals may have any unit and any zero, as an electron detector's do.
    """
    low, high = np.nanquantile(sample, [0.005, 0.995])
    edges, span, rays = _edges(sample), high - low, sample.shape[-1]
    middle = np.nanmean(sample[..., rays // 4 : rays - rays // 4])
    margin = 0.02 * span
    is_bright, is_dark = edges.min() > middle + margin, edges.max() < middle - margin
    bright: Values = "transmission" if 0 < edges.max() < _FEWEST_COUNTS else "counts"
    if is_signal and _is_mostly_vacuum(sample, low, high):
        return ("integrals" if np.nanmedian(sample) - low < span / 2 else bright), True
    if low < -0.1 * span and not is_signal:
        return "integrals", True
    if is_bright and edges.max() > 0:
        is_open = abs(edges.max() - 1) < 0.1 or edges.max() > _MOST_INTEGRAL
        return bright, bool(is_open)
    if abs(edges.min()) <= 0.05 * span and edges.min() - low <= 0.05 * span:
        # Either air, or the shadow of something opaque with air on the other side.
        is_open = high - edges.max() < margin and (abs(high - 1) < 0.05 or high > _MOST_INTEGRAL)
        if not is_open or is_dark:
            return "integrals", True
        return bright, False
    if is_dark:
        return "integrals", bool(is_signal or high < _MOST_INTEGRAL)
    if high > _MOST_INTEGRAL:
        return "counts", bool(high - edges.max() < 0.1 * span)
    if abs(edges.max() - 1) < 0.05 and high < 1.2:
        return "transmission", True
    return "integrals", bool(span == 0)


def _is_mostly_vacuum(sample: np.ndarray, low: float, high: float) -> bool:
    """Whether most pixels lie at one end of the range, as vacuum does around a small object."""
    middle = np.nanmedian(sample)
    return bool(min(middle - low, high - middle) < 0.1 * (high - low))


def _edges(sample: Float[np.ndarray, "views rows rays"]) -> np.ndarray:
    """The typical value of the outer rays, on each side."""
    seen = sample[..., ~np.isnan(sample).all(axis=(0, 1))]
    width = max(seen.shape[-1] // 40, min(3, seen.shape[-1] // 8), 1)
    return np.array([np.nanmedian(seen[..., :width]), np.nanmedian(seen[..., -width:])])


def _with_flats(
    recording: Recording, rows: np.ndarray, ceiling: float, decisions: Decisions
) -> Conversion:
    flats, darks = (_means(fields, rows) for fields in (recording.flats, recording.darks))
    beam = flats[0] - (darks[0] if darks else 0)
    if not (beam > 0).any():
        raise ValueError(
            f"{recording.name}: its flat field is not above its dark field. Give others with "
            "--flats and --darks, or say --values integrals."
        )
    flat, dark = (sum(len(f.frames) for f in some) for some in (recording.flats, recording.darks))
    between = ", interpolated between their times" if len(flats) > 1 else ""
    decisions.say(
        f"The values are counts, corrected by {flat} flat and {dark} dark frames{between}. "
        "--values says otherwise."
    )
    if np.mean(flats[0] >= ceiling) >= 0.1:
        decisions.doubt(
            f"The flat field is saturated at {ceiling:g}, so attenuation will come out too low. "
            "--flats gives another."
        )
    return Conversion(
        "counts" if np.nanmax(beam) >= _FEWEST_COUNTS else "transmission", ceiling=ceiling
    )


def _means(fields: tuple[Field, ...], rows: np.ndarray) -> list[Float[np.ndarray, "rows rays"]]:
    """The mean frame of each field, without its zingers."""

    def mean(frames: np.ndarray) -> np.ndarray:
        if len(frames) > 2:
            usual = np.median(frames, axis=0)
            excess = frames - usual
            scatter = 10 * np.abs(excess).mean(axis=1, keepdims=True)
            frames = np.where(excess > scatter + 6 * np.sqrt(np.abs(usual)), usual, frames)
        return frames.mean(axis=0, dtype=float)

    parts = (field.frames.read(None, rows).swapaxes(0, 1) for field in fields)
    return [np.array([mean(row) for row in part], np.float32) for part in parts]


def _at_views(
    fields: tuple[Field, ...], means: list[np.ndarray], row: int, views: int, default: float
) -> np.ndarray:
    """The field as it was at each view, from those taken before and after it."""
    if len(fields) < 2:
        return means[0][row] if fields else np.array([default], np.float32)
    times = [field.before - 0.5 for field in fields]
    shares = [np.interp(np.arange(views), times, one) for one in np.eye(len(fields))]
    return (np.transpose(shares) @ np.array([mean[row] for mean in means])).astype(np.float32)
