"""What a recording's values are: counts, transmissions or line integrals, and their zero."""

from typing import NamedTuple, get_args

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.scans.counts import MOST_INTEGRAL, Conversion
from pair_jax.ct.scans.fields import exposure_ratios, means
from pair_jax.ct.scans.recording import Decisions, Recording, Values

Views = Float[np.ndarray, "views rows rays"]

_FEWEST_COUNTS = 2  # in the open beam: below it the frames are normalised, and count nothing
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16, 32)]
_SLAB_TILTS = np.arange(-20.0, 21, 2)  # degrees by which a slab may lean on its stage
_OTHERWISE = "--values says otherwise"


class _Thickening(NamedTuple):
    """A level that follows the path through a slab: ``vacuum + slab / cos(tilt)``."""

    vacuum: float
    slab: float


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
    is_lit = (np.nan_to_num(sample) != 0).any(axis=(1, 2))
    if not is_lit.any():
        raise ValueError(f"{recording.name}: nothing was measured, as its values are 0 or NaN.")
    sample, views = sample[is_lit], views[is_lit]
    ceiling = recording.ceiling or _ceiling(sample, recording.frames.dtype)
    if recording.flats and values != "integrals":
        return _with_flats(recording, rows, ceiling, decisions)
    # Microscopes store unsigned counts in signed integers, from the lowest.
    is_shifted = np.nanmedian(sample) < 0 or np.nanquantile(sample, 0.01) < -1000
    is_shifted &= recording.frames.dtype.kind == "i"
    zero = float(np.iinfo(recording.frames.dtype).min) if is_shifted else 0.0
    dark = means(recording.darks, rows)[0] if recording.darks else zero
    ratios = np.broadcast_to(exposure_ratios(recording), (len(recording.angles), 1))[views, :, None]
    evened = (sample - dark) / ratios
    tilts = recording.angles[views] if recording.is_tilt_series else None
    if recording.open_beam and values in (None, "counts"):
        # Nothing is brighter than air, whatever level the scanner aimed at.
        beam = max(recording.open_beam - float(np.mean(dark)), outer_levels(evened).max())
        decisions.say(
            f"The values are counts, and the open beam is {beam:.6g}. --flats gives a flat field."
        )
        return Conversion("counts", beam, zero, ceiling)
    kind, is_sure = (values, True) if values else _kind(evened + dark, tilts)
    say = decisions.say if is_sure else decisions.doubt
    found = "The values are" if is_sure else "Cannot tell what the values are, and took them for"
    if kind == "integrals":
        vacuum = 0.0 if tilts is None else _vacuum(sample, tilts)[0]
        less = f", less {vacuum:.6g} for the vacuum" if vacuum else ""
        say(f"{found} line integrals{less}, so no logarithm is taken. {_OTHERWISE}.")
        return Conversion(kind, zero=vacuum)
    if tilts is not None and _is_normalised(evened):
        level = -_vacuum(-sample, tilts)[0]
        say(
            f"{found} a dark object in images that were normalised, so they are subtracted from "
            f"their background, {level:.3g}, and no logarithm is taken. {_OTHERWISE}."
        )
        return Conversion("integrals", zero=level, sign=-1)
    if kind == "transmission":
        say(f"{found} transmissions, with 1 in the open beam. {_OTHERWISE}.")
        return Conversion(kind)
    # In some rows a holder may cover them.
    outer = [outer_levels(row[:, None]) for row in evened.swapaxes(0, 1) if not np.isnan(row).all()]
    if (beam := float(np.nanmax(outer))) <= 0:
        raise ValueError(f"{recording.name}: its outer rays are not above 0, so it has no counts.")
    is_slab, origin = False, "that of the outer rays"
    if tilts is not None:
        depth, is_slab = _vacuum(-np.log(np.maximum(evened, 1e-3 * beam)), tilts)
        beam = float(np.exp(-depth))
        origin = "what a slab of no thickness would pass" if is_slab else "the vacuum's"
    say(
        f"{found} counts with no flat field, so the open beam is {origin}, {beam + zero:.6g}. "
        f"--flats gives a flat field, and {_OTHERWISE}."
    )
    return Conversion(kind, beam, zero, ceiling, knows_air=is_slab)


def kind_of(sample: Views, is_signal: bool) -> tuple[Values, bool]:
    """What the values are, and whether that is sure. An object is darker than air in counts.

    With ``is_signal``, line integrals may have any unit and any zero, as an electron detector's do.
    """
    low, high = np.nanquantile(sample, [0.005, 0.995])
    edges, span, rays = outer_levels(sample), high - low, sample.shape[-1]
    middle = np.nanmean(sample[..., rays // 4 : rays - rays // 4])
    margin = 0.02 * span
    is_bright, is_dark = edges.min() > middle + margin, edges.max() < middle - margin
    bright: Values = "transmission" if 0 < edges.max() < _FEWEST_COUNTS else "counts"
    if is_signal and _is_mostly_vacuum(sample, low, high):
        return ("integrals" if np.nanmedian(sample) - low < span / 2 else bright), True
    if low < -0.1 * span and not is_signal:
        return "integrals", True
    if is_bright and edges.max() > 0:
        is_open = abs(edges.max() - 1) < 0.1 or edges.max() > MOST_INTEGRAL
        return bright, bool(is_open)
    if abs(edges.min()) <= 0.05 * span and edges.min() - low <= 0.05 * span:
        # Either air, or the shadow of something opaque with air on the other side.
        is_open = high - edges.max() < margin and (abs(high - 1) < 0.05 or high > MOST_INTEGRAL)
        if not is_open or is_dark:
            return "integrals", True
        return bright, False
    if is_dark:
        return "integrals", bool(is_signal or high < MOST_INTEGRAL)
    if high > MOST_INTEGRAL:
        return "counts", bool(high - edges.max() < 0.1 * span)
    if abs(edges.max() - 1) < 0.05 and high < 1.2:
        return "transmission", True
    return "integrals", bool(span == 0)


def _kind(sample: Views, tilts: np.ndarray | None) -> tuple[Values, bool]:
    """The path through a slab grows with the tilt, so its images show which way contrast runs."""
    if tilts is None:
        return kind_of(sample, is_signal=False)
    bright: Values = "transmission" if np.nanmedian(sample) < _FEWEST_COUNTS else "counts"
    least = 0.03 * np.ptp(np.nanquantile(sample, [0.005, 0.995]))
    middles = (middle(sample, axis=(1, 2)) for middle in (np.nanmean, np.nanmedian))
    mean, median = (_thickening(levels, tilts, least) for levels in middles)
    if mean and median and mean.slab * median.slab > 0:
        return "integrals" if mean.slab > 0 else bright, True
    if _is_normalised(sample):  # Nothing is left but that the object is the rarer of two levels.
        smooth = _smoothed(sample) - np.nanmean(sample, axis=(1, 2), keepdims=True)
        skews = np.mean(smooth**3, axis=(1, 2))
        is_sure = abs(skews.mean()) > 3 * skews.std() / np.sqrt(len(skews))
        return "integrals" if skews.mean() > 0 else bright, bool(is_sure)
    return kind_of(sample, is_signal=True)


def _is_normalised(sample: Views) -> bool:
    """Whether its mean was subtracted. Then too many values are negative to be counts."""
    return bool(abs(np.nanmean(sample)) < np.nanstd(sample) and np.mean(sample < 0) > 0.1)


def _thickening(levels: np.ndarray, tilts: np.ndarray, least: float) -> _Thickening | None:
    """None unless a slab explains most of how they change, and they change by ``least`` or more."""
    if len(tilts) < 5 or np.abs(tilts).max() > 85 or not np.ptp(levels) or not np.ptp(tilts):
        return None
    paths = 1 / np.cos(np.radians(np.clip(tilts - _SLAB_TILTS[:, None], -87, 87)))
    agreement = np.abs(np.corrcoef(levels, paths)[0, 1:])
    path = paths[agreement.argmax()]
    slab, vacuum = np.polyfit(path, levels, 1)
    # A drift in time is as straight as a slab that leans far, so a line must do worse.
    straight = abs(np.corrcoef(levels, tilts)[0, 1]) if tilts.min() < 0 < tilts.max() else 0
    is_shown = agreement.max() > max(0.8, straight) and abs(slab) * np.ptp(path) > least
    return _Thickening(float(vacuum), float(slab)) if is_shown else None


def _vacuum(sample: Views, tilts: np.ndarray) -> tuple[float, bool]:
    """The level of nothing in a bright object's images, and whether no image shows that level.

    It is their lowest. If even that rises with the tilt, it is the level of a path of no length.
    """
    smooth = _smoothed(sample)
    floors = np.quantile(smooth, 0.01, axis=(1, 2))
    span = np.quantile(smooth, 0.995) - floors.min()
    if (rising := _thickening(floors, tilts, 0.03 * span)) and rising.slab > 0:
        return rising.vacuum, True
    # Noise lowers a floor, so the outer rays are better if they see the same.
    floor, outer = float(np.median(floors)), float(np.nanmin(outer_levels(sample)))
    noise = np.nanmedian(np.abs(np.diff(sample)))
    return outer if outer < floor + 0.02 * span + 2 * noise else floor, False


def _smoothed(sample: Views) -> Views:
    filled = np.where(np.isnan(sample), np.nanmedian(sample), sample)
    return ndimage.uniform_filter1d(filled, 3)


def _ceiling(sample: Views, dtype: np.dtype) -> float:
    top = float(np.nanmax(sample))
    is_full = top in _FULL_SCALES and (dtype.kind in "iu" or top > 255)
    # One count that happens to equal a smaller detector's full scale is no plateau.
    if is_full and np.sum(sample == top) > 2 + 2 * np.sum(sample == top - 1):
        return top
    return np.iinfo(dtype).max if dtype.kind in "iu" else np.inf


def _is_mostly_vacuum(sample: np.ndarray, low: float, high: float) -> bool:
    """Whether most pixels lie at one end of the range, as vacuum does around a small object."""
    middle = np.nanmedian(sample)
    return bool(min(middle - low, high - middle) < 0.1 * (high - low))


def outer_levels(sample: Views) -> np.ndarray:
    """The typical value of the outer rays, on each side."""
    seen = sample[..., ~np.isnan(sample).all(axis=(0, 1))]
    width = max(seen.shape[-1] // 40, min(3, seen.shape[-1] // 8), 1)
    return np.array([np.nanmedian(seen[..., :width]), np.nanmedian(seen[..., -width:])])


def _with_flats(
    recording: Recording, rows: np.ndarray, ceiling: float, decisions: Decisions
) -> Conversion:
    flats, darks = (means(fields, rows) for fields in (recording.flats, recording.darks))
    beam = flats[0] - (darks[0] if darks else 0)
    if not (beam > 0).any():
        raise ValueError(
            f"{recording.name}: its flat field is not above its dark field. Give others with "
            "--flats and --darks, or say --values integrals."
        )
    flat, dark = (sum(len(f.frames) for f in some) for some in (recording.flats, recording.darks))
    between = ", interpolated between their times" if len(flats) > 1 else ""
    between += ", and for their exposures" * (not np.allclose(exposure_ratios(recording), 1))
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
