"""Whether a scan's rows are one cone beam, and the volume that its rays pass through."""

import math
from typing import Any

import numpy as np

from pair_jax.ct.cone import Cone
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.recording import Decisions, Recording

CONE_FIELDS = ("beam", "rows", "slices", "row_spacing", "row_offset", "slice_offset")
"""What ``--geometry`` may state besides the fields of `Geometry`."""
_FEWEST_ROWS = 8
_HARMLESS = 0.25  # voxels by which a ray may leave its own slice


def cone_of(
    fan: Geometry,
    groups: np.ndarray,
    row_spacing: float,
    recording: Recording,
    stated: dict[str, Any],
    decisions: Decisions,
) -> tuple[Cone, int] | None:
    """The cone, and the slices at each end of it that only hold what its outer rays pass.

    Args:
        fan: The plane of the orbit, after binning.
        groups: The detector's rows that make each row of the data.
        row_spacing: On the detector, before binning.
    """
    beam, is_told = stated.get("beam"), bool(stated.keys() & set(CONE_FIELDS))
    if beam not in (None, "cone", "fan"):
        raise ValueError(f'--geometry: beam must be "cone" or "fan", got {beam!r}.')
    if stated.get("rows", recording.rows) != recording.rows:
        raise ValueError(f"--geometry has {stated['rows']} rows, but the scan {recording.rows}.")
    is_likely = "source_distance" in stated and recording.has_projections and recording.rows > 1
    if beam == "fan" or not (is_told or is_likely):
        return None
    if not fan.source_distance:
        raise ValueError("--geometry: a cone beam needs a source_distance.")
    try:
        spacing = float(stated.get("row_spacing", row_spacing))
        places = (groups.mean(axis=1) - (recording.rows - 1) / 2) * spacing
        places += float(stated.get("row_offset", 0))
    except (TypeError, ValueError):
        raise ValueError("--geometry: row_spacing and row_offset must be numbers.") from None
    heights = places / fan.magnification / fan.pixel_size
    leaving = np.abs(heights).max() * fan.size * fan.pixel_size / 2 / fan.source_distance
    if leaving < _HARMLESS and not is_told:
        return None
    steps = np.diff(groups[:, 0])
    if len(groups) < _FEWEST_ROWS or steps[0] < 1 or np.ptp(steps):
        raise ValueError(
            f"A cone beam needs {_FEWEST_ROWS} or more evenly spaced rows. Widen --rows, or for "
            'a fan in each row put beam = "fan" in --geometry.'
        )
    step = spacing * float(steps[0])
    own = max(round(len(groups) * step / fan.magnification / fan.pixel_size), 1)
    try:
        shown = Cone(**fan.to_dict(), slices=stated.get("slices", own)).slices
        margin = max(math.ceil((own - shown) / 2 + leaving), 0)
        cone = Cone(
            **fan.to_dict(),
            rows=len(groups),
            slices=shown + 2 * margin,
            row_spacing=step,
            row_offset=float(places.mean()),
            slice_offset=stated.get("slice_offset", float(places.mean()) / fan.magnification),
        )
    except ValueError as error:
        raise ValueError(f"--geometry: {error}") from None
    decisions.say(
        f"The beam is a cone, so all rows are solved as one volume of {shown} slices. "
        'beam = "fan" in --geometry takes each row by itself.'
    )
    return cone, margin
