"""A scan's geometry as its data show it: what was not stated, and what was stated wrongly."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.angles import typical_step
from pair_jax.ct.scans.axis import Axis
from pair_jax.ct.scans.coarse.verdict import Verdict, judge
from pair_jax.ct.scans.cones import orbit_row
from pair_jax.ct.scans.corrections import Corrections, Sample
from pair_jax.ct.scans.recording import Decisions, with_size
from pair_jax.ct.scans.sighting import cone_seen, pose_of, slices_seen

BY_FIT = "a coarse fit"
NO_DISTANCE = (
    "Cannot tell this beam from a parallel one, and took it for that. --geometry gives "
    "source_distance and detector_distance."
)
_TALL = 16  # rows, which show a cone and the lean of its axis
_FLATTEST = 1 / 5  # of the detector's width: the rows of a flatter cone are nearly slices
_SURE = 0.05  # of the source's distance


class Told(NamedTuple):
    """What the user has said.

    Attributes:
        fields: Those of ``--geometry``.
        axis: Whether its place was given. It is then checked, but never moved.
        lean: Likewise its degrees, if they were given. Otherwise it ``may_lean``, or is upright.
    """

    fields: dict[str, Any]
    axis: bool
    lean: float | None
    may_lean: bool


class Beam(NamedTuple):
    """The corrected ``geometry``, an estimate of its ``axis``, and the degrees that it leans."""

    geometry: Geometry
    axis: Axis | None
    lean: float


def fit_beam(
    plan: Corrections, sample: Sample, geometry: Geometry, told: Told, *, is_wide: bool
) -> Verdict | None:
    """``geometry`` has the best axis so far. See `judge`."""
    recording, beam = plan.recording, told.fields.get("beam")
    start = pose_of(geometry)._replace(lean=float(np.radians(told.lean or 0)))
    unknown = ["curvature", *["centre"] * (not told.axis)] if beam and not start.curvature else []
    may_be_cone = beam == "cone" or (beam is None and recording.has_projections)
    # Rows that had to be moved are too slow to read from all over the detector.
    is_tall = may_be_cone and not recording.is_resampled
    is_tall &= recording.rows >= max(_TALL, _FLATTEST * recording.rays / recording.aspect)

    def judged(*, is_cone: bool) -> Verdict | None:
        if is_cone:
            orbit = orbit_row(recording, geometry, told.fields)
            seen = cone_seen(plan, sample, is_wide=is_wide, orbit=orbit)
        else:
            seen = slices_seen(plan, sample, is_wide=is_wide)
        leans = (told.may_lean or told.lean is not None) and np.ptp(seen.heights) >= _TALL - 1
        names = ["centre", *["curvature"] * bool(seen.is_complete or is_divergent)]
        names += ["stretch"] * seen.is_complete + ["lean"] * bool(leans)
        stated = [name for name in names if name not in unknown]
        return judge(seen, start, unknown, stated)

    is_divergent = bool(beam or start.curvature)
    verdict = judged(is_cone=is_tall and is_divergent)
    if verdict and is_tall and not is_divergent and "curvature" in verdict.changed:
        return judged(is_cone=True)
    return verdict


def with_sense(verdict: Verdict, geometry: Geometry, decisions: Decisions) -> Geometry:
    if verdict.pose.curvature >= 0:
        return geometry
    decisions.say(
        "The object turns the other way than the angles say, so their sign is reversed. "
        "--no-fit keeps them."
    )
    return dataclasses.replace(geometry, angles=tuple(-np.array(geometry.angles)))


def adopted(verdict: Verdict, geometry: Geometry, told: Told, decisions: Decisions) -> Beam:
    """Says each estimate with its uncertainty."""
    agreed: list[str] = []
    is_moved = verdict.pose.centre == verdict.estimate.centre
    axis = Axis((geometry.rays - 1) / 2 + verdict.estimate.centre, verdict.errors["centre"], BY_FIT)
    if told.axis and "centre" in verdict.changed:
        decisions.doubt(
            f"In doubt about the rotation axis that was given: the data put it at ray "
            f"{_within(axis.centre, axis.error)}. Leave it out to take that."
        )
    geometry = _with_distance(verdict, geometry, told, decisions, agreed)
    geometry = _with_step(verdict, geometry, decisions, agreed)
    lean = _lean(verdict, told, decisions, agreed)
    if agreed:
        decisions.say(
            f"A coarse fit gives no reason to change {', '.join(agreed)}. --no-fit skips it."
        )
    return Beam(geometry, axis if is_moved and not told.axis else None, lean)


def _within(value: float, error: float, unit: str = "") -> str:
    """With two standard errors, to as many digits as they warrant.

    >>> _within(0.79984, 0.0016, "°"), _within(231.2, 51)
    ('0.7998° ± 0.0032°', '231 ± 102')
    """
    digits = max(1 - int(np.floor(np.log10(2 * error))), 0)
    return f"{value:.{digits}f}{unit} ± {2 * error:.{digits}f}{unit}"


def _with_distance(
    verdict: Verdict, geometry: Geometry, told: Told, decisions: Decisions, agreed: list[str]
) -> Geometry:
    """The data show only the distance from the source to the detector. Pixels keep their size."""
    if "curvature" not in verdict.errors:
        return geometry
    found, error = abs(verdict.estimate.curvature), verdict.errors["curvature"]
    distance = geometry.ray_spacing / geometry.magnification / max(found, 1e-30)
    estimate = _within(distance, distance * error / found) if found > 2 * error else None
    stated, curvature = pose_of(geometry).curvature, abs(verdict.pose.curvature)
    if curvature == stated:
        if stated:
            agreed.append(f"the source's distance (it finds {estimate or 'none'})")
        return with_sense(verdict, geometry, decisions)
    if estimate is None:
        decisions.doubt(NO_DISTANCE)
        return dataclasses.replace(geometry, source_distance=None, detector_distance=0.0)
    say = decisions.say if error < _SURE * found else decisions.doubt
    if stated:
        say(
            f"The source is {estimate} from the axis by {BY_FIT}, and not "
            f"{geometry.source_distance:g}. --no-fit keeps that."
        )
    else:
        say(
            f"The beam diverges from a source {estimate} from the detector, by {BY_FIT}. Lengths "
            "are those on the detector, as the data cannot show the magnification. --geometry "
            "gives source_distance and detector_distance."
        )
    beyond = (geometry.magnification - 1) * distance
    moved = dataclasses.replace(
        geometry, size=1, source_distance=distance, detector_distance=beyond
    )
    moved = with_size(moved, geometry.size)
    return with_sense(verdict, moved, decisions)


def _with_step(
    verdict: Verdict, geometry: Geometry, decisions: Decisions, agreed: list[str]
) -> Geometry:
    if "stretch" not in verdict.errors:
        return geometry
    angles = np.array(geometry.angles)
    step = typical_step(angles)
    estimate = _within(step * (1 + verdict.estimate.stretch), step * verdict.errors["stretch"], "°")
    if "stretch" not in verdict.changed:
        agreed.append(f"the angular step (it finds {estimate})")
        return geometry
    decisions.say(
        f"The angular step is {estimate} by {BY_FIT}, and not {step:.5g}°. --no-fit keeps that."
    )
    stretched = angles + verdict.pose.stretch * (angles - angles[0])
    return dataclasses.replace(geometry, angles=tuple(stretched))


def _lean(verdict: Verdict, told: Told, decisions: Decisions, agreed: list[str]) -> float:
    if "lean" not in verdict.errors:
        return told.lean or 0.0
    found, error = np.degrees([verdict.estimate.lean, verdict.errors["lean"]])
    estimate = _within(found, error, "°")
    if "lean" not in verdict.changed:
        agreed.append(f"the axis' direction (it leans by {estimate})")
    elif told.lean is not None:
        decisions.doubt(
            f"In doubt about the axis' direction that was given: it seems to lean by {estimate}. "
            "Leave it out to take that."
        )
    else:
        decisions.say(
            f"The axis leans by {estimate}, so the images are turned upright. --tilt-axis gives "
            "another."
        )
        return float(found)
    return told.lean or 0.0
