"""Where a scan's images lie: their shifts, the sense of rotation, the axis and its lean."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans import corrections as decide
from pair_jax.ct.scans import extent, tilts
from pair_jax.ct.scans.alignment import Shifts
from pair_jax.ct.scans.axis import Axis, centre_of, with_centre
from pair_jax.ct.scans.beam import NO_DISTANCE, Beam, Told, adopted, fit_beam, with_sense
from pair_jax.ct.scans.coarse.layer import Layer
from pair_jax.ct.scans.corrections import Corrections, Sample
from pair_jax.ct.scans.counts import Conversion, Sinograms
from pair_jax.ct.scans.moving import moved, put_back
from pair_jax.ct.scans.recording import Decisions, Recording, Values
from pair_jax.ct.scans.settings import Indices, chosen, stated_geometry
from pair_jax.ct.scans.sighting import can_fit
from pair_jax.ct.scans.values import decide_conversion

Fitted = Literal["geometry", "sense"] | None
"""What the coarse fit may change."""


class Images(NamedTuple):
    """The way to line integrals, the ``shifts`` if any were undone, and the ``lean`` to undo."""

    corrections: Corrections
    shifts: Shifts | None = None
    lean: float = 0.0
    layer: Layer | None = None


class Located(NamedTuple):
    """With the scan's own axis in its geometry. ``y`` is the sample, cleaned and without gaps."""

    corrections: Corrections
    geometry: Geometry
    sample: Sample
    y: Sinograms
    shifts: Shifts | None
    lean: float
    layer: Layer | None


def placed(
    recording: Recording,
    decisions: Decisions,
    *,
    stated: dict[str, Any],
    centre: float | None,
    missing: Indices | None = None,
    values: Values | None = None,
    clean: bool = False,
    fitted: Fitted = "sense",
    align: bool | None = None,
    tilt_axis: float | None = None,
) -> Located:
    """The way from a recording to line integrals on a known geometry. See `open_scan`."""
    recording = decide.with_occupied_rows(recording)
    left_out = chosen(() if missing is None else missing, len(recording.angles), "missing")
    views = decide.measured_views(recording, left_out, decisions)
    is_told = centre is not None or "offset" in stated
    shift = recording.is_tilt_series and not is_told if align is None else align
    off_centre = 0.0 if centre is None or shift else centre - (recording.rays - 1) / 2
    layer_in = functools.partial(tilts.layer_of, stated.get("thickness"), off_centre)
    has_layer = fitted == "geometry" and ("thickness" in stated or "size" not in stated)
    images = _in_place(
        recording,
        views,
        values,
        decisions,
        shift=shift,
        direction=tilt_axis,
        clean=clean,
        layer_in=layer_in if has_layer else None,
    )
    images = images if align is False else _without_moves(images, decisions)
    recording = images.corrections.recording
    geometry = stated_geometry(recording, stated)
    told = Told(
        stated,
        axis=is_told or (shift and images.shifts is not None),
        lean=None if tilt_axis is None else images.lean,
        may_lean=tilt_axis is None and align is not False and not recording.is_tilt_series,
    )
    geometry = geometry if centre is None else with_centre(geometry, centre)
    return _located(
        images, geometry, told, None if shift or recording.is_tilt_series else fitted, decisions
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
    layer_in: tilts.LayerIn | None,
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
    shift, layer_in = (shift, layer_in) if is_large else (False, None)
    series = tilts.aligned(
        recording, conversion, seen, lean, decisions, shift=shift, layer_in=layer_in
    )
    if series.moved is None:
        return Images(plan, layer=series.layer)
    return Images(_of_moved(plan, series.moved[0]), series.moved[1], layer=series.layer)


def _without_moves(images: Images, decisions: Decisions) -> Images:
    """Without the moves of the sample that the file states."""
    plan = images.corrections
    if plan.recording.shifts is None or not np.ptp(plan.recording.shifts, axis=0).any():
        return images
    plan = decide.with_noise(plan, decide.take_sample(plan))
    back = put_back(dataclasses.replace(plan, keeps_stripes=True), decisions)
    return images if back is None else Images(_of_moved(plan, back[0]), back[1], images.lean)


def _located(
    images: Images, geometry: Geometry, told: Told, fitted: Fitted, decisions: Decisions
) -> Located:
    """An axis that clearly leans is set upright."""
    plan, shifts, lean, layer = images
    centre, knows_air = centre_of(geometry) if told.axis else None, plan.conversion.knows_air
    plan, sample, y = _sampled(plan, centre)
    beam = Beam(geometry, None, lean)
    if can_fit(sample) and (fitted == "geometry" or (fitted and geometry.source_distance)):
        beam = _beam(plan, sample, y, beam, told, fitted, decisions)
    elif told.fields.get("beam") and not geometry.source_distance:
        raise ValueError(
            "--geometry: give a source_distance, as none is estimated with --no-fit, for a tilt "
            "series, or from so few views or rays."
        )
    if beam.geometry.angles != geometry.angles:
        angles = np.array(beam.geometry.angles)
        recording = dataclasses.replace(plan.recording, angles=angles)
        views = plan.views[np.argsort(angles[plan.views], kind="stable")]
        plan, sample, y = _sampled(
            dataclasses.replace(plan, recording=recording, views=views), centre
        )
    geometry, lean = beam.geometry, beam.lean
    # A wide detector shows a lean that the coarse fit cannot see.
    may_lean = told.may_lean and not (lean or told.axis or geometry.source_distance)
    if may_lean and (slope := decide.axis_slope(y, sample, geometry, knows_air)):
        lean = float(np.degrees(np.arctan(slope)))
        decisions.say(
            f"The axis leans by {lean:.3f}°, so the images are turned upright. --tilt-axis gives "
            "another."
        )
    if lean:
        shifts = np.zeros((len(geometry.angles), 2)) if shifts is None else shifts
        plan, sample, y = _sampled(_upright(plan, lean, y, sample, geometry), centre)
    decide.report_noise(plan, decisions)
    if not told.axis:
        axis, y = _axis(plan, y, sample, geometry)
        axis = decide.centred_if_near(decide.better_axis(axis, beam.axis), geometry)
        geometry = decide.report_axis(axis, geometry, decisions)
    return Located(plan, geometry, sample, y, shifts, lean, layer)


def _beam(
    plan: Corrections,
    sample: Sample,
    y: Sinograms,
    stated: Beam,
    told: Told,
    fitted: Fitted,
    decisions: Decisions,
) -> Beam:
    """The fit starts from the axis that single views show, in either sense of rotation."""
    geometry, knows_air = stated.geometry, plan.conversion.knows_air
    found = extent.margins(y, np.array(geometry.angles)[sample.views], knows_air=knows_air)
    axis = None if told.axis else decide.locate_axis(y, sample.views, geometry, knows_air)
    if geometry.source_distance and not (told.axis or (axis and axis.is_sure)):
        other = dataclasses.replace(geometry, angles=tuple(-np.array(geometry.angles)))
        axes = axis, decide.locate_axis(y[:, ::-1], sample.views[::-1], other, knows_air)
        axis = min(filter(None, axes), key=lambda one: one.error, default=None)
    start = with_centre(geometry, axis.centre) if axis else geometry
    plan = dataclasses.replace(plan, centre=centre_of(start), keeps_stripes=not (axis or told.axis))
    verdict = fit_beam(plan, sample, start, told, is_wide=extent.cut_sides(found, start)[1])
    if verdict is None:
        if told.fields.get("beam") and not geometry.source_distance:
            decisions.doubt(NO_DISTANCE)
        return stated
    if fitted == "sense":
        return stated._replace(geometry=with_sense(verdict, geometry, decisions))
    return adopted(verdict, geometry, told, decisions)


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
