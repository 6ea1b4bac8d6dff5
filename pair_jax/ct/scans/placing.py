"""Where a scan's images lie: their shifts, the sense of rotation, the axis and its lean."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans import corrections as decide
from pair_jax.ct.scans import tilts
from pair_jax.ct.scans.alignment import Shifts
from pair_jax.ct.scans.axis import Axis, centre_of, with_centre
from pair_jax.ct.scans.corrections import Corrections, Sample
from pair_jax.ct.scans.counts import Conversion, Sinograms
from pair_jax.ct.scans.moving import moved, put_back
from pair_jax.ct.scans.recording import Decisions, Recording, Values
from pair_jax.ct.scans.rotation import turns_the_other_way
from pair_jax.ct.scans.settings import Indices, chosen, stated_geometry
from pair_jax.ct.scans.values import decide_conversion


class Images(NamedTuple):
    """The way to line integrals, the ``shifts`` if any were undone, and the ``lean`` to undo."""

    corrections: Corrections
    shifts: Shifts | None = None
    lean: float = 0.0


class Located(NamedTuple):
    """With the scan's own axis in its geometry. ``y`` is the sample, cleaned and without gaps."""

    corrections: Corrections
    geometry: Geometry
    sample: Sample
    y: Sinograms
    shifts: Shifts | None


def placed(
    recording: Recording,
    decisions: Decisions,
    *,
    stated: dict[str, Any],
    centre: float | None,
    missing: Indices | None = None,
    values: Values | None = None,
    clean: bool = False,
    align: bool | None = None,
    tilt_axis: float | None = None,
) -> Located:
    """The way from a recording to line integrals on a known geometry. See `open_scan`."""
    recording = decide.with_occupied_rows(recording)
    left_out = chosen(() if missing is None else missing, len(recording.angles), "missing")
    views = decide.measured_views(recording, left_out, decisions)
    is_told = centre is not None or "offset" in stated
    shift = recording.is_tilt_series and not is_told if align is None else align
    images = _in_place(
        recording, views, values, decisions, shift=shift, direction=tilt_axis, clean=clean
    )
    images = images if align is False else _without_moves(images, decisions)
    recording = images.corrections.recording
    geometry = stated_geometry(recording, stated)
    return _located(
        images,
        geometry if centre is None else with_centre(geometry, centre),
        decisions,
        knows_axis=is_told or (shift and images.shifts is not None),
        may_turn=tilt_axis is None and align is not False and not recording.is_tilt_series,
    )


def _in_place(
    recording: Recording,
    views: np.ndarray,
    values: Values | None,
    decisions: Decisions,
    *,
    shift: bool,
    direction: float | None,
    clean: bool,
) -> Images:
    """With the axis nearly upright and, with ``shift``, the images aligned."""
    is_large, seen, lean = tilts.can_align(recording, views), np.sort(views), 0.0
    if shift and not is_large:
        decisions.doubt(
            f"Aligning needs {tilts.FEWEST_VIEWS} images of {tilts.SMALLEST_SIDE} pixels a side, "
            "so these stay as they are."
        )
    if direction is not None or (is_large and (shift or recording.is_tilt_series)):
        recording, lean = tilts.upright(recording, seen, direction, decisions)
        recording = decide.with_occupied_rows(recording)
    rows = decide.sample_rows(recording)
    conversion = decide_conversion(recording, seen, rows, values, decisions)
    plan = Corrections(recording, conversion, views, clean=clean)
    if not (shift or recording.is_tilt_series):
        return Images(plan, lean=lean)
    aligned = tilts.aligned(recording, conversion, seen, lean, decisions, shift=shift and is_large)
    return Images(plan) if aligned is None else Images(_of_moved(plan, aligned[0]), aligned[1])


def _without_moves(images: Images, decisions: Decisions) -> Images:
    """Without the moves of the sample that the file states."""
    plan = images.corrections
    if plan.recording.shifts is None or not np.ptp(plan.recording.shifts, axis=0).any():
        return images
    plan = decide.with_noise(plan, decide.take_sample(plan))
    back = put_back(dataclasses.replace(plan, keeps_stripes=True), decisions)
    return images if back is None else Images(_of_moved(plan, back[0]), back[1], images.lean)


def _located(
    images: Images, geometry: Geometry, decisions: Decisions, *, knows_axis: bool, may_turn: bool
) -> Located:
    """With ``may_turn``, an axis that clearly leans is set upright."""
    plan, shifts, lean = images
    centre, knows_air = centre_of(geometry) if knows_axis else None, plan.conversion.knows_air
    plan, sample, y = _sampled(plan, centre)
    middle = np.argsort(np.abs(sample.rows - (plan.recording.rows - 1) / 2), kind="stable")[:3]
    if turns_the_other_way(
        y[middle], sample.views, geometry, knows_air=knows_air, knows_axis=knows_axis
    ):
        decisions.say(
            "The object turns the other way than the angles say, so their sign is reversed. "
            "--angles gives others."
        )
        recording = dataclasses.replace(plan.recording, angles=-plan.recording.angles)
        geometry = dataclasses.replace(geometry, angles=tuple(recording.angles))
        plan = dataclasses.replace(plan, recording=recording, views=plan.views[::-1])
        plan, sample, y = _sampled(plan, centre)
    if may_turn and not knows_axis and (slope := decide.axis_slope(y, sample, geometry, knows_air)):
        lean = float(np.degrees(np.arctan(slope)))
        decisions.say(
            f"The axis leans by {lean:.3f}°, so the images are turned upright. --tilt-axis gives "
            "another."
        )
    if lean:
        shifts = np.zeros((len(geometry.angles), 2)) if shifts is None else shifts
        plan, sample, y = _sampled(_upright(plan, lean, y, sample, geometry), centre)
    decide.report_noise(plan, decisions)
    if not knows_axis:
        axis, y = _axis(plan, y, sample, geometry)
        geometry = decide.report_axis(decide.centred_if_near(axis, geometry), geometry, decisions)
    return Located(plan, geometry, sample, y, shifts)


def _of_moved(plan: Corrections, recording: Recording) -> Corrections:
    """Moving has bent the stripes and smeared the zingers, so no more are looked for."""
    conversion = Conversion("integrals", knows_air=plan.conversion.knows_air)
    return Corrections(recording, conversion, plan.views)


def _sampled(plan: Corrections, centre: float | None) -> tuple[Corrections, Sample, Sinograms]:
    """With its noise. Until the axis is known, nothing tells a stripe from a tube's wall."""
    sample = decide.take_sample(dataclasses.replace(plan, noise=None))
    plan = dataclasses.replace(decide.with_noise(plan, sample), centre=centre)
    if plan.noise and plan.noise.gain:  # which tells how few the photons are
        sample = decide.take_sample(plan)
    return (
        plan,
        sample,
        sample.without_gaps(dataclasses.replace(plan, keeps_stripes=centre is None)),
    )


def _axis(
    plan: Corrections, y: Sinograms, sample: Sample, geometry: Geometry
) -> tuple[Axis | None, Sinograms]:
    """From the rows with their stripes, and then from the same without."""
    knows_air = plan.conversion.knows_air
    axis = decide.locate_axis(y, sample.views, geometry, knows_air)
    if not plan.clean:
        return axis, y
    y = sample.without_gaps(dataclasses.replace(plan, centre=axis.centre if axis else None))
    return decide.locate_axis(y, sample.views, geometry, knows_air) or axis, y


def _upright(
    plan: Corrections, lean: float, y: Sinograms, sample: Sample, geometry: Geometry
) -> Corrections:
    """Of the images, cleaned and then turned by ``lean`` degrees."""
    slope, middle = float(np.tan(np.radians(lean))), len(y) // 2
    axis = decide.locate_axis(y[[middle]], sample.views, geometry, plan.conversion.knows_air)
    lag = sample.rows[middle] - (plan.recording.rows - 1) / 2
    centre = axis.centre - slope * lag if axis else centre_of(geometry)
    cleaned = dataclasses.replace(plan, centre=centre, slope=slope)
    still = np.zeros((len(geometry.angles), 2))
    return _of_moved(plan, moved(plan.recording, cleaned.images, lean, still))
