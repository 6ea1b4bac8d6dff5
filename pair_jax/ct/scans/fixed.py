"""Scans for a run that was trained for one geometry, to whose rays they are brought."""

import dataclasses
import logging
import math
import re

import numpy as np
from jaxtyping import Float

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans import corrections
from pair_jax.ct.scans.axis import LEAST_ARC, centre_of, with_centre
from pair_jax.ct.scans.counts import Sinograms
from pair_jax.ct.scans.defects import filled
from pair_jax.ct.scans.extent import Margins, cut_sides, margins
from pair_jax.ct.scans.placing import placed
from pair_jax.ct.scans.recording import Decisions, Recording
from pair_jax.ct.scans.values import kind_of, outer_levels
from pair_jax.files.checks import check_size

Batch = Float[np.ndarray, "rows rays angles"]

_SAMPLED = 4
_WILD = 1e20  # as users put under their gaps
_OFF_AXIS = 0.6  # rays: an axis that is found nearer than this to the expected one is not moved

_UNAVAILABLE = re.compile(r"(?<=\.) --(?!centre|angles).*")

_log = logging.getLogger("pair_jax")


class _WithoutOptions(Decisions):
    """Such a run takes few of the flags that override a decision."""

    def say(self, line: str) -> None:
        super().say(_UNAVAILABLE.sub("", line))

    def doubt(self, line: str) -> None:
        super().doubt(_UNAVAILABLE.sub("", line))


def read_whole(
    recording: Recording, centre: float | None, usual_offset: float = 0.0
) -> tuple[Batch, Geometry]:
    """Every row's line integrals, uncleaned. The axis of a short scan is at ``usual_offset``."""
    check_size(recording.name, recording.frames.shape, np.float32)
    is_short = np.ptp(recording.angles) < LEAST_ARC and not recording.is_tilt_series
    stated = {"offset": usual_offset} if is_short and centre is None else {}
    found = placed(recording, _WithoutOptions(), stated=stated, centre=centre)
    rows = np.arange(found.corrections.recording.rows)
    y = np.stack([sinogram.T for sinogram, _ in found.corrections(rows)]).astype(np.float32)
    if found.corrections.conversion.values != "integrals" and (unusable := int(np.isnan(y).sum())):
        _log.warning(
            "%s: %d counts are saturated or not above the dark field, and count as missing.",
            recording.name,
            unusable,
        )
    if stated or centre is not None:
        _log.info("The rotation axis is at ray %.2f of %d.", centre_of(found.geometry), y.shape[1])
    return y, found.geometry


def as_integrals(name: object, y: Batch, geometry: Geometry) -> Batch:
    """A bare array, of which the logarithm is taken if it is plainly counts or transmissions."""
    if geometry.rays < 8 or (sample := _sample(y, geometry)) is None:
        return y
    views = sample[0].swapaxes(0, 1)
    kind, is_sure = kind_of(views, is_signal=False)
    if kind == "integrals" or not is_sure:
        return y
    beam = 1.0 if kind == "transmission" else float(outer_levels(views).max())
    _log.warning(
        "%s: is brightest at its edges, like raw counts or a transmission, and is read as "
        "-log(value / %.6g).",
        name,
        beam,
    )
    check_size(name, y.shape, np.float32)
    return np.log(np.float32(beam) / np.where(y > 0, y, np.nan).astype(np.float32))


def with_own_axis(name: object, y: Batch, geometry: Geometry) -> Geometry:
    """That of a bare array, if it clearly lies elsewhere than the geometry has it."""
    if geometry.rays < 8 or (sample := _sample(y, geometry)) is None:
        return geometry
    axis = corrections.locate_axis(*sample, geometry, True)
    if not axis or abs(axis.centre - centre_of(geometry)) <= max(_OFF_AXIS, 6 * axis.error):
        return geometry
    _log.warning(
        "%s: the rotation axis seems to be at ray %.2f and not at %.2f, and is taken to be there. "
        "--centre gives another.",
        name,
        axis.centre,
        centre_of(geometry),
    )
    return with_centre(geometry, axis.centre)


def check_reach(name: object, y: Batch, source: Geometry, target: Geometry) -> None:
    """Warn of an object that the run's image cannot hold, or that leaves the scan's own view."""
    if source.rays < 8 or (sample := _sample(y, source)) is None:
        return
    mean, places = sample[0].mean(axis=(0, 1)), np.abs(source.ray_positions())
    field = target.size * target.pixel_size / math.sqrt(2)
    reach = (
        min(field, np.abs(target.ray_positions()).max()) + source.ray_spacing / source.magnification
    )
    if (mean[places > reach] > 0.1 * mean.max()).any():
        _log.warning(
            "%s: the object is wider than the run's field, %.4g across, so it is cropped and the "
            "estimate is wrong near its edge. A size-free run, or none, takes the whole scan.",
            name,
            target.size * target.pixel_size,
        )
    elif (
        cut_sides(_margins(*sample, source, True), source)[1]
        and mean[[0, -1]].max() > 0.1 * mean.max()
    ):
        _log.warning("%s: the object passes the detector's edge, so its views are truncated.", name)


def lag_between(source: Geometry, target: Geometry) -> float:
    """The part of a ray by which two detectors of one spacing are out of step. Else 0."""
    step = source.ray_spacing / source.magnification
    lag = (target.ray_positions()[0] - source.ray_positions()[0]) / step
    is_alike = math.isclose(step, target.ray_spacing / target.magnification, rel_tol=1e-4)
    return lag - round(lag) if is_alike and abs(lag - round(lag)) > 1e-3 else 0.0


def on_rays_of(y: Batch, source: Geometry, target: Geometry) -> tuple[Batch, Geometry]:
    """Moved by the `lag_between` the two detectors.

    A band-limited shift neither blurs nor correlates the noise, as interpolation would.
    """
    if not (part := lag_between(source, target)) or source.rays < 8:
        return y, source
    views = y.swapaxes(1, 2)
    whole = np.nan_to_num(filled(views.reshape(-1, source.rays)))
    # Mirrored, so that a view which is cut off has no step to ring.
    spectrum = np.fft.rfft(np.hstack([whole, whole[:, ::-1]]))
    spectrum *= np.exp(2j * np.pi * part * np.fft.rfftfreq(2 * source.rays))
    moved = np.fft.irfft(spectrum)[:, : source.rays].reshape(views.shape).swapaxes(1, 2)
    offset = source.offset + part * source.ray_spacing
    return np.where(np.isnan(y), y, moved).astype(y.dtype), dataclasses.replace(
        source, offset=offset
    )


def _margins(y: Sinograms, views: np.ndarray, geometry: Geometry, knows_air: bool) -> Margins:
    return margins(y, np.array(geometry.angles)[views], knows_air=knows_air)


def _sample(y: Batch, geometry: Geometry) -> tuple[Sinograms, np.ndarray] | None:
    """A few rows without gaps, at the views that they all measured, and those views in order."""
    rows = np.unique(((np.arange(_SAMPLED) + 0.5) * len(y) / _SAMPLED).astype(int))
    views = np.argsort(geometry.angles, kind="stable")
    some = np.asarray(y[rows], float).swapaxes(1, 2)[:, views]
    some[~(np.abs(some) < _WILD)] = np.nan
    is_lit = (np.nan_to_num(some) != 0).any(axis=2) & (np.isnan(some).mean(axis=2) < 0.2)
    kept = is_lit.sum(axis=1) >= max(is_lit.sum(axis=1).max(), 1)
    if not kept.any() or (lit := is_lit[kept].all(axis=0)).sum() < 2:
        return None
    return np.array([filled(row[lit]) for row in some[kept]]), views[lit]
