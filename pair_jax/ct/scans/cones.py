"""Whether a scan's rows are one cone beam, and which rows and slices a part of its volume needs."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from pair_jax.ct.cone import Cone
from pair_jax.ct.geometry import Geometry, Lamella
from pair_jax.ct.scans.optics import HARMLESS
from pair_jax.ct.scans.recording import Decisions, Recording

CONE_FIELDS = ("beam", "rows", "slices", "row_spacing", "row_offset", "slice_offset")
"""What ``--geometry`` may state besides the fields of `Geometry`."""
_CONTEXT = 4  # slices on each side, which the prior looks at
_FEWEST_SLICES = 8  # for the prior to take it for a volume


class Layout(NamedTuple):
    """The whole volume that a scan gives, whichever of its slices are ``wanted``.

    Attributes:
        rows: Those of the detector that make each row of the data.
        cone: With all of those rows and all slices. Without one, each row is a slice.
    """

    rows: np.ndarray
    wanted: np.ndarray
    cone: Cone | None = None

    @property
    def slices(self) -> int:
        return self.cone.slices if self.cone else len(self.rows)


class Slab(NamedTuple):
    """A part of a cone beam's volume.

    Attributes:
        rows: Those of the whole data that see it.
        margin: The slices at each end that only hold what its outer rays pass.
    """

    cone: Cone
    rows: np.ndarray
    margin: int


def cone_layout(
    fan: Geometry,
    wanted: np.ndarray,
    factor: int,
    recording: Recording,
    stated: dict[str, Any],
    decisions: Decisions,
) -> Layout | None:
    """None if each row is a slice of its own.

    Args:
        fan: The plane of the orbit, after binning by ``factor``.
        wanted: Rows of the detector, which choose the slices at their heights.
    """
    beam, is_told = stated.get("beam"), bool(stated.keys() & set(CONE_FIELDS))
    if stated.get("rows", recording.rows) != recording.rows:
        raise ValueError(f"--geometry has {stated['rows']} rows, but the scan {recording.rows}.")
    is_likely = fan.source_distance and recording.has_projections and recording.rows >= 2 * factor
    if beam == "fan" or not (is_told or is_likely) or (beam and not fan.source_distance):
        return None
    if isinstance(fan, Lamella):
        raise ValueError('--thickness is not for a cone beam. Leave it out, or say beam = "fan".')
    if not fan.source_distance:
        raise ValueError('--geometry: a cone beam needs a source_distance, or beam = "cone".')
    spacing, offset = _rows_placed(recording, fan.ray_spacing / factor, stated)
    binned = min(factor, recording.rows)
    groups = np.arange(recording.rows - recording.rows % binned).reshape(-1, binned)
    places = (groups.mean(axis=1) - (recording.rows - 1) / 2) * spacing + offset
    # From here on lengths are in voxels, and heights are those at which rays cross the axis.
    voxel = fan.magnification * fan.pixel_size
    heights, step = places / voxel, binned * spacing / voxel
    if np.abs(heights).max() * _spread(fan) < HARMLESS and not is_told:
        decisions.say(
            f"With the source {fan.source_distance:g} from the axis and pixels of "
            f"{fan.pixel_size:.4g}, rays stay in their own slices, so each row is solved as a fan. "
            "--geometry takes all lengths in one unit, which is the file's unless it gives "
            "ray_spacing."
        )
        return None
    try:
        placing = {name: stated.get(name, 0) for name in ("slices", "slice_offset")}
        Cone(**fan.to_dict(), row_spacing=spacing, **placing)  # which checks them
        chosen = heights[np.minimum(wanted // binned, len(groups) - 1)]
        lattice, kept = _slice_heights(heights, step, chosen, stated, fan.pixel_size)
        whole = Cone(
            **fan.to_dict(),
            rows=len(groups),
            slices=len(lattice),
            row_spacing=binned * spacing,
            row_offset=float(places.mean()),
            slice_offset=float(lattice.mean()) * fan.pixel_size,
        )
        rows = groups[slab_of(whole, kept).rows]
    except ValueError as error:
        raise ValueError(f"--geometry: {error}") from None
    decisions.say(
        f"The beam is a cone, and rows {rows.min()} to {rows.max()} see the {len(kept)} slices. "
        'beam = "fan" in --geometry takes each row for a slice.'
    )
    return Layout(groups, kept, whole)


def orbit_row(recording: Recording, geometry: Geometry, stated: dict[str, Any]) -> float:
    """The detector's row at the height of the source."""
    spacing, offset = _rows_placed(recording, geometry.ray_spacing, stated)
    return (recording.rows - 1) / 2 - offset / spacing


def _rows_placed(
    recording: Recording, ray_spacing: float, stated: dict[str, Any]
) -> tuple[float, float]:
    """The ``row_spacing`` and the ``row_offset`` of the whole detector."""
    middle = (recording.rows - 1) / 2
    own = 0 if recording.orbit_row is None else middle - recording.orbit_row
    try:
        spacing = float(stated.get("row_spacing", recording.aspect * ray_spacing))
        offset = float(stated.get("row_offset", own * spacing))
    except (TypeError, ValueError):
        raise ValueError("--geometry: row_spacing and row_offset must be numbers.") from None
    if not (0 < spacing < math.inf and math.isfinite(offset)):
        raise ValueError("--geometry: row_spacing must be positive, and row_offset finite.")
    return spacing, offset


def slab_of(whole: Cone, wanted: np.ndarray) -> Slab:
    """From the least to the greatest of the slices ``wanted``, with the rows that see them."""
    heights, spread = whole.row_positions() / whole.pixel_size, _spread(whole)
    step = whole.row_spacing / whole.magnification / whole.pixel_size
    slices = whole.slice_positions()[wanted] / whole.pixel_size
    low, high = slices.min() - _CONTEXT, slices.max() + _CONTEXT
    # A voxel near the source is seen higher up than its own height, and a far one lower down.
    ends = np.outer([low, high], 1 / (1 + np.array([-spread, spread])))
    rows = np.flatnonzero((heights > ends.min() - step) & (heights < ends.max() + step))
    if not rows.size:
        raise ValueError("no row sees those slices. Check slices, slice_offset and row_offset.")
    passed, count = np.outer(heights[rows], [1 - spread, 1 + spread]), int(np.ptp(wanted)) + 1
    beyond = max(slices.min() - passed.min(), passed.max() - slices.max(), 0)
    margin = math.ceil(max(beyond, (_FEWEST_SLICES - count) / 2) - 1e-6)
    cone = dataclasses.replace(
        whole,
        rows=len(rows),
        slices=count + 2 * margin,
        row_offset=float(heights[rows].mean()) * whole.pixel_size * whole.magnification,
        slice_offset=float(slices.min() + slices.max()) / 2 * whole.pixel_size,
    )
    return Slab(cone, rows, margin)


def _spread(fan: Geometry) -> float:
    """By what share of its height a ray rises from the axis to the rim of the view."""
    assert fan.source_distance
    view = np.abs(fan.ray_positions()).max() + fan.pixel_size
    return float(min(view, fan.size * fan.pixel_size / math.sqrt(2)) / fan.source_distance)


def _slice_heights(
    heights: np.ndarray, step: float, chosen: np.ndarray, stated: dict[str, Any], pixel: float
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the whole volume, and which of them the ``chosen`` rows cover, in their order."""
    is_placed = "slices" in stated or "slice_offset" in stated
    covered = np.unique(chosen) if is_placed else heights
    count = stated.get("slices") or max(round(np.ptp(covered) + step), 1)
    middle = (covered[0] + covered[-1]) / 2
    middle = stated["slice_offset"] / pixel if "slice_offset" in stated else middle
    lattice = middle + np.arange(count) - (count - 1) / 2
    if is_placed:
        return lattice, np.arange(count)
    distances = np.abs(lattice - chosen[:, None])
    is_within = (distances <= step / 2 + 1e-6) | (distances == distances.min(axis=1, keepdims=True))
    return lattice, np.array(list(dict.fromkeys(np.nonzero(is_within)[1])))
