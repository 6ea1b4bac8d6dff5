"""What the coarse fits get to see of a scan."""

import dataclasses

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.alignment import binned
from pair_jax.ct.scans.axis import centre_of
from pair_jax.ct.scans.coarse.points import Pose
from pair_jax.ct.scans.coarse.views import Sighting, spread
from pair_jax.ct.scans.corrections import Corrections, Sample
from pair_jax.ct.scans.counts import Sinograms

_FEWEST_VIEWS, _FEWEST_RAYS = 12, 20
_MOST_VIEWS, _CONE_VIEWS = 224, 96
_MOST_RAYS, _MOST_ROWS, _MOST_SLICES = 384, 128, 3


def can_fit(sample: Sample) -> bool:
    return len(sample.views) >= _FEWEST_VIEWS and sample.parts[0].y.shape[1] >= _FEWEST_RAYS


def pose_of(geometry: Geometry) -> Pose:
    distance = (geometry.source_distance or np.inf) + geometry.detector_distance
    return Pose(centre_of(geometry) - (geometry.rays - 1) / 2, geometry.ray_spacing / distance)


def inner_rows(sample: Sample) -> Sample:
    """A few of them. A cone's outer rows are no slices."""
    inner = np.arange(skipped := (len(sample.rows) - 1) // 3, len(sample.rows) - skipped)
    some = inner[spread(len(inner), _MOST_SLICES)]
    return Sample(sample.rows[some], sample.views, [sample.parts[index] for index in some])


def slices_seen(plan: Corrections, sample: Sample, *, is_wide: bool) -> Sighting:
    """The `inner_rows`, corrected, each as a slice of its own."""
    inner, chosen = inner_rows(sample), spread(len(sample.views), _MOST_VIEWS)
    y = np.array([plan.corrected(part, sample.views)[0][chosen] for part in inner.parts])
    return _sighting(plan, y, sample.views[chosen], inner.rows, is_wide)


def cone_seen(plan: Corrections, sample: Sample, *, is_wide: bool, orbit: float) -> Sighting:
    """Rows from all over the detector, at a few views. ``orbit`` is the source's row."""
    recording, views = plan.recording, sample.views[spread(len(sample.views), _CONE_VIEWS)]
    rows = np.arange(0, recording.rows, -(-recording.rows // _MOST_ROWS))
    rising = np.sort(views)
    found = plan.conversion.sinograms(recording.at(rising), rows)
    y = np.array([row[np.searchsorted(rising, views)] for row, _ in found])
    seen = _sighting(plan, y, views, rows, is_wide)
    return dataclasses.replace(seen, orbit=(orbit - (recording.rows - 1) / 2) * recording.aspect)


def _sighting(
    plan: Corrections,
    y: Sinograms,
    views: np.ndarray,
    rows: np.ndarray,
    is_wide: bool,
) -> Sighting:
    recording = plan.recording
    factor = -(-recording.rays // _MOST_RAYS)
    across = binned(np.arange(recording.rays) - (recording.rays - 1) / 2, factor, 0)
    heights = (rows - (recording.rows - 1) / 2) * recording.aspect
    return Sighting(binned(y, factor, 2), recording.angles[views], across, heights, is_wide)
