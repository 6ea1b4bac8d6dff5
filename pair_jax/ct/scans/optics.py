"""The pixel size and the distances that a file states, brought to one unit."""

import dataclasses

from pair_jax.ct.scans.metadata import Length
from pair_jax.ct.scans.recording import Decisions, Recording

HARMLESS = 0.25
"""Voxels by which a ray may stray from its path in a simpler beam."""


def with_optics(
    recording: Recording,
    across: Length | None,
    along: Length | None,
    source: Length | None,
    detector: Length | None,
    decisions: Decisions,
) -> Recording:
    """With a pixel's size ``across`` and ``along`` the axis, and both distances from the axis."""
    if across is None:
        if source and detector:
            decisions.doubt(
                f"{recording.name}: states distances but no pixel size, so the beam is taken to be "
                "parallel. --geometry gives ray_spacing, source_distance and detector_distance."
            )
        return recording
    unit, aspect = across.unit, (along or across).given_in(across.unit) / across.value
    recording = dataclasses.replace(recording, ray_spacing=across.value, aspect=aspect, unit=unit)
    if source is None:
        return recording
    to_source, to_detector = source.given_in(unit), detector.given_in(unit) if detector else 0.0
    magnification = 1 if recording.spacing_is_at_object else 1 + to_detector / to_source
    pixel = across.value / magnification
    reach = max(recording.rays, recording.rows * aspect) / 2
    if reach * recording.rays / 2 * pixel / to_source < HARMLESS:  # as at a synchrotron
        return dataclasses.replace(recording, ray_spacing=pixel, spacing_is_at_object=True)
    stated = f"{to_source:g} from the source to the axis, and {to_detector:g} on to the detector"
    is_mixed = len({bool(one.unit) for one in (across, source, detector) if one}) > 1
    if is_mixed or not (detector or recording.spacing_is_at_object) or to_source < reach * pixel:
        decisions.doubt(
            f"{recording.name}: states {stated}, which lacks a distance or a unit, or cannot be. "
            "So the beam is taken to be parallel. --geometry gives source_distance and "
            "detector_distance."
        )
        return recording
    decisions.say(f"The file states {stated}, in {unit or 'no unit'}. --geometry gives others.")
    return dataclasses.replace(recording, source_distance=to_source, detector_distance=to_detector)
