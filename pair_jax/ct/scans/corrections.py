"""What is done to each row of a scan, as decided once from a sample of its rows."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.axis import BY_MASS, Axis, centre_of, find_axis, with_centre
from pair_jax.ct.scans.coarse.hardening import Curve
from pair_jax.ct.scans.coarse.rings import BroadStripes
from pair_jax.ct.scans.counts import Conversion, Sinogram, Sinograms
from pair_jax.ct.scans.defects import Defects, filled, find_defects
from pair_jax.ct.scans.extent import Margins, margins
from pair_jax.ct.scans.fields import means, patterns_of
from pair_jax.ct.scans.noise import Noise, fit_noise
from pair_jax.ct.scans.recording import Decisions, Recording
from pair_jax.numerics.noise import mad
from pair_jax.numerics.streams import in_threads

_SAMPLE_ENTRIES = 2**21
_FEWEST_ROWS, _MOST_ROWS, _ROWS_AT_ONCE = 3, 9, 128
_FAINT = 0.2  # of the strongest row's contrast: a fainter row shows little but air
_NO_BEAM = 0.002  # of the usual view: the shutter was closed
_LOST = 2.0  # rays: an estimate of the axis with a larger error is no better than none
_LEANING, _CENTRED = 0.75, 0.1  # rays


class Row(NamedTuple):
    """A row's line integrals and any counts, those of the next rows, and the flat's patterns."""

    number: int
    y: Sinogram
    counts: Sinogram | None
    beside: list[Sinogram]
    patterns: np.ndarray | None

    def at(self, views: np.ndarray) -> "Row":
        counts = None if self.counts is None else self.counts[views]
        beside = [row[views] for row in self.beside]
        return self._replace(y=self.y[views], counts=counts, beside=beside)


@dataclasses.dataclass(frozen=True)
class Corrections:
    """From a recording's rows to their line integrals and noise.

    Attributes:
        views: Those that were measured, in the order of their angles.
        air: What air reads in each of them, to subtract.
        clean: Whether to mask zingers and dead rays, and to subtract stripes.
        centre: The ray of the axis, about which the object's own rings are mirrored.
        slope: The rays by which the axis moves in each row, from the middle one.
        keeps_stripes: While the axis is unknown, or the images are yet to be moved.
        broad: Finds the stripes that are too wide for the other rules, and the views that it takes.
        curve: Undoes beam hardening.
    """

    recording: Recording
    conversion: Conversion
    views: np.ndarray
    noise: Noise | None = None
    air: np.ndarray | None = None
    clean: bool = False
    centre: float | None = None
    slope: float = 0.0
    keeps_stripes: bool = False
    broad: tuple[BroadStripes, np.ndarray] | None = None
    curve: Curve | None = None

    def __call__(self, rows: np.ndarray) -> Iterator[tuple[Sinogram, Sinogram | None]]:
        """For each of these rising rows: ``(all views, rays)``, and its deviation if known."""
        return in_threads(self._finished, self.uncorrected(rows))

    def _finished(self, whole: Row) -> tuple[Sinogram, Sinogram | None]:
        is_all = np.array_equal(self.views, np.arange(len(whole.y)))
        y, deviation = self.corrected(whole if is_all else whole.at(self.views), self.views)
        deviation = None if deviation is None else np.where(np.isnan(y), np.inf, deviation)

        def placed(values: Sinogram, gap: float) -> Sinogram:
            out = np.full_like(whole.y, gap)
            out[self.views] = values
            return out

        if is_all:
            return y, deviation
        return placed(y, np.nan), None if deviation is None else placed(deviation, np.inf)

    def images(self, rows: np.ndarray) -> Float[np.ndarray, "views rows rays"]:
        return np.stack([y for y, _ in self(rows)], axis=1)

    def uncorrected(self, rows: np.ndarray) -> Iterator[Row]:
        """These rising rows at all views. Cleaning looks at the next rows too."""
        steps = (-1, 1) if self.clean else ()
        wanted = np.unique([rows + step for step in (0, *steps)])
        wanted = wanted[(wanted >= 0) & (wanted < self.recording.rows)]
        gain = (self.noise and self.noise.gain) or 1.0
        plain = self.conversion.sinograms(self.recording, wanted, gain)
        unread = zip(wanted, itertools.starmap(self._unbiased, plain), strict=True)
        patterns = patterns_of(self.recording, wanted) if self.clean else {}
        known: dict[int, tuple[Sinogram, Sinogram | None]] = {}
        for row in rows:
            known = {index: pair for index, pair in known.items() if index >= row - 1}
            while min(row + self.clean, wanted[-1]) not in known:
                known.update([next(unread)])
            beside = [known[row + step][0] for step in steps if row + step in known]
            yield Row(int(row), *known[row], beside, patterns.get(row))

    def corrected(self, row: Row, views: np.ndarray) -> tuple[Sinogram, Sinogram | None]:
        """A row at these of the measured views, and its deviation."""
        y, deviation = self._less_air(row, views), self._deviation(row)
        y = self.defects(row, views, deviation).removed(y) if self.clean else y
        if self.broad and not np.isnan(some := filled(y[np.isin(views, self.broad[1])])).any():
            y = y - self.broad[0](some)
        if self.curve is None:
            return y, deviation
        return self.curve(y), None if deviation is None else deviation * self.curve.slope(
            np.nan_to_num(y)
        )

    def defects(self, row: Row, views: np.ndarray, deviation: Sinogram | None = None) -> Defects:
        y, angles = self._less_air(row, views), self.recording.angles[views]
        lean = self.slope * (row.number - (self.recording.rows - 1) / 2)
        centre, stripes = self.centre and self.centre + lean, not self.keeps_stripes
        patterns = row.patterns if self.conversion.values != "integrals" else None
        deviation = self._deviation(row) if deviation is None else deviation
        return find_defects(y, deviation, angles, centre, row.beside, patterns, stripes=stripes)

    def _unbiased(self, y: Sinogram, counts: Sinogram | None) -> tuple[Sinogram, Sinogram | None]:
        if self.noise and counts is not None and self.noise.is_biased(counts):
            seen = self.views
            y[seen], counts[seen] = self.noise.unbiased(y[seen], counts[seen])
        return y, counts

    def _deviation(self, row: Row) -> Sinogram | None:
        return self.noise.deviation(row.y, row.counts) if self.noise else None

    def _less_air(self, row: Row, views: np.ndarray) -> Sinogram:
        if self.air is None:
            return row.y
        return row.y - self.air[np.isin(self.views, views), None].astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Sample:
    """Those of a few evenly spread rows that cross the object, at the measured views in order."""

    rows: np.ndarray
    views: np.ndarray
    parts: list[Row]

    @property
    def y(self) -> Sinograms:
        return np.array([part.y for part in self.parts])

    @property
    def counts(self) -> Sinograms | None:
        return None if self.parts[0].counts is None else np.array([p.counts for p in self.parts])

    def without_gaps(self, corrections: Corrections) -> Sinograms:
        rows = in_threads(lambda part: corrections.corrected(part, self.views)[0], self.parts)
        return np.nan_to_num([filled(row) for row in rows])


def with_occupied_rows(recording: Recording) -> Recording:
    """By three whole views, so that the sample does not miss an object of few rows."""
    if recording.rows <= _FEWEST_ROWS:
        return recording
    views = np.unique(np.arange(1, 6, 2) * len(recording.angles) // 6)

    def contrast_of(rows: np.ndarray) -> np.ndarray:
        images = np.nan_to_num(recording.frames.read(views, rows).astype(float), posinf=0, neginf=0)
        if recording.flats:
            flat = np.nan_to_num(recording.flats[0].frames.read(np.array([0]), rows).astype(float))
            images = np.minimum(images / np.maximum(flat, 0.05 * flat.max() + 1e-30), 2)
        return np.ptp(np.quantile(images, [0.01, 0.99], axis=2), axis=0).mean(axis=0)

    blocks = np.array_split(np.arange(recording.rows), -(-recording.rows // _ROWS_AT_ONCE))
    contrast = np.concatenate([contrast_of(rows) for rows in blocks])
    least = contrast.min() + _FAINT * np.ptp(contrast)
    is_even = contrast.min() >= 0.5 * contrast.max()
    return dataclasses.replace(recording, occupied=np.flatnonzero((contrast >= least) | is_even))


def sample_rows(recording: Recording) -> np.ndarray:
    rows = np.arange(recording.rows) if recording.occupied is None else recording.occupied
    fitting = _SAMPLE_ENTRIES // (len(recording.angles) * recording.rays)
    count = min(int(np.clip(fitting, _FEWEST_ROWS, _MOST_ROWS)), len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def measured_views(recording: Recording, missing: np.ndarray, decisions: Decisions) -> np.ndarray:
    """In the order of their angles, without the missing and the blank ones."""
    views = np.setdiff1d(np.arange(len(recording.angles)), missing)
    if not views.size:
        raise ValueError("--missing lists every view, so nothing was measured.")
    frames = recording.frames.read(views, rows := sample_rows(recording))
    is_blank = ((frames == 0) | ~np.isfinite(frames)).all(axis=(1, 2))
    if recording.flats and recording.darks:
        above = frames - means(recording.darks, rows)[0]
        light = np.nan_to_num(above, posinf=0, neginf=0).mean(axis=(1, 2))
        is_blank |= light < _NO_BEAM * np.median(light)
    if is_blank.all():  # The rows in between may hold something.
        is_blank[:] = False
    elif is_blank.any():
        decisions.say(f"{is_blank.sum()} views are all zero, NaN or dark, and count as missing.")
    views = views[~is_blank]
    return views[np.argsort(recording.angles[views], kind="stable")]


def take_sample(corrections: Corrections) -> Sample:
    recording, views = corrections.recording, corrections.views
    parts = list(corrections.uncorrected(rows := sample_rows(recording)))
    y = np.array([part.y[views] for part in parts])
    if np.isnan(y).all():
        raise ValueError(f"{recording.name}: nothing was measured, as no count is above the dark.")
    is_seen = ~np.isnan(y).all(axis=2)
    contrast = np.array([np.std(np.nan_to_num(filled(row)).mean(axis=0, dtype=float)) for row in y])
    contrast[is_seen.mean(axis=1) < 0.9 * is_seen.mean(axis=1).max()] = -1
    strong = np.flatnonzero(contrast >= _FAINT * contrast.max())
    lit = is_seen[strong].all(axis=0)
    if lit.sum() < 0.8 * is_seen[strong].sum(axis=1).max():  # Each row has gaps of its own.
        strong = np.array([contrast.argmax()])
        lit = is_seen[strong[0]]
    return Sample(rows[strong], views[lit], [parts[index].at(views[lit]) for index in strong])


def with_noise(corrections: Corrections, sample: Sample) -> Corrections:
    are_photons = corrections.conversion.values == "counts"
    noise = fit_noise(sample.y, sample.counts, are_photons=are_photons)
    return dataclasses.replace(corrections, noise=noise)


def report_noise(corrections: Corrections, decisions: Decisions) -> None:
    gain = corrections.noise and corrections.noise.gain
    if gain and gain != 1 and corrections.conversion.values == "counts":
        decisions.say(f"The noise is that of {gain:.3g} counts for each particle.")


def decide_air(
    found: Margins, sample: Sample, views: np.ndarray, decisions: Decisions
) -> np.ndarray | None:
    if (air := found.air()) is None:
        return None
    low, high = f"{air.min():.2g}", f"{air.max():.2g}"
    level = low if low == high else f"from {low} to {high}"
    decisions.say(f"Air reads {level}, which is subtracted from each view. --no-clean keeps it.")
    return np.interp(np.arange(len(views)), np.flatnonzero(np.isin(views, sample.views)), air)


def decide_background(background: np.ndarray, decisions: Decisions) -> np.ndarray | None:
    if not background.any():
        return None
    decisions.say(
        f"The images' background is from {background.min():.2g} to {background.max():.2g}, which "
        "is subtracted. --no-clean keeps it."
    )
    return background


def report_defects(sample: Sample, corrections: Corrections, decisions: Decisions) -> None:
    if lost := np.isnan(sample.y).mean():
        decisions.say(
            f"Masked {lost:.2%} of the entries: unmeasured, saturated, or not above the dark."
        )
    if not corrections.clean:
        return
    found = [corrections.defects(part, sample.views) for part in sample.parts]
    zingers, dead = (
        sum(int(getattr(f, name).sum()) for f in found) for name in ("zingers", "dead")
    )
    largest = max(np.abs(defects.offsets).max() for defects in found)
    done = [f"masked {dead} dead ray{'s' * (dead > 1)}"] if dead else []
    done += [f"masked zingers or lapses in {zingers} of the entries"] if zingers else []
    done += [f"subtracted stripes of up to {largest:.2g}"] if largest else []
    if done:
        rows = "the row" if corrections.recording.rows == 1 else f"{len(found)} sample rows"
        decisions.say(f"In {rows}: {', '.join(done)}. --no-clean keeps them.")


def locate_axis(
    y: Sinograms, views: np.ndarray, geometry: Geometry, knows_air: bool
) -> Axis | None:
    """From sample rows without gaps. Those that stay in view show their centre of mass."""
    try:
        geometry = dataclasses.replace(geometry, angles=tuple(np.array(geometry.angles)[views]))
    except ValueError:  # so narrow an arc that it passes for radians
        return None
    noise = mad(y, 1)
    if ndimage.uniform_filter(y, (1, 5, 5), float).std() <= noise / 2:  # It shows only noise.
        return None
    inside = margins(y, np.array(geometry.angles), knows_air=knows_air).is_air.all(axis=1)
    found = [find_axis(y, geometry, is_contained=bool(inside.all()))]
    if inside.any() and not inside.all():
        found.append(find_axis(y[inside], geometry, is_contained=True))
    axis = min(filter(None, found), key=lambda axis: axis.error, default=None)
    return axis if axis and axis.error < _LOST else None


def better_axis(own: Axis | None, fitted: Axis | None) -> Axis | None:
    """Mirrored views show it more finely than the fit. Hardening moves the centre of mass."""
    if not fitted or fitted.error >= _LOST or (own and own.is_sure and own.evidence != BY_MASS):
        return own
    return fitted


def centred_if_near(axis: Axis | None, geometry: Geometry) -> Axis | None:
    """An ideal scan is centred exactly, which an estimate can only approach."""
    middle = (geometry.rays - 1) / 2
    if axis and abs(axis.centre - middle) < min(3 * axis.error, _CENTRED):
        return dataclasses.replace(axis, centre=middle)
    return axis


def report_axis(axis: Axis | None, geometry: Geometry, decisions: Decisions) -> Geometry:
    """The geometry with this axis, or as it is if there is none."""
    if axis is None:
        decisions.doubt(
            "Cannot find the rotation axis in this scan, and took it to be at ray "
            f"{centre_of(geometry):.2f} of {geometry.rays}. Give it with --centre."
        )
        return geometry
    place = f"at ray {axis.centre:.2f} of {geometry.rays}"
    if axis.is_sure:
        decisions.say(
            f"The rotation axis is {place}, give or take {2 * axis.error:.2f}, by {axis.evidence}. "
            "--centre gives another."
        )
    else:
        decisions.doubt(
            f"In doubt about the rotation axis, which seems to be {place}, give or take "
            f"{2 * axis.error:.1f}, by {axis.evidence}. Give it with --centre."
        )
    return with_centre(geometry, axis.centre)


def axis_slope(y: Sinograms, sample: Sample, geometry: Geometry, knows_air: bool) -> float:
    """Rays by which the axis moves in each row, if the detector is clearly turned in its plane."""
    if len(y) < 3 or np.ptp(sample.rows) < 16:
        return 0.0
    ends = [locate_axis(y[[row]], sample.views, geometry, knows_air) for row in (0, -1)]
    if not ends[0] or not ends[1] or abs(ends[0].centre - ends[1].centre) <= _LEANING:
        return 0.0
    between = (locate_axis(row[None], sample.views, geometry, knows_air) for row in y[1:-1])
    axes = zip(sample.rows, [ends[0], *between, ends[1]], strict=True)
    sure = np.array([(row, axis.centre) for row, axis in axes if axis and axis.is_sure])
    if len(sure) < 3:
        return 0.0
    slope, start = np.polyfit(sure[:, 0], sure[:, 1], 1)
    drift, scatter = (
        abs(slope) * np.ptp(sure[:, 0]),
        np.ptp(sure[:, 1] - slope * sure[:, 0] - start),
    )
    return float(slope) if drift > max(_LEANING, 3 * scatter) else 0.0
